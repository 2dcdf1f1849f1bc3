"""What an inversion asks of a method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Bool, Float
from torch import Tensor, nn

from torchda.core.values import store
from torchda.inverse import localization as local
from torchda.inverse.problem import InverseProblem
from torchda.inverse.survivors import Survivors


class Run(NamedTuple):
    """One run of the forward model on the trial members. It is zero at gaps and failures."""

    number: int
    seed: int
    group: Survivors
    outputs: Float[Tensor, "*batch N Y"]
    jacobian: Float[Tensor, "*batch N Y X"] | None

    @property
    def magnitude(self) -> Float[Tensor, "*batch 1 Y"]:
        return self.outputs.abs().amax(-2, keepdim=True)


class Progress(NamedTuple):
    """Where a method stands, on the unbounded scale. The names are part of the file format."""

    estimate: Float[Tensor, "*batch N X"]  # the best members so far
    trial: Float[Tensor, "*batch N X"]  # the members to run next
    predicted: Float[Tensor, "*batch N Y"]  # the outputs of the last run that was accepted
    converged: Bool[Tensor, "*batch 1 1"]
    memory: dict[str, Tensor]  # the method's own


class InverseMethod(nn.Module, ABC):
    """A method turns its progress and one run of the forward model into the next members."""

    needs_jacobian: ClassVar[bool] = False
    localization: Any

    def __init__(self, localization: Any) -> None:
        super().__init__()
        local.check_localization(localization)
        store(self, "localization", localization)

    @property
    @abstractmethod
    def runs(self) -> int:
        """The most runs that it takes. The last one only judges the members."""

    def prepare(self, problem: InverseProblem) -> None:
        """Check the problem, and admit the parameters' batch axes."""
        if self.localization is not None:
            local.prepare(self.localization, problem)

    @abstractmethod
    def step(self, progress: Progress, run: Run, problem: InverseProblem) -> Progress: ...
