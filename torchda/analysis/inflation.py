"""The inflation slots: a constant, a scheme, or a module that looks at the cycle."""

import copy
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, Prediction
from torchda.analysis.schemes import Adaptive, Evidence, Scheme
from torchda.analysis.tiles import Patch, Tiles
from torchda.core.calling import Call, parameters_of
from torchda.core.cycle import Cycle
from torchda.core.problem import Problem
from torchda.core.values import current, require_positive

OFFERED = ("forecast", "innovation", "present", "geometry")


def is_constant(inflation: Any) -> bool:
    if isinstance(inflation, Scheme | Adaptive):
        return False
    return not callable(inflation) or parameters_of(inflation) == {}


class Inflater:
    """An inflation slot, made ready for one run.

    A module in the slot that takes no argument is a constant. Any other but the built-in schemes
    is given the members, and returns a factor (*batch, X) or (*batch, 1). It may also name:

        forecast: The members before the analysis, (*batch, N, X).
        innovation: y less the mean prediction, (*batch, Y), zero at gaps.
        present: Which components are observed, (*batch, Y).
        geometry: The system's geometry, or None.
    """

    def __init__(self, name: str, inflation: Any, problem: Problem) -> None:
        self.name = name
        self.neutral = isinstance(inflation, float) and inflation == 1
        self._scheme = inflation if isinstance(inflation, Scheme) else None
        self._call = None
        if self._scheme is not None:
            self._prepared = self._scheme._prepare(problem)
        elif isinstance(inflation, Adaptive):
            pass  # each cycle makes an `Inflater` of its estimate
        elif is_constant(inflation):
            require_positive(name, factor := current(inflation))
            self._constant = problem.parameter(name, factor)
        else:
            self._call = Call(name, inflation, OFFERED)
        self.wants_innovation = self._call is not None and "innovation" in self._call.names

    def at(self, factor: Float[Tensor, "*batch #X"]) -> "Inflater":
        twin = copy.copy(self)
        twin._constant = factor
        return twin

    def __call__(
        self,
        ensemble: Centered,
        forecast: Centered,
        innovation: Float[Tensor, "*batch 1 Y"],
        reached: Bool[Tensor, "*batch X"] | None,
        cycle: Cycle,
    ) -> Centered:
        """Inflate the anomalies of the variables that some observation reaches."""
        if self.neutral:
            return ensemble
        if self._scheme is not None:
            anomalies = self._scheme._anomalies(ensemble, forecast, cycle, self._prepared)
            if reached is not None:
                anomalies = anomalies.where(reached.unsqueeze(-2), ensemble.anomalies)
            return Centered(ensemble.mean, anomalies)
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


class Estimator:
    """An adaptive inflation, made ready for one run. Its memory is λ less the first λ."""

    def __init__(self, slot: str, scheme: Adaptive, problem: Problem) -> None:
        self.slot, self._scheme, self._given = slot, scheme, scheme._prepare(problem)
        self._first = self._given["initial"] ** 2

    def factor(self, memory: Float[Tensor, "*batch X"]) -> Float[Tensor, "*batch #X"]:
        return (self._first + (memory if self._scheme.local else memory[..., :1])).sqrt()

    def learn(
        self,
        memory: Float[Tensor, "*batch X"],
        prediction: Prediction,
        taper: Float[Tensor, "*batch Y X"] | Tiles | None,
        cycle: Cycle,
    ) -> Float[Tensor, "*batch X"]:
        r = cycle.obs_noise.std.square().unsqueeze(-1)
        # An exact observation has no noise to be the unit, and is left out.
        weight = cycle.mask((r > 0).to(r).mT).mT
        r = r.masked_fill(r == 0, 1)
        var = prediction.predicted.var.unsqueeze(-1) / r
        seen = Evidence(prediction.innovation.mT.square() / r, var, weight)
        if not self._scheme.local or taper is None:
            return self._next(memory, seen, self._given)
        if not isinstance(taper, Tiles):
            return self._next(memory, seen._replace(weight=weight * taper), self._given)
        given = {name: x.unsqueeze(-2) for name, x in self._given.items()}

        def in_tiles(patch: Patch, taper: Tensor, own: Tensor) -> list[Tensor]:
            squared, var, weight = map(patch.local, seen)
            local = Evidence(squared, var, weight * taper)
            return [self._next(own.squeeze(-2), local, given).unsqueeze(-2)]

        return taper.map(in_tiles, memory.unsqueeze(-2))[0].squeeze(-2)

    def _next(self, memory: Tensor, seen: Evidence, given: dict[str, Tensor]) -> Tensor:
        """The evidence has the variances as they are, with the last inflation in them."""
        first = given["initial"] ** 2
        before = first + (memory if self._scheme.local else memory[..., :1])
        seen = seen._replace(var=seen.var / before.unsqueeze(-2))
        after = self._scheme._update(before, seen, given)
        return (after - first).where(seen.weight.sum(-2) > 0, memory)
