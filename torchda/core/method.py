"""What the loop over time asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from torchda.core.cycle import Cycle
from torchda.core.gaps import Gaps
from torchda.core.innovations import Expectation
from torchda.core.problem import Problem


class Estimate(NamedTuple):
    """One cycle's diagnostics. The optional ones are computed only when they are recorded."""

    mean: Float[Tensor, "*batch X"]
    var: Float[Tensor, "*batch X"]
    log_likelihood: Float[Tensor, "*batch"] | None = None
    ensemble: Float[Tensor, "*batch N X"] | None = None
    cov: Float[Tensor, "*batch X X"] | None = None
    weights: Float[Tensor, "*batch N"] | None = None
    effective_size: Float[Tensor, "*batch"] | None = None
    notes: dict[str, Tensor] | None = None  # further fields of the `Result`


class Method(nn.Module, ABC):
    """A method makes a first belief, and turns a belief and one row into the next belief.

    A belief is a named tuple of tensors, each of which leads with the run's batch axes (of
    size 1 where the experiments agree). A method never sees the truth, and leaves the loop over
    time to the driver unless it has a `sweep`.
    """

    belief_type: ClassVar[Any]
    recordable: ClassVar[tuple[str, ...]]
    advice: ClassVar[str] = (  # for an experiment that diverges
        "Try less inflation, more members, tighter localization or a shorter model step."
    )

    @abstractmethod
    def prepare(self, problem: Problem) -> Any:
        """Check the problem, admit the parameters' batch axes, and return the run's constants."""

    @abstractmethod
    def start(self, problem: Problem, generator: torch.Generator) -> Any:
        """The belief at the first row, before its observation."""

    @abstractmethod
    def check(self, belief: Any, problem: Problem) -> None:
        """Raise unless a belief from an earlier run has the sizes of this one."""

    @abstractmethod
    def step(
        self, belief: Any, cycle: Cycle, constants: Any, record: Collection[str]
    ) -> tuple[Any, Estimate]:
        """Forecast to the cycle's row, and assimilate its observation."""

    def sweep(
        self,
        belief: Any,
        y: Float[Tensor, "*batch T Y"],
        gaps: Gaps,
        problem: Problem,
        record: Collection[str],
        advance: Callable[[int], object],
    ) -> tuple[Any, Estimate] | None:
        """A filter's shortcut to what all its steps would give, or None to have them taken.

        It gives the last belief, and the estimates with a time axis and the log-likelihood summed.
        All must be finite, since only the steps report divergence. `advance` is told of rows done.
        """
        return None

    def expect(self, belief: Any, cycle: Cycle, constants: Any) -> Expectation:
        """The cycle's observation, as a belief at its row foresees it."""
        raise ValueError(
            f"{type(self).__name__} gives no innovations, so it can neither record nor screen them."
        )

    def obstacle_to_compiling(self, constants: Any) -> str | None:
        """Why its cycles are not all the same tensor operations, if that is known beforehand."""
        return None

    def collapse(self) -> tuple[int, str]:
        """From a method that gives an effective size: its most, and what to try if it collapses."""
        raise NotImplementedError


class Smoother(Method):
    """A method whose belief also holds earlier rows. Its `step` gives the filtering estimate.

    Attributes:
        lag: A row is final once this many later ones are assimilated. With None, none ever is.
    """

    lag: int | None

    def held(self, belief: Any) -> int:
        """The number of rows in a belief, the last one included: at most lag + 1."""
        return int(belief.earlier.shape[-2]) + 1

    def obstacle_to_compiling(self, constants: Any) -> str | None:
        if self.lag is None:
            return "It keeps every row, so each cycle has another size."
        return super().obstacle_to_compiling(constants)

    @abstractmethod
    def rescue(self, before: Any, after: Any, failed: Bool[Tensor, "*batch"]) -> Any:
        """The belief after a step, in which failed experiments keep their earlier rows."""


class WindowSmoother(Smoother):
    """A smoother that updates its earlier rows as it goes."""

    @abstractmethod
    def review(self, belief: Any, row: int, record: Collection[str]) -> Estimate:
        """The present estimate of one of the rows that it holds, counted from the oldest."""


class BackwardSmoother(Smoother):
    """A smoother that keeps the filter's beliefs, and passes back over them at the end."""

    lag = None
    # Each step then gives only the newest of the earlier rows, and `join` makes the whole belief.
    stepwise: ClassVar[bool] = False

    def join(self, beliefs: list[Any]) -> Any:
        """One belief from the run's first and from those that its steps gave."""
        raise NotImplementedError

    @abstractmethod
    def retrace(
        self,
        belief: Any,
        row: int,
        later: Any,
        problem: Problem,
        generator: torch.Generator,
        record: Collection[str],
    ) -> tuple[Any, Estimate]:
        """Smooth a row, from what this gave for the row after it. For the last, that is None."""
