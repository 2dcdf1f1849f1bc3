"""A rank's part of the analysis: the LETKF's own step, on its variables and the observations near.

The LETKF treats each variable apart from the others. So on a region, with every observation that
reaches it, it gives just what it gives there as a part of the whole.
"""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.analysis.ensemble import center
from torchda.analysis.localization import OFFERED, Localization, reach_of, tells_variables_apart
from torchda.analysis.schemes import RelaxToPrior, RelaxToPriorSpread
from torchda.core.calling import Call
from torchda.core.cycle import Cycle
from torchda.core.distributions import Gaussian
from torchda.core.geometry import Geometry
from torchda.core.method import Estimate
from torchda.core.noise import Correlated, Independent, Noise
from torchda.core.problem import Problem
from torchda.core.state import EnsembleBelief
from torchda.core.system import StateSpaceModel
from torchda.core.timeline import Timeline
from torchda.core.values import current, require_components
from torchda.distributed import regions
from torchda.distributed.team import Team
from torchda.distributed.transposition import Transposition
from torchda.methods.ensemble.letkf import LETKF


class Region:
    """The variables that this rank analyses.

    Attributes:
        state: Between each rank's members and each rank's variables.
    """

    def __init__(self, team: Team, method: LETKF, problem: Problem, split: list[range]) -> None:
        geometry = problem.system._places()
        assert geometry is not None
        self._team, self._whole_method, self._split, self._like = team, method, split, problem.like
        self.state = Transposition(team, split, regions.share_out(team, geometry))
        variables = self.state.own_columns
        self._geometry = regions.restricted(geometry, "state", variables)
        self._inflations = {
            name: _restricted_inflation(name, getattr(method, name), variables, problem.state_dim)
            for name in ("inflation", "forecast_inflation")
        }
        self._pose(self._geometry._at(problem.timeline.context(0)["t"]))

    def follow(self, cycle: Cycle) -> None:
        """Where the observations move, find those that are near in this row."""
        if self._geometry.times is not None:
            geometry = self._geometry._at(cycle.context["t"])
            geometry._require_placed(cycle.present, cycle.context["t"])
            if cycle.row:
                self._pose(geometry)

    def predict(self, own: Float[Tensor, "n X"], cycle: Cycle) -> Float[Tensor, "N y"]:
        """Every member's predictions of the observations near this region."""
        images = cycle.observe(own) if len(own) else own.new_empty(0, cycle.problem.obs_dim)
        return self._images.to_columns(images)

    def update(
        self, forecast: Float[Tensor, "N x"], predicted: Float[Tensor, "N y"] | None, cycle: Cycle
    ) -> tuple[Float[Tensor, "N x"], Estimate]:
        """The members after the row's observation, if it has one."""
        waiting = [] if predicted is None else [predicted]

        def observe(members: Tensor) -> Tensor:
            # An inflated forecast is observed again, for which the operator needs whole members.
            return waiting.pop() if waiting else self.predict(self.state.to_rows(members), cycle)

        local = _LocalCycle(self._problem, cycle, self._images.own_columns, observe)
        belief, estimate = self._method.step(EnsembleBelief(forecast), local, self._constants, ())
        if cycle.blank or not self._whole_method.rotate:
            return belief.ensemble, estimate
        # With the whole row's cycle, all regions rotate alike, even those that see only gaps.
        return self._whole_method.mix(center(belief.ensemble), cycle).members, estimate

    def _pose(self, geometry: Geometry) -> None:
        """Make the region a problem of its own, with the observations that are near it."""
        whole, variables = self._whole_method, self.state.own_columns
        localization = whole.localization
        assert localization is not None
        wanted = regions.nearby(self._team, geometry, localization)
        self._images = Transposition(self._team, self._split, wanted)
        near, unit = self._images.own_columns, Gaussian(std=1.0)
        # Only its sizes and places count. Each cycle brings the predictions and their noise.
        system = StateSpaceModel(
            torch.nn.Identity(),
            lambda x: x.new_zeros(*x.shape[:-1], len(near)),
            unit,
            unit,
            geometry=regions.restricted(geometry, "obs", near),
        )
        timeline = Timeline(1, None, None, None, None, self._like)
        self._problem = Problem(system, timeline, self._like, len(variables))
        if tells_variables_apart(localization):
            localization = _Renumbered(localization, variables, near)
        self._method = LETKF(
            whole.members,
            localization=localization,
            exact=whole.exact,
            tolerance=whole.tolerance,
            **self._inflations,
        )
        self._constants = self._method.prepare(self._problem)
        if self._problem.batch:
            raise ValueError(
                "A distributed run is one experiment, but the method's parameters have the batch "
                f"shape {self._problem.batch}. Tune them with torchda.assimilate."
            )


class _Renumbered:
    """A taper that knows the variables and observations by their indices in the whole problem."""

    def __init__(self, taper: Localization, variables: Tensor, near: Tensor) -> None:
        self._call = Call("localization", taper, OFFERED)
        self._variables, self._near = variables, near
        self.support, self.vertical_support = reach_of(taper), reach_of(taper, "vertical_support")

    def __call__(
        self,
        distance: Tensor,
        offset: Tensor,
        observation: Tensor,
        variable: Tensor,
        rise: Tensor | None = None,
    ) -> Tensor:
        pair = {"observation": self._near[observation], "variable": self._variables[variable]}
        return self._call(distance, offset=offset, rise=rise, **pair)


class _LocalCycle(Cycle):
    """A row as a region sees it, with no forecast to come."""

    def __init__(
        self,
        problem: Problem,
        whole: Cycle,
        near: Int[Tensor, " y"],
        observe: Callable[[Tensor], Tensor],
    ) -> None:
        present = None if whole.present is None else whole.present[near]
        super().__init__(problem, 0, whole._y[near], present, whole.blank, whole._stream, None)
        self._fetch = observe
        if not whole.blank:
            self.replace_noises(None, _marginal(whole._whole_obs_noise, near))

    def observation(self, rows: Tensor) -> Tensor:
        return self._fetch(rows)


def _marginal(noise: Noise, near: Int[Tensor, " y"]) -> Noise:
    if isinstance(noise, Independent):
        return Independent(noise.mean[near], noise.std[near])
    return Correlated(noise.mean[near], noise.root[:, near])


def _restricted_inflation(name: str, inflation: Any, variables: Int[Tensor, " x"], dim: int) -> Any:
    if isinstance(inflation, RelaxToPrior | RelaxToPriorSpread):
        return type(inflation)(_restricted_inflation("weight", inflation.weight, variables, dim))
    if isinstance(inflation, float):
        return inflation
    value = current(inflation, name)
    require_components(name, value, dim)
    return value[..., variables.to(value.device)] if value.shape[-1:] == (dim,) else value
