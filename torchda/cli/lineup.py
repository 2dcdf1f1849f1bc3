"""The filters of a run: the one that learns, and those that it is tested beside."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

from omegaconf import DictConfig
from rich.table import Table

from torchda.cli import budget, systems, weights
from torchda.cli.families import Family, family
from torchda.cli.progress import START, Searches
from torchda.cli.records import FileExperiments
from torchda.core.result import Result
from torchda.core.system import StateSpaceModel
from torchda.core.values import require_count
from torchda.training import report
from torchda.training.contenders import Contender, Unknown
from torchda.training.data import Experiments
from torchda.training.objectives import Objective
from torchda.training.tuning import Tuned, tune

log = logging.getLogger(__name__)

SHOWN = 9  # weights, and numbers in each


class Lineup:
    """Tunes the classical filter, unless that is done, and builds all that are tested.

    Attributes:
        learner, baseline: Both start from the same system, but only the learner's may change.
        contenders: Those two and any references, by their prefix in the metrics.
        unknowns: The parameters that the learner's system has to learn.
    """

    _own: Sequence[str] = ()  # the names of the system's trained weights, on a file

    def __init__(
        self, cfg: DictConfig, data: Experiments, objective: Objective, progress: Searches
    ) -> None:
        methods = family(cfg, data)
        system, self.unknowns = _believed(cfg, data)
        start = system if system is data.system else _believed(cfg, data)[0].requires_grad_(False)
        stored = weights.stored_method(methods, system)
        self.tuned = progress.tuned(START, lambda: _tune(methods, start, objective))

        method, classical = methods.learned(self.tuned), methods.classical(**self.tuned)
        method = method if stored is None else stored
        self.learns = any(p.requires_grad for p in (*method.parameters(), *system.parameters()))
        kind = "learned" if self.learns else "fixed"
        self.learns &= not weights.only_tested(cfg)
        self.learner = Contender(f"{kind} {methods.name(method)}", method, system)
        rival = Contender(f"tuned {methods.name(classical)}", classical, start)
        self.baseline = data.baseline(rival)
        references = {
            prefix: Contender(methods.name(reference), reference, system)
            for prefix, reference in methods.references(self.tuned).items()
        }
        data.admit(method, system)
        if not data.has_truth:
            self._own = _own_weights(system, self.unknowns)
        if system is not data.system and any(p.requires_grad for p in system.parameters()):
            self.learner = self.learner._replace(name="learned system")
            self.baseline = self.baseline._replace(name="starting system")
        if self.unknowns and data.has_truth:
            references["true_"] = Contender("true system", method, data.system)
        self.contenders = {"": self.learner, "baseline_": self.baseline} | references

    def parameters(self) -> dict[str, dict[str, Any]]:
        """The unknowns, and those of the model's own weights that are few enough to read."""
        found = report.parameters(self.unknowns)
        for name in self._own:
            start, learned = (x.system.get_parameter(name) for x in (self.baseline, self.learner))
            if start.numel() <= SHOWN and len(self._own) <= SHOWN:
                found[name] = {"start": start.tolist(), "learned": learned.tolist()}
        return found

    def settle(self) -> bool:
        """After training: whether the learner and `tuned` have been replaced by better ones."""
        return False

    def assess(self, results: Mapping[str, Result]) -> dict[str, Any]:
        """More metrics, from each contender's result on the test data."""
        return {}

    def tables(self, metrics: dict[str, Any]) -> list[Table]:
        """Those metrics, for the terminal."""
        return []


def _believed(cfg: DictConfig, data: Experiments) -> tuple[StateSpaceModel, dict[str, Unknown]]:
    """The system that a filter starts with, and what it has to learn of that."""
    unknowns, device = systems.unknowns(cfg), data.system._like().device
    if isinstance(data, FileExperiments):
        unknowns = {key: unknown._replace(true=None) for key, unknown in unknowns.items()}
        return data.system_with(unknowns).to(device), unknowns
    return systems.system(cfg, unknowns).to(device) if unknowns else data.system, unknowns


def _own_weights(system: StateSpaceModel, unknowns: Mapping[str, Unknown]) -> list[str]:
    listed = {unknown.constant.weight for unknown in unknowns.values()}
    own = [name for name, p in system.named_parameters() if p.requires_grad and p not in listed]
    if own:
        shown = ", ".join(own[:SHOWN]) + (", …" if len(own) > SHOWN else "")
        log.info(f"The model's own weights are trained too, unless train_model=false: {shown}")
    return own


def try_slots(methods: Family, system: StateSpaceModel, objective: Objective) -> None:
    """A mistake in the learned slots should show now, and not after the search."""
    first = {name: values[0] if values else None for name, values in methods.grid().items()}
    cfg, method, window = methods.cfg, methods.learned(first), methods.data.validation.first(1, 2)
    batch = len(methods.data.test.y)
    budget.require_room(cfg, budget.of_cycle(method, cfg.facts.state_dim, cfg.facts.obs_dim, batch))
    methods.data.run(method, system, window, record=objective.record)


def announce(tuned: Tuned) -> None:
    found = [f"{name.replace('_', '-')} {x:g}" for name, x in tuned.items() if x is not None]
    log.info(f"Tuned: {', '.join(found) or 'nothing'}")


def _tune(methods: Family, system: StateSpaceModel, objective: Objective) -> Tuned:
    data, grid = methods.data, methods.grid()
    experiments = require_count("tuning.experiments", methods.cfg.tuning.experiments, 1)
    try_slots(methods, system, objective)
    settings = math.prod(len(values) for values in grid.values() if values)
    log.info(f"Tuning the classical filter on {settings} settings")
    tuned = tune(methods.classical, system, data, objective, grid, experiments)
    announce(tuned)
    return tuned
