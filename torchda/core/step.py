"""A method's step, with what every run adds to it: constraints, innovations and screening."""

from collections.abc import Collection
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.cycle import Cycle
from torchda.core.history import needed
from torchda.core.innovations import diagnose
from torchda.core.method import Estimate, Method
from torchda.core.problem import Problem


class Step:
    """From a belief and a cycle to the next belief and its estimate."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        constants: Any,
        record: Collection[str],
        screen: Float[Tensor, "*batch #Y"] | None,
    ) -> None:
        self.method, self.problem, self.constants = method, problem, constants
        self.record, self._screen = tuple(sorted(needed(record, method, problem))), screen

    def __call__(self, belief: Any, cycle: Cycle) -> tuple[Any, Estimate]:
        watched = self._screen is not None or "innovation" in self.record
        return self._watched(belief, cycle) if watched else self._plain(belief, cycle)

    def _plain(self, belief: Any, cycle: Cycle) -> tuple[Any, Estimate]:
        following, estimate = self.method.step(belief, cycle, self.constants, self.record)
        return self.problem.domain.tidy_belief(following), estimate

    def _watched(self, belief: Any, cycle: Cycle) -> tuple[Any, Estimate]:
        """Make a pure forecast first, with the same draws, and set the observation beside it."""
        nothing = self.problem.like.new_zeros(self.problem.obs_dim, dtype=torch.bool)
        (blank := cycle.again(nothing, True)).shared = []
        forecast = self._plain(belief, blank)[0]
        expected = self.method.expect(forecast, cycle, self.constants)
        present, notes = cycle.present, {}
        if self._screen is not None:
            notes["rejected"] = rejected = expected.outliers(self._screen)
            present = ~rejected if present is None else present & ~rejected
        (cycle := cycle.again(present, cycle.blank)).shared = blank.shared
        following, estimate = self._plain(belief, cycle)
        if "innovation" in self.record:
            cycle.replace_noises(None, expected.noise)
            notes.update(diagnose(expected, estimate.mean, cycle))
        return following, estimate._replace(notes={**(estimate.notes or {}), **notes})
