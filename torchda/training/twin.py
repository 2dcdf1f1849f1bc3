"""Twin experiments whose truth is simulated."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from matplotlib.figure import Figure
from torch import Tensor

from torchda.core.calling import parameters_of
from torchda.core.distributions import Gaussian
from torchda.core.divergence import DivergenceWarning
from torchda.core.geometry import Euclidean
from torchda.core.method import Method
from torchda.core.random import derive_seed
from torchda.core.result import Estimates, Result
from torchda.core.simulate import simulate
from torchda.core.system import StateSpaceModel
from torchda.core.timeline import Timeline
from torchda.core.values import cast, require_count, require_flag, require_positive
from torchda.io import plots
from torchda.metrics.scores import rmse
from torchda.training.data import Experiments, replaced
from torchda.training.observed import Climate, observed_variables
from torchda.training.windows import Window

PRIOR_DRAWS = 1024


class TwinExperiments(Experiments):
    """Trajectories of the system itself: new ones in each epoch, and fixed ones for scoring.

    A truth starts from the system's prior and runs `spin_up` cycles to reach the attractor. The
    members start from N(truth, initial_std²), or from the prior if `initial_std` is None.

    With `observations_only`, the truth of training and validation reaches nothing but the logs.
    The climate, `location` and `scale` are those of the observations, and the members start about
    the first of them, or from the prior if there is no spin-up. The test still uses `initial_std`.

    With `resolved`, the windows hold only that many of the truth's first variables. A filter that
    has the others too starts them from its prior.

    Attributes:
        variation: Each variable's standard deviation.
        change: The RMS change in one cycle.
        whole_start: The test's first truths, with the variables that are not resolved.
    """

    def __init__(
        self,
        system: StateSpaceModel,
        seed: int,
        *,
        batch_size: int,
        window: int,
        windows: int,
        spin_up: int,
        initial_std: float | None,
        burn_in: int,
        val_experiments: int,
        val_cycles: int,
        test_experiments: int,
        test_cycles: int,
        observations_only: bool = False,
        resolved: int | None = None,
    ) -> None:
        self.observations_only = require_flag("data.observations_only", observations_only)
        self.shows_truth = initial_std is not None and not observations_only
        if initial_std is not None:
            require_positive("data.initial_std", initial_std)
        self.system, self.seed, self.initial_std = system, seed, initial_std
        self.batch_size = require_count("data.batch_size", batch_size, 1)
        self.window = require_count("data.window", window, 1)
        self.windows = require_count("data.windows", windows, 1)
        self.spin_up = require_count("data.spin_up", spin_up, 0)
        self.resolved = None if resolved is None else require_count("data.resolved", resolved, 1)
        burn_in = require_count("data.burn_in", burn_in, 0)

        def scored(name: str, experiments: int, cycles: int) -> Window:
            require_count(f"data.{name}_experiments", experiments, 1)
            require_count(f"data.{name}_cycles", cycles, burn_in + 1, ", to outlast data.burn_in")
            own = derive_seed(seed, name)
            truth, y = self._simulate(experiments, cycles, own)
            return Window(truth, y, own, burn_in=burn_in, times=self._times(0, cycles))

        self.validation = self._cut(scored("val", val_experiments, val_cycles))
        test = scored("test", test_experiments, test_cycles)
        self.test, self.whole_start = self._cut(test), test.truth[:, 0].clone()
        states, y = self.validation.truth, self.validation.y
        states, self._climate = (
            self._without_truth(y, states.shape[-1])
            if observations_only
            else (states, Climate.of(states))
        )
        self.location, self.scale = states.mean().item(), states.std(correction=0).item() or 1.0
        self.obs_scale, self.climate = y.std(correction=0).item() or 1.0, self._climate.mean
        self.variation = self._climate.std.masked_fill(self._climate.std == 0, self.scale)
        self.change = states.diff(dim=1).square().mean().sqrt().nan_to_num().item() or self.scale

    def _without_truth(self, y: Tensor, dim: int) -> tuple[Tensor, Climate]:
        """Values that stand in for those of the state, and the climate that they give."""
        if (at := observed_variables(self.system, dim)) is not None:
            return y, Climate.observed(y, at, dim)
        if self.spin_up:
            raise ValueError(
                "With data.observations_only the members start about the observations, and these "
                "are not plain values of the state. Use data.spin_up=0, to start from the prior."
            )
        draws = simulate(self.system, 1, (PRIOR_DRAWS,), derive_seed(self.seed, "climate"))[0]
        return draws[..., :dim], Climate.of(draws[..., :dim])

    @property
    def interval(self) -> float:
        """The time between rows."""
        return float(getattr(self.system.dynamics, "_interval", 1.0))

    def times_of(self, window: Window) -> Float[Tensor, " T"]:
        rows = torch.arange(window.y.shape[1], dtype=torch.float64, device="cpu")
        return rows * self.interval if window.times is None else rows.new_tensor(window.times)

    @torch.no_grad()
    def _simulate(self, experiments: int, cycles: int, seed: int) -> tuple[Tensor, Tensor]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DivergenceWarning)
            truth, y = simulate(self.system, self.spin_up + cycles, (experiments,), seed)
        if not (truth.isfinite().all() and y.isfinite().all()):
            raise ValueError(
                "The model overflows before any filter runs, so there is no truth to train on. "
                "Try a shorter model.dt, or a prior nearer the attractor."
            )
        return truth[:, self.spin_up :], y[:, self.spin_up :]

    def draw(self, epoch: int) -> Iterator[Window]:
        seed = derive_seed(self.seed, "train", epoch)
        truth, y = self._simulate(self.batch_size, self.windows * self.window, seed)
        pieces = zip(truth.split(self.window, 1), y.split(self.window, 1), strict=True)
        for index, piece in enumerate(pieces):
            times = self._times(index * self.window, self.window)
            yield self._cut(Window(*piece, seed, continues=index > 0, times=times))

    def _cut(self, window: Window) -> Window:
        if self.resolved is None:
            return window
        return window._replace(truth=window.truth[..., : self.resolved].clone())

    def _times(self, first: int, rows: int) -> tuple[float, ...] | None:
        """The truth's clock has run through the spin-up, which a model that names `t` must know."""
        system, start = self.system, self.spin_up + first
        parts = system.dynamics, system.observation, system.obs_noise, system.process_noise
        if not (
            self.spin_up and any("t" in (parameters_of(p) or ()) for p in parts if callable(p))
        ):
            return None
        timeline = Timeline(start + rows, None, None, None, system.dynamics, system._like())
        return tuple(timeline.times[start:].tolist())

    def adapt(
        self, method: Method, system: StateSpaceModel, window: Window
    ) -> tuple[Method, StateSpaceModel]:
        prior = self._start(system, window)
        if prior is not None and self.resolved and system._state_dim() != self.resolved:
            prior = _completed(prior, system.prior, window.y)
        return method, system if prior is None else replaced(system, prior=prior)

    def _start(self, system: StateSpaceModel, window: Window) -> Gaussian | None:
        """Where the members start, if not from the system's own prior."""
        is_test = window.seed == self.test.seed
        if self.shows_truth or (is_test and self.initial_std is not None):
            return Gaussian(window.truth[:, 0], std=self.initial_std)
        if not (self.observations_only and self.spin_up):
            return None
        at = observed_variables(system, len(self.climate))
        assert at is not None
        assert isinstance(system.obs_noise, Gaussian)
        return self._climate.given(window.y[:, 0], at, system.obs_noise)

    def visible(self, result: Result) -> Result:
        if self.resolved in (None, result.mean.shape[-1]):
            return result

        def cut(estimates: Any) -> Any:
            parts = {name: getattr(estimates, name) for name in ("mean", "var", "ensemble")}
            kept = {name: x[..., : self.resolved] for name, x in parts.items() if x is not None}
            return dataclasses.replace(estimates, **kept)

        inner = {name: cut(x) for name, x in vars(result).items() if isinstance(x, Estimates)}
        return dataclasses.replace(cut(result), **inner)

    def error(self, estimate: Tensor, truth: Tensor) -> Tensor:
        return rmse(estimate, truth).mean(-1)

    def figures(self, window: Window, result: Result, baseline: Result) -> dict[str, Figure]:
        results = {"learned filter": result, "baseline": baseline}
        errors = {
            name: (estimate.mean.cpu() - window.truth.cpu())[:, window.burn_in :].numpy()
            for name, estimate in results.items()
        }
        figures = {"errors": plots.error_comparison(errors)}
        geometry, truth = self.system._places(), window.truth[0, -1].cpu().numpy()
        if isinstance(geometry, Euclidean) and _is_plane_grid(geometry.state, len(truth)):
            means = {name: x.mean[0, -1].cpu().numpy() for name, x in results.items()}
            spreads = {name: x.var[0, -1].sqrt().cpu().numpy() for name, x in results.items()}
            places, observed = (x.detach().cpu().numpy() for x in (geometry.state, geometry.obs))
            figures["fields"] = plots.plane_maps(places, observed, truth, means, spreads)
        return figures


def _is_plane_grid(places: Float[Tensor, "X d"], dim: int) -> bool:
    """Whether there is one variable at each crossing of some rows and columns."""
    lines = [len(x.unique()) for x in places.T]
    crossings = lines[0] * lines[1] if len(lines) == 2 and min(lines) > 1 else 0
    return dim == len(places) == crossings == len(places.unique(dim=0))


def _completed(start: Gaussian, prior: Any, like: Tensor) -> Gaussian:
    """The start of the first variables, and the prior of the others."""
    known, whole = cast(start.mean, like), cast(prior.mean, like)
    mean, std = (
        whole.repeat(len(known), 1),
        cast(prior.std, like).expand_as(whole).repeat(len(known), 1),
    )
    mean[:, : known.shape[-1]], std[:, : known.shape[-1]] = known, cast(start.std, like)
    return Gaussian(mean, std=std)
