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
from torchda.analysis.schemes import RelaxToPrior, RelaxToPriorSpread
from torchda.core.cycle import Cycle
from torchda.core.distributions import Gaussian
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

    def __init__(
        self, team: Team, method: LETKF, reach: float, problem: Problem, split: list[range]
    ) -> None:
        geometry, self._whole_method = problem.geometry, method
        assert geometry is not None
        self.state = Transposition(team, split, regions.share_out(team, geometry))
        variables = self.state.own_columns
        self._images = Transposition(team, split, regions.nearby(team, geometry, variables, reach))
        near, unit = self._images.own_columns, Gaussian(std=1.0)
        # Only its sizes and places count. Each cycle brings the predictions and their noise.
        system = StateSpaceModel(
            torch.nn.Identity(),
            lambda x: x.new_zeros(*x.shape[:-1], len(near)),
            unit,
            unit,
            geometry=regions.restricted(geometry, variables, near),
        )
        timeline = Timeline(1, None, None, None, None, problem.like)
        self._problem = Problem(system, timeline, problem.like, len(variables))
        inflations = {
            name: _restricted_inflation(name, getattr(method, name), variables, problem.state_dim)
            for name in ("inflation", "forecast_inflation")
        }
        self._method = LETKF(
            method.members,
            localization=method.localization,
            exact=method.exact,
            tolerance=method.tolerance,
            **inflations,
        )
        self._constants = self._method.prepare(self._problem)
        if self._problem.batch:
            raise ValueError(
                "A distributed run is one experiment, but the method's parameters have the batch "
                f"shape {self._problem.batch}. Tune them with torchda.assimilate."
            )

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
