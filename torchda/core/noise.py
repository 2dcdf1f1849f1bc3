"""Gaussians of a known size, factored for use.

These objects live for one run at most, so a cached factor never outlives an optimiser step.
"""

import math
from abc import ABC, abstractmethod

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.core import host
from torchda.core.cached import cached_property
from torchda.core.random import standard_normal
from torchda.linalg.basic import diagonal, stack_rows
from torchda.linalg.roots import relative_pivots


def normal_log_density(quadratic: Tensor | int, log_det: Tensor, count: Tensor | int) -> Tensor:
    return -(quadratic + log_det + count * math.log(2 * math.pi)) / 2


class Noise(ABC):
    mean: Float[Tensor, "*batch D"]
    root: Float[Tensor, "*batch K D"]  # cov = rootᵀ root
    batch: tuple[int, ...]
    _regular: bool  # it is known not to be singular, or nobody is to ask
    unbiased = False  # its mean is known to be zero
    rounding = 0.0  # the precision in which its covariance was given

    @property
    def cov(self) -> Float[Tensor, "*batch D D"]:
        return self.root.mT @ self.root

    @abstractmethod
    def degenerate(self) -> Bool[Tensor, "*batch"]:
        """Where some combination of the components has no variance."""

    @cached_property
    def singular(self) -> bool:
        """Whether it is degenerate anywhere. This reads from the device."""
        return not self._regular and not host.holds(~self.degenerate().any())

    @property
    def has_density(self) -> bool:
        """Whether it is regular by more than its own rounding. This reads from the device."""
        return not self.singular

    @property
    @abstractmethod
    def std(self) -> Float[Tensor, "*batch D"]: ...

    @abstractmethod
    def log_det(self) -> Float[Tensor, "*batch"]: ...

    @cached_property
    def log_peak(self) -> Float[Tensor, "*batch 1"]:
        """The log-density at the mean."""
        return normal_log_density(0, self.log_det().unsqueeze(-1), self.mean.shape[-1])

    def settle(self) -> None:
        """Fill the caches. A graph is made for those that are full, so all runs must agree."""
        if not self.singular:
            _ = self.log_peak, self.quadratic(self.mean.unsqueeze(-2))

    def quadratic(self, rows: Float[Tensor, "*batch K D"]) -> Float[Tensor, "*batch K"]:
        """Each row's squared length, once whitened."""
        return self.whiten(rows).square().sum(-1)

    @abstractmethod
    def perturbations(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Zero-mean draws, (*shape, D), where `shape` is (*batch, N)."""

    def columnwise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Such draws, made `by_columns`."""
        white = standard_normal((*shape[:-1], self.root.shape[-2], shape[-1]), generator, self.root)
        return (self.root.mT.expand(*shape[:-1], -1, -1) @ white).mT

    @abstractmethod
    def whiten(self, rows: Float[Tensor, "*batch K D"]) -> Float[Tensor, "*batch K D"]:
        """Transform rows so that this noise becomes N(0, I)."""

    @abstractmethod
    def restrict(self, present: Bool[Tensor, "*batch D"]) -> "Noise":
        """Make each absent component an independent one of unit variance.

        Where predictions and observations are zero there too, an analysis equals the one with
        those components deleted, and every experiment of a batch keeps the same shape.
        """

    @abstractmethod
    def scaled(self, factor: Float[Tensor, "*batch #D"]) -> "Noise":
        """The same mean, with the standard deviations multiplied by positive numbers."""

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return self.mean.unsqueeze(-2) + self.perturbations(shape, generator)


class Independent(Noise):
    """A diagonal covariance. No D × D matrix exists unless `root` or `cov` is asked for."""

    def __init__(self, mean: Tensor, std: Float[Tensor, "*batch D"], regular: bool = False) -> None:
        self.mean, self._std, self._regular = mean, std, regular
        self.batch, self._row = tuple(std.shape[:-1]), std.unsqueeze(-2)

    @property
    def std(self) -> Tensor:
        return self._std

    @cached_property
    def root(self) -> Tensor:  # type: ignore[override]
        return torch.diag_embed(self.std)

    def degenerate(self) -> Tensor:
        return (self.std == 0).any(-1)

    def log_det(self) -> Tensor:
        return 2 * self.std.log().sum(-1)

    def perturbations(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        draws = standard_normal((*shape, self.std.shape[-1]), generator, self.std)
        return draws * self._row

    def whiten(self, rows: Tensor) -> Tensor:
        return rows / self._row

    def columnwise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        white = standard_normal((*shape[:-1], self.std.shape[-1], shape[-1]), generator, self.std)
        return white.mT * self._row if self._row.requires_grad else white.mT.mul_(self._row)

    @cached_property
    def _inverse_row(self) -> Tensor:
        return self._row.reciprocal()

    def quadratic(self, rows: Tensor) -> Tensor:
        white = rows * self._inverse_row  # a quotient's gradient is slow, and so is `square`
        return (white * white).sum(-1)

    def scaled(self, factor: Tensor) -> "Independent":
        return Independent(self.mean, self.std * factor, self._regular)

    def restrict(self, present: Tensor) -> "Independent":
        return Independent(self.mean, self.std.where(present, 1), regular=not self.singular)


class Correlated(Noise):
    """A full or low-rank covariance."""

    def __init__(self, mean: Tensor, root: Tensor, regular: bool = False) -> None:
        self.mean, self.root, self._regular = mean, root, regular
        self.batch = tuple(root.shape[:-2])

    @property
    def std(self) -> Tensor:
        return torch.linalg.vector_norm(self.root, dim=-2)

    @cached_property
    def _cholesky(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.cholesky_ex(self.cov, upper=True)

    def degenerate(self) -> Tensor:
        if self.root.shape[-2] < self.root.shape[-1]:
            return self.root.new_ones(self.batch, dtype=torch.bool)
        upper, failed = self._cholesky
        rounding = 8 * torch.finfo(upper.dtype).eps
        flat = (failed != 0) | (relative_pivots(upper).square() < rounding).any(-1)
        return flat & ~self.root.isnan().any(dim=(-2, -1))  # NaN is one experiment's divergence

    @property
    def has_density(self) -> bool:
        if self.singular:
            return False
        return not (relative_pivots(self._cholesky[0]).square() < 8 * self.rounding).any()

    def log_det(self) -> Tensor:
        return 2 * diagonal(self._cholesky[0]).log().sum(-1)

    def perturbations(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return standard_normal((*shape, self.root.shape[-2]), generator, self.root) @ self.root

    def whiten(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky[0], rows, upper=True, left=False)

    def scaled(self, factor: Tensor) -> "Correlated":
        return Correlated(self.mean, self.root * factor.unsqueeze(-2), self._regular)

    def restrict(self, present: Tensor) -> "Correlated":
        absent = torch.diag_embed((~present).to(self.root.dtype))
        root = stack_rows(self.root.where(present.unsqueeze(-2), 0), absent)
        return Correlated(self.mean, root, regular=not self.singular)
