"""The sliding window that the ensemble smoothers share."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, center
from torchda.analysis.etkf import Transform
from torchda.analysis.flow import carried_tapers, check_velocity, prepare_velocity
from torchda.analysis.letkf import local_update
from torchda.analysis.localization import Localization
from torchda.core.cycle import Cycle
from torchda.core.method import Estimate, WindowSmoother
from torchda.core.noise import Noise
from torchda.core.problem import Problem
from torchda.core.values import Value, store
from torchda.core.window import (
    appended,
    checked_lag,
    entering_context,
    members_at,
    require_within_lag,
)
from torchda.methods.ensemble.base import Constants, EnsembleMethod, propagate, summarise


class EnsembleSmoother(EnsembleMethod, WindowSmoother):
    """Slide the window by one row, then let the newest observation update all of it."""

    velocity: Value | None

    def __init__(
        self,
        members: int,
        lag: int | None,
        inflation: Value,
        rotate: bool,
        localization: Localization | None,
        forecast_inflation: Value,
        velocity: Value | None,
    ) -> None:
        super().__init__(members, inflation, rotate, localization, forecast_inflation)
        self.lag = checked_lag(lag)
        store(self, "velocity", velocity)
        check_velocity(self.velocity, localization)

    @abstractmethod
    def update(
        self, belief: Any, cycle: Cycle, constants: Constants, score: bool
    ) -> tuple[Any, Tensor | None]:
        """The window after the newest row's observation, and that one's log-likelihood."""

    def prepare(self, problem: Problem) -> Constants:
        prepare_velocity(self.velocity, problem)
        return super().prepare(problem)

    def start(self, problem: Problem, generator: torch.Generator) -> Any:
        members = problem.initial_members(self.members, generator)
        none = members.new_empty(*members.shape[:-1], 0, problem.state_dim)
        parts = {"ensemble": members, "earlier": none, "noise": none}
        fields = self.belief_type._fields
        return self.belief_type(*(parts.get(name, members.new_empty(0, 0)) for name in fields))

    def check(self, belief: Any, problem: Problem) -> None:
        super().check(belief, problem)
        require_within_lag(belief, self.lag)

    def review(self, belief: Any, row: int, record: Collection[str]) -> Estimate:
        members = members_at(belief, row)
        if "ensemble" in record:
            members = members.clone()  # a view would keep the whole window in memory
        return summarise(center(members), members, record)

    def rescue(self, before: Any, after: Any, failed: Bool[Tensor, "*batch"]) -> Any:
        kept = appended(before.earlier, before.ensemble, self.lag)
        return after._replace(earlier=kept.where(failed[..., None, None, None], after.earlier))

    def step(
        self, belief: Any, cycle: Cycle, constants: Constants, record: Collection[str]
    ) -> tuple[Any, Estimate]:
        if not cycle.first:
            belief = self._slide(belief, cycle)
        score = "log_likelihood" in record
        likelihood = cycle.problem.like.new_zeros(()) if score else None
        if not cycle.blank:
            belief, likelihood = self.update(belief, cycle, constants, score)
        newest = self.review(belief, self.held(belief) - 1, record)
        # The loop watches this estimate alone, so it turns NaN if an earlier row has overflowed.
        alarm = (0 * center(belief.earlier.detach().flatten(-2)).var).sum(-1, keepdim=True)
        return belief, newest._replace(var=newest.var + alarm, log_likelihood=likelihood)

    def _slide(self, belief: Any, cycle: Cycle) -> Any:
        members = belief.ensemble.expand(*cycle.problem.batch, -1, -1)
        forecast, noise = propagate(members, cycle)
        entering = entering_context(cycle.context) | {
            "earlier": members,
            "noise": members[..., :0] if noise is None else noise,
        }
        window = {
            name: appended(getattr(belief, name), entering[name], self.lag)
            for name in belief._fields[1:]
        }
        return belief._replace(ensemble=forecast, **window)

    def tapers(
        self, belief: Any, rows: int, cycle: Cycle, constants: Constants
    ) -> Float[Tensor, "*batch Y rows_X"] | None:
        """The newest observations' weights at the window's first rows, side by side."""
        if self.localization is None or constants.taper is None:
            return None
        if self.velocity is None or self.held(belief) == 1:
            return constants.taper.tile(rows)
        ages = torch.nn.functional.pad(belief.dt.flip(-2).cumsum(-2).flip(-2), (0, 0, 0, 1))
        return carried_tapers(self.localization, self.velocity, ages[..., :rows, :], cycle.problem)


def square_root(
    prior: Centered, predicted: Centered, innovation: Tensor, noise: Noise, taper: Tensor | None
) -> Centered:
    """The LETKF's analysis, or without a taper the ETKF's."""
    if taper is not None:
        return local_update(prior, predicted, innovation, noise, taper)
    return Transform(noise.whiten(predicted.anomalies), noise.whiten(innovation)).apply(prior)
