"""Multiplicative inflation, by a constant or by a module that looks at the cycle."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.analysis.ensemble import Centered
from torchda.core.calling import Call, parameters_of
from torchda.core.cycle import Cycle
from torchda.core.problem import Problem
from torchda.core.values import current, require_positive

OFFERED = ("forecast", "innovation", "present", "geometry")


def is_constant(inflation: Any) -> bool:
    return not callable(inflation) or parameters_of(inflation) == {}


class Inflater:
    """An inflation slot, made ready for one run.

    A module in the slot that takes no argument is a constant. Any other is given the members
    that it inflates, and returns a factor (*batch, X) or (*batch, 1). It may also name:

        forecast: The members before the analysis, (*batch, N, X).
        innovation: y less the mean prediction, (*batch, Y), zero at gaps.
        present: Which components are observed, (*batch, Y).
        geometry: The system's geometry, or None.
    """

    def __init__(self, name: str, inflation: Any, problem: Problem) -> None:
        self.name = name
        self.neutral = isinstance(inflation, float) and inflation == 1
        self._call = None if is_constant(inflation) else Call(name, inflation, OFFERED)
        self.wants_innovation = self._call is not None and "innovation" in self._call.names
        if self._call is None:
            factor = current(inflation)
            require_positive(name, factor)
            self._constant = problem.parameter(name, factor)

    def __call__(
        self,
        ensemble: Centered,
        forecast: Centered,
        innovation: Float[Tensor, "*batch 1 Y"],
        reached: Bool[Tensor, "*batch X"] | None,
        cycle: Cycle,
    ) -> Centered:
        """Multiply the anomalies of the variables that some observation reaches."""
        if self.neutral:
            return ensemble
        if self._call is None:
            factor = self._constant
        else:
            factor = self._ask(self._call, ensemble, forecast, innovation.squeeze(-2), cycle)
        if reached is not None:
            factor = factor.where(reached, 1)
        return Centered(ensemble.mean, ensemble.anomalies * factor.unsqueeze(-2))

    def _ask(
        self, call: Call, ensemble: Centered, forecast: Centered, innovation: Tensor, cycle: Cycle
    ) -> Tensor:
        present = cycle.present
        if present is None:
            present = torch.ones_like(innovation, dtype=torch.bool)
        factor = call(
            cycle.stand_in(ensemble.members),
            forecast=cycle.stand_in(forecast.members),
            innovation=innovation,
            present=present.expand_as(innovation),
            geometry=cycle.problem.geometry if "geometry" in call.names else None,
        )
        factor = torch.atleast_1d(current(factor).to(innovation))
        wanted = (*cycle.problem.batch, cycle.problem.state_dim)
        sizes = zip(reversed(factor.shape), reversed(wanted), strict=False)
        if factor.ndim > len(wanted) or any(found not in (1, size) for found, size in sizes):
            raise ValueError(
                f"{self.name} returned shape {tuple(factor.shape)}; expected {wanted}, "
                "or a shape that broadcasts to it."
            )
        return factor
