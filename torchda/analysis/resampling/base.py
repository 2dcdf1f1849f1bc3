"""What a filter asks of a resampler."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchda.analysis.resampling.inheritance import Inheritance, by_path
from torchda.core.problem import Problem


class Resampled(NamedTuple):
    """`ancestors` says which old particle each new one comes from, or is None if none does."""

    particles: Float[Tensor, "*batch N X"]
    log_weights: Float[Tensor, "*batch N"]
    ancestors: Int[Tensor, "*batch N"] | None


class Resampler(nn.Module, ABC):
    """A subclass needs only `forward`."""

    @abstractmethod
    def forward(
        self,
        particles: Float[Tensor, "*batch N X"],
        log_weights: Float[Tensor, "*batch N"],
        generator: torch.Generator,
    ) -> Resampled:
        """Resample every experiment. The weights that are given sum to 1."""

    def _prepare(self, problem: Problem) -> None:
        """Check the problem, and admit the parameters' batch axes."""

    def _inheritance(self, problem: Problem, guided: bool) -> Inheritance:
        """How the gradient passes through the move that follows."""
        return by_path
