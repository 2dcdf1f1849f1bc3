"""The cycles of a run: straight through, or in segments that the backward pass repeats."""

from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from torchda.core import divergence, precision
from torchda.core.compiled import CompiledStep, Plans, known_plans
from torchda.core.cycle import Cycle
from torchda.core.gaps import Gaps
from torchda.core.history import History
from torchda.core.method import Estimate, Method, Smoother
from torchda.core.problem import Problem
from torchda.core.random import derive_seed
from torchda.core.state import fill_belief
from torchda.core.step import Step


class Position(NamedTuple):
    """All that one cycle hands to the next."""

    belief: Any
    diverged: Int[Tensor, "*batch"]
    aside: Bool[Tensor, "*batch"] | None  # those that have diverged, unless none has
    impossible: Bool[Tensor, "*batch"]  # those that met an observation of no probability


class Loop:
    """A method on the rows of `y`, after `done` earlier cycles. Running it changes nothing here."""

    def __init__(
        self,
        method: Method,
        y: Float[Tensor, "*batch T Y"],
        gaps: Gaps,
        record: Collection[str],
        seed: int,
        done: int,
        screen: Float[Tensor, "*batch #Y"] | None,
        compile: bool = False,
    ) -> None:
        self._screen, self._gaps, self._compile = screen, gaps, compile
        self._method, self._record, self._seed, self._done = method, record, seed, done
        self._stream = derive_seed(seed, "cycles")
        # Zero the gaps before any arithmetic: masking afterwards would leave NaN in the gradient.
        rows = y.masked_fill(y.isnan(), 0).movedim(-2, 0)
        if compile:  # a graph is made for a row's strides, which must not tell the run's length
            rows = rows.clone(memory_format=torch.contiguous_format)
        self._values = rows.unbind()

    def run(
        self, position: Position, rows: Iterable[int], problem: Problem, constants: Any
    ) -> tuple[Position, History]:
        step = self._step(problem, constants)
        return self._through(position, rows, step, self._plans(step))

    def run_in_segments(
        self, position: Position, rows: Iterable[int], problem: Problem, constants: Any, length: int
    ) -> tuple[Position, History]:
        """Like `run`, but the backward pass keeps only the position before each segment.

        A cycle seeds its own generator, so a repeated segment draws the same numbers.
        """

        def segment(start: Position, rows: list[int], plans: Plans | None, _: Tensor) -> Any:
            # A problem and the constants cache factors on first use. With new ones each time,
            # the repeat does just what the first pass did.
            with precision.networks_only(autocast):
                own = Problem(problem.system, problem.timeline, problem.like, problem.state_dim)
                own.admit("the run", problem.batch)
                return self._through(start, rows, self._step(own, self._method.prepare(own)), plans)

        autocast, step = precision.asked(), self._step(problem, constants)
        history, remaining = History(self._method, self._record, problem, self._seed), iter(rows)
        while part := list(islice(remaining, length)):
            # The tensor names the device whose global generator, as for dropout, is rewound.
            given = position, part, self._plans(step), problem.like
            # An early stop is an exception, which a compiled cycle would take for a failed attempt.
            with set_checkpoint_early_stop(not self._compile):
                position, later = checkpoint(segment, *given, use_reentrant=False)
            history.extend(later)
        return position, history

    def _step(self, problem: Problem, constants: Any) -> Step:
        return Step(self._method, problem, constants, self._record, self._screen)

    def _plans(self, step: Step) -> Plans | None:
        return known_plans(step) if self._compile else None

    def _through(
        self, position: Position, rows: Iterable[int], step: Step, plans: Plans | None
    ) -> tuple[Position, History]:
        history = History(self._method, self._record, step.problem, self._seed)
        compiled = None if plans is None else CompiledStep(step, plans)
        for row in rows:
            position, estimate = self._cycle(position, row, step, compiled)
            history.add(position.belief, estimate)
        return position, history

    def _cycle(
        self, position: Position, row: int, step: Step, compiled: CompiledStep | None
    ) -> tuple[Position, Estimate]:
        belief, diverged, aside, impossible = position
        method, number, blank = self._method, self._done + row, not self._gaps.observed[row]
        given = row, self._values[row], self._gaps.present(row), blank, (self._stream, number)
        while True:
            cycle, finite = Cycle(step.problem, *given, aside), False
            if aside is not None:
                following, estimate = step(fill_belief(belief, aside, 0), cycle)
            elif compiled is None or cycle.first:
                following, estimate = step(belief, cycle)
            else:
                following, estimate, finite = compiled(belief, cycle)
            if finite or (failed := divergence.newly_diverged(estimate, diverged)) is None:
                break
            # Repeat the cycle without them, so that their NaN is in no gradient.
            diverged = diverged.masked_fill(failed, number)
            aside = diverged >= 0
            impossible = impossible | (failed & divergence.is_impossible(estimate))
        if aside is not None:
            following = fill_belief(following, aside, torch.nan)
            if isinstance(method, Smoother) and not cycle.first:
                following = method.rescue(belief, following, aside)
        return Position(following, diverged, aside, impossible), estimate
