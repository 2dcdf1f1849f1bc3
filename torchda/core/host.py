"""What a cycle needs of the host: random draws, and values that choose its next operation.

A compiled graph can make neither. So an uncompiled `Rehearsal` of the cycle notes both in a
`Plan`. The compiled `Performance` is handed the draws, takes the plan's values on trust, and
gives the evidence with which they are checked afterwards, in one read from the device.

Outside those two, each function here simply draws or reads.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchda.linalg.basic import largest
from torchda.linalg.chebyshev import round_bound

Sampler = Callable[..., Tensor]

# Each spectral bound is another graph to compile, so a compiled cycle knows only two.
MILD, STIFF = 4.0, 256.0


class Request(NamedTuple):
    """One draw. A cycle's generators are numbered, and each is new or a copy of its `parent`."""

    sampler: Sampler
    shape: tuple[int, ...]
    dtype: torch.dtype
    generator: int
    parent: int | None


class Plan(NamedTuple):
    requests: tuple[Request, ...] = ()
    counts: tuple[int, ...] = ()
    bound: float = MILD  # on all the cycle's spectra

    def draws(self, new_generator: Callable[[], Generator], device: torch.device) -> list[Tensor]:
        """The numbers that the uncompiled cycle would draw."""
        drawn, generators = [], dict[int, Generator]()
        for sampler, shape, dtype, own, parent in self.requests:
            if own not in generators:
                used = parent is not None and parent in generators
                generators[own] = generators[parent or 0].clone_state() if used else new_generator()
            drawn.append(sampler(shape, generator=generators[own], dtype=dtype, device=device))
        return drawn


def coarse_bound(bound: float) -> float:
    """Infinite for one that no graph serves, and for NaN."""
    return MILD if bound <= MILD else STIFF if bound <= STIFF else math.inf


class Scene:
    """An uncompiled cycle."""

    def draw(self, sampler: Sampler, shape: Any, generator: Any, like: Any, dtype: Any) -> Tensor:
        return sampler(shape, generator=generator, dtype=dtype, device=like.device)

    def fork(self, generator: Generator) -> Generator:
        return generator.clone_state()

    def holds(self, condition: Tensor) -> bool:
        return bool(condition)

    def count(self, value: Tensor) -> int:
        return int(value.item())

    def bound(self, norms: Tensor) -> float:
        return round_bound(largest(norms))


class Rehearsal(Scene):
    def __init__(self) -> None:
        self.plan, self._usual = Plan(), True
        self._parents: dict[Generator, int | None] = {}

    @property
    def can_be_performed(self) -> bool:
        """Whether all held that a performance would take for granted."""
        return self._usual and self.plan.bound < math.inf

    def _number(self, generator: Generator) -> int:
        self._parents.setdefault(generator, None)
        return list(self._parents).index(generator)

    def draw(self, sampler: Sampler, shape: Any, generator: Any, like: Any, dtype: Any) -> Tensor:
        own = self._number(generator)
        request = Request(sampler, tuple(shape), dtype, own, self._parents[generator])
        self.plan = self.plan._replace(requests=(*self.plan.requests, request))
        return super().draw(sampler, shape, generator, like, dtype)

    def fork(self, generator: Generator) -> Generator:
        parent, copy = self._number(generator), super().fork(generator)
        self._parents[copy] = parent
        return copy

    def holds(self, condition: Tensor) -> bool:
        held = super().holds(condition)
        self._usual &= held
        return held

    def count(self, value: Tensor) -> int:
        count = super().count(value)
        self.plan = self.plan._replace(counts=(*self.plan.counts, count))
        return count

    def bound(self, norms: Tensor) -> float:
        bound = largest(norms)
        self.plan = self.plan._replace(bound=max(self.plan.bound, coarse_bound(bound)))
        return round_bound(bound)


class Performance(Scene):
    def __init__(self, plan: Plan, draws: Sequence[Tensor]) -> None:
        self._counts, self._bound = list(plan.counts), plan.bound
        self._draws = list(zip(plan.requests, draws, strict=True))
        self._norms: list[Tensor] = []
        self._conditions: list[Tensor] = []

    def draw(self, sampler: Sampler, shape: Any, generator: Any, like: Any, dtype: Any) -> Tensor:
        request, drawn = self._draws.pop(0)
        if request.sampler is not sampler or drawn.shape != tuple(shape) or drawn.dtype != dtype:
            raise ValueError("The cycle draws other numbers than in its rehearsal.")
        return drawn.clone()  # the caller may write into it

    def fork(self, generator: Generator) -> Generator:
        return generator

    def holds(self, condition: Tensor) -> bool:
        self._conditions.append(condition)
        return True

    def count(self, value: Tensor) -> int:
        self.holds(value == self._counts[0])
        return self._counts.pop(0)

    def bound(self, norms: Tensor) -> float:
        self._norms.append(norms.detach().amax())
        return self._bound

    def evidence(self, like: Tensor) -> Tensor:
        """The largest spectral bound that the cycle met, or NaN if a condition failed."""
        if self._draws:
            raise ValueError("The cycle draws fewer numbers than in its rehearsal.")
        evidence = like.new_zeros(())
        for norm in self._norms:
            evidence = evidence.maximum(norm.to(like))
        for condition in self._conditions:
            evidence = evidence.where(condition, math.nan)
        return evidence


class _Stage(threading.local):
    def __init__(self) -> None:
        self.scene = Scene()


stage = _Stage()


@contextlib.contextmanager
def rehearsal() -> Iterator[Rehearsal]:
    outside = stage.scene
    stage.scene = scene = Rehearsal()
    try:
        yield scene
    finally:
        stage.scene = outside


def draw(
    sampler: Sampler, shape: tuple[int, ...], generator: Generator, like: Tensor, dtype: torch.dtype
) -> Tensor:
    return stage.scene.draw(sampler, shape, generator, like, dtype)


def is_planned() -> bool:
    return type(stage.scene) is not Scene


def fork(generator: Generator) -> Generator:
    """A copy to draw from at once, which leaves the original where it is."""
    return stage.scene.fork(generator)


def holds(condition: Tensor) -> bool:
    """Whether it is true, as it nearly always is. A cycle in which it is not runs uncompiled."""
    return stage.scene.holds(condition)


def count(value: Tensor) -> int:
    """A whole number that takes few values, each of which is another graph."""
    return stage.scene.count(value)


def spectral_bound(norms: Tensor) -> float:
    """A round number that none of these exceeds, NaN aside."""
    return stage.scene.bound(norms)
