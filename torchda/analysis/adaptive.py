"""The slots for modules that adapt an analysis to the flow: its taper before, its members after.

Both modules return something to add, so zeros give the classical filter. Each may name:

    forecast: The members before the analysis, (*batch, N, X).
    predicted: Their predictions of the observations, (*batch, N, Y), zero at gaps.
    innovation: y less the mean prediction, (*batch, Y), zero at gaps.
    obs_std: The standard deviation of the observation noise, (*batch, Y), one at gaps.
    present: Which components are observed, (*batch, Y).
    geometry: The system's geometry, or None.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.analysis.ensemble import Centered, Prediction, center
from torchda.analysis.support import beside_forward
from torchda.analysis.tiles import Patch, Tiles
from torchda.core.calling import Call
from torchda.core.cycle import Cycle
from torchda.core.problem import Problem
from torchda.core.values import require_count

EVIDENCE = ("predicted", "innovation", "obs_std", "present", "geometry")


class Pairs(NamedTuple):
    """The P pairs of an observation and a variable that a taper gives any weight."""

    obs: Int[Tensor, " P"]
    state: Int[Tensor, " P"]
    offset: Float[Tensor, "P d"]  # from the variable to the observation; d is 0 without a geometry


class AdaptiveTaper:
    """The LETKF's `adaptive_taper`, made ready for one run.

    The module is given the forecast members, and returns the logarithm of a factor for the fixed
    taper, (*batch, Y, X). It may also name `pairs`, to spare itself those that are out of reach.
    """

    def __init__(self, module: Any, taper: Float[Tensor, "*batch Y X"], problem: Problem) -> None:
        self._call, self._taper = Call("adaptive_taper", module, (*EVIDENCE, "pairs")), taper
        self._pairs = _pairs(taper, problem) if "pairs" in self._call.names else None

    def __call__(self, prediction: Prediction, cycle: Cycle) -> Float[Tensor, "*batch Y X"]:
        forecast, problem = cycle.stand_in(prediction.forecast.members), cycle.problem
        found = self._call(forecast, pairs=self._pairs, **_evidence(self._call, prediction, cycle))
        shape = (*problem.batch, problem.obs_dim, problem.state_dim)
        return self._taper * _checked("adaptive_taper", found, shape, forecast).exp()


class TiledAdaptiveTaper:
    """The same on a large state, for a module with a method `pairwise`.

    That takes what `forward` does, but for `pairs`. It returns a function from some `Pairs` to the
    logarithms of their factors, (*batch, P).
    """

    def __init__(self, module: Any) -> None:
        self._call = Call("adaptive_taper.pairwise", module.pairwise, EVIDENCE)

    @staticmethod
    def suits(module: Any) -> bool:
        return callable(beside_forward(module, "pairwise"))

    def __call__(self, tiles: Tiles, prediction: Prediction, cycle: Cycle) -> Tiles:
        forecast, batch = cycle.stand_in(prediction.forecast.members), cycle.problem.batch
        exponents: Callable[[Pairs], Tensor]
        exponents = self._call(forecast, **_evidence(self._call, prediction, cycle))

        def scale(patch: Patch, taper: Tensor) -> Tensor:
            if not patch.placed:
                return taper
            near = _weighted(taper, 3)
            tile, row, column = near.nonzero().unbind(-1)
            offset = tiles.offsets(patch).to(forecast)[tile, row, column]
            found = exponents(Pairs(patch.nearby[tile, row], patch.points[tile, column], offset))
            found = found.unsqueeze(-2) if isinstance(found, Tensor) and found.ndim else found
            found = _checked(self._call.role, found, (*batch, 1, len(tile)), forecast)
            table = found.new_zeros(*batch, *near.shape)
            table[..., tile, row, column] = found.squeeze(-2)
            return taper * table.exp()

        return tiles.scaled(scale)


class Corrector:
    """A filter's `correction`, made ready for one run.

    The module is given the members after the analysis, and returns what to add to them,
    (*batch, N, X). A recurrent one states in its attribute `memory` how many numbers it keeps for
    each variable. It names `memory`, (*batch, X, M), which starts as zeros, and returns the next
    one as well. A variable that no observation reaches keeps its members and its memory.
    """

    def __init__(self, module: Any) -> None:
        self.size = memory_size(module)
        offered = ("forecast", *EVIDENCE, "memory")
        self._call = Call("correction", module, offered)
        if self._call.needs("memory") and not self.size:
            raise ValueError(
                "correction names `memory`, but does not say how much it keeps. Give it an "
                "attribute `memory`: the count of numbers for each variable."
            )

    def __call__(
        self,
        analysis: Centered,
        memory: Float[Tensor, "*batch X M"] | None,
        prediction: Prediction,
        cycle: Cycle,
    ) -> tuple[Centered, Float[Tensor, "*batch X M"] | None]:
        members, reached = cycle.stand_in(analysis.members), prediction.reached
        found = self._call(
            members,
            forecast=cycle.stand_in(prediction.forecast.members),
            memory=None if memory is None else memory.clone(),
            **_evidence(self._call, prediction, cycle),
        )
        if memory is not None:
            if not (isinstance(found, tuple) and len(found) == 2):
                raise ValueError("A correction with a memory must return (increments, memory).")
            found, kept = found[0], _checked("correction's memory", found[1], memory.shape, memory)
            memory = kept if reached is None else kept.where(reached.unsqueeze(-1), memory)
        increments = _checked("correction", found, members.shape, members)
        if reached is not None:
            increments = increments.where(reached.unsqueeze(-2), 0)
        shift, change = center(increments)
        return Centered(analysis.mean + shift, analysis.anomalies + change), memory


def check_slot(name: str, module: object, example: str) -> None:
    if module is not None and (not callable(module) or isinstance(module, type)):
        raise ValueError(f"{name} must be a module such as {example}, or None; got {module!r}.")


def memory_size(correction: Any) -> int:
    return require_count("correction.memory", getattr(correction, "memory", 0), 0)


def _weighted(taper: Tensor, axes: int) -> Tensor:
    """Where any experiment's taper has a weight."""
    return (taper > 0).reshape(-1, *taper.shape[-axes:]).any(0)


def _pairs(taper: Tensor, problem: Problem) -> Pairs:
    near = _weighted(taper, 2).expand(-1, problem.state_dim)
    obs, state = torch.nonzero_static(near, size=int(near.sum().item())).unbind(-1)
    if (geometry := problem.geometry) is None:
        return Pairs(obs, state, problem.like.new_empty(len(obs), 0))
    offsets = geometry.offsets(geometry.obs, geometry.state).to(problem.like)
    return Pairs(obs, state, offsets[obs, state])


def _evidence(call: Call, prediction: Prediction, cycle: Cycle) -> dict[str, Any]:
    innovation = prediction.innovation.squeeze(-2)
    present = innovation.new_ones((), dtype=torch.bool) if cycle.present is None else cycle.present
    return {
        "predicted": prediction.predicted.members,
        "innovation": innovation.clone(),  # a module may write to what it is given
        "obs_std": cycle.obs_noise.std.expand_as(innovation).clone(),
        "present": present.expand_as(innovation),
        "geometry": cycle.problem.geometry if "geometry" in call.names else None,
    }


def _checked(name: str, found: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The last two axes must be whole, so that no axis is taken for another."""
    shape = tuple(shape)
    if isinstance(found, Tensor) and found.shape[-2:] == shape[-2:] and found.ndim <= len(shape):
        sizes = zip(found.shape, shape[-found.ndim :], strict=True)
        if all(size in (1, wanted) for size, wanted in sizes):
            return found.to(like).expand(shape)
    what = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
    raise ValueError(f"{name} returned {what}; expected a tensor of shape {shape}.")
