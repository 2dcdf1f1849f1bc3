"""The filters of a run in which `model` makes the truth, and the filter has a `surrogate`."""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from omegaconf import DictConfig
from rich.table import Table

from torchda.cli import systems, weights
from torchda.cli.families import family
from torchda.cli.lineup import Lineup, announce, try_slots
from torchda.cli.progress import START, Searches
from torchda.cli.settings import call, plain
from torchda.core.distributions import Gaussian
from torchda.core.result import Result
from torchda.core.system import StateSpaceModel
from torchda.core.values import require_count, require_non_negative
from torchda.training.contenders import Contender
from torchda.training.data import replaced
from torchda.training.forecasts import Forecasts, forecast_table
from torchda.training.objectives import Error, Objective
from torchda.training.trajectories import TrajectoryError
from torchda.training.tuning import Tuned, search, warn_at_edges
from torchda.training.twin import TwinExperiments

log = logging.getLogger(__name__)

NOISE = "process_std"
NOISE_SHARES = (0, 0.03, 0.1, 0.3, 1)  # of the change in a cycle: the default grid


class SurrogateLineup(Lineup):
    """Each model has a filter that is tuned for it: the surrogate, the baseline and the true one.

    What suits the surrogate's start does not suit its end, so it is tuned again after training.
    """

    def __init__(
        self, cfg: DictConfig, data: TwinExperiments, objective: Objective, progress: Searches
    ) -> None:
        self.cfg, self.data, self.objective, self._progress = cfg, data, objective, progress
        self.methods, self.unknowns = family(cfg, data), systems.unknowns(cfg)
        self.forecasts = call("forecast", Forecasts, **plain(cfg.forecast))
        self.noises = self._noises()
        system = systems.surrogate_system(cfg, "surrogate", data, self.unknowns)
        name = "surrogate" if cfg.rival is None else "rival"
        rival = systems.surrogate_system(cfg, name, data, systems.unknowns(cfg))
        if isinstance(objective, TrajectoryError):
            self._check_trajectories(system)
        self._stored = weights.stored_method(self.methods, system)
        try_slots(self.methods, system, objective)

        learns = _learns(system) and not weights.only_tested(cfg)
        self.tuned = progress.tuned(
            START, lambda: self._search("surrogate's start", system, objective, final=not learns)
        )
        self.learner = self._learner(system)
        self.learns = (learns or _learns(self.learner.method)) and not weights.only_tested(cfg)
        self._tunings: dict[str, Tuned] = {}
        if cfg.rival is None and not self.unknowns:  # the same search would be repeated
            self._tunings["baseline_"] = self.tuned
        name = "starting model" if cfg.rival is None else "rival model"
        self.baseline = self._classical("baseline_", name, rival.requires_grad_(False), objective)
        # It teaches nothing, so it may see the truth, and is then the harder to match.
        true = self._classical("true_", "true model", data.system, Error())
        self.contenders = {"": self.learner, "baseline_": self.baseline, "true_": true}

    def settle(self) -> bool:
        method, system = self.learner.method, self.learner.system
        trained = _learns(method) and not isinstance(self.objective, TrajectoryError)
        if not self.learns or trained or self._stored is not None:
            return False
        self.tuned = self._tune("trained surrogate", system, self.objective)
        self.learner = self.contenders[""] = self._learner(system)
        return True

    @torch.no_grad()
    def assess(self, results: Mapping[str, Result]) -> dict[str, Any]:
        log.info("Forecasting, and running freely")
        data, forecasts = self.data, self.forecasts
        metrics = forecasts.references(data)
        exponent, truth = metrics["lyapunov_exponent"], data.test.truth.to(results[""].mean)
        for prefix, (_, method, system) in self.contenders.items():
            if system._state_dim() != truth.shape[-1]:  # no estimate of the rest is kept
                continue
            analyses: Any = results[prefix]
            if data.smoothed:  # a forecast must not start from what later observations have told
                analyses = analyses.filtered or data.run(method, system, data.test).filtered
            found = forecasts.skill(data, system.dynamics, analyses.mean, exponent)
            if prefix != "true_":
                exact = forecasts.skill(data, system.dynamics, truth, exponent)
                found |= {f"{key}_from_truth": value for key, value in exact.items()}
                found |= forecasts.free_run(data, system.dynamics, truth[:, 0])
            metrics |= {prefix + key: value for key, value in found.items()}
        return metrics | {f"{prefix}tuned": tuned for prefix, tuned in self._tunings.items()}

    def tables(self, metrics: dict[str, Any]) -> list[Table]:
        return [forecast_table(metrics, {key: x.name for key, x in self.contenders.items()})]

    def _learner(self, system: StateSpaceModel) -> Contender:
        method = self._stored or self.methods.learned(_slots(self.tuned))
        return Contender("surrogate", method, _with_noise(system, self.tuned.get(NOISE)))

    def _classical(
        self, prefix: str, name: str, system: StateSpaceModel, objective: Objective
    ) -> Contender:
        tuned = self._tunings.get(prefix) or self._tune(name, system, objective)
        self._tunings[prefix] = tuned
        method = self.methods.classical(**_slots(tuned))
        return Contender(name, method, _with_noise(system, tuned.get(NOISE)))

    def _tune(self, name: str, system: StateSpaceModel, objective: Objective) -> Tuned:
        return self._progress.tuned(name, lambda: self._search(name, system, objective))

    def _search(
        self, name: str, system: StateSpaceModel, objective: Objective, final: bool = True
    ) -> Tuned:
        """Search the method's grid, and for each process noise unless that is true or learned.

        The whole product is tried: noise and inflation stand in for each other, along a ridge.
        """
        log.info(f"Tuning a filter for the {name}")
        data, make, grid = self.data, self.methods.classical, self.methods.grid()
        count = require_count("tuning.experiments", self.cfg.tuning.experiments, 1)
        if system is data.system or _learns(system.process_noise):
            tuned, _ = search(make, system, data, objective, grid, count)
        else:
            found = {
                std: search(make, _with_noise(system, std), data, objective, grid, count)
                for std in self.noises
            }
            std = min(found, key=lambda std: found[std][1])
            tuned, grid = found[std][0] | {NOISE: std}, {**grid, NOISE: self.noises}
        if final:
            warn_at_edges(tuned, grid)
        announce(tuned)
        return tuned

    def _noises(self) -> list[float]:
        if self.cfg.tuning.process_std is None:
            return [float(f"{share * self.data.change:.2g}") for share in NOISE_SHARES]
        return self.methods.values(NOISE, require_non_negative)

    def _check_trajectories(self, system: StateSpaceModel) -> None:
        for name in ("window", "val_cycles"):
            require_count(f"data.{name}", self.cfg.data[name], 2, ", to hold a start and a target")
        if self.unknowns:
            raise ValueError(
                "loss=trajectory runs no filter, so it learns no noise. Use learn=none: the "
                "process noise is then tuned after training."
            )
        if not _learns(system):
            raise ValueError("loss=trajectory needs a surrogate that has something to learn.")


def _learns(part: Any) -> bool:
    return isinstance(part, torch.nn.Module) and any(p.requires_grad for p in part.parameters())


def _slots(tuned: Tuned) -> Tuned:
    return {name: value for name, value in tuned.items() if name != NOISE}


def _with_noise(system: StateSpaceModel, std: float | None) -> StateSpaceModel:
    return system if std is None else replaced(system, process_noise=Gaussian(std=std))
