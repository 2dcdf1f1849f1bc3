"""Weighted particles. Weights are kept as logarithms, and sum to 1."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.analysis.ensemble import Centered
from torchda.core.random import standard_normal
from torchda.linalg.basic import heaviest, identity, safe_sqrt, widest
from torchda.linalg.roots import to_correlation


def normalise(log_weights: Float[Tensor, "*batch N"]) -> tuple[Tensor, Float[Tensor, "*batch"]]:
    """The weights over their sum, and that sum. A sum of zero gives NaN and −∞."""
    return log_weights.log_softmax(-1), log_weights.logsumexp(-1)


def even(like: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch N"]:
    return torch.full_like(like, -math.log(like.shape[-1]))


def effective_size(weights: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch"]:
    """1 / Σ w², from 1 to N (Kong, Liu & Wong, 1994)."""
    return (weights * weights).sum(-1).reciprocal()


def take(rows: Float[Tensor, "*batch N D"], indices: Int[Tensor, "*batch M"]) -> Tensor:
    return rows.gather(-2, indices.unsqueeze(-1).expand(*indices.shape, rows.shape[-1]))


def weighted(particles: Float[Tensor, "*batch N X"], weights: Tensor) -> Centered:
    """The weighted mean, and the particles' distances from it."""
    origin = heaviest(particles, weights)
    offsets = particles - origin
    shift = weights.unsqueeze(-2) @ offsets
    return Centered(origin + shift, offsets - shift)


def weighted_var(anomalies: Float[Tensor, "*batch N X"], weights: Tensor) -> Tensor:
    """With N / (N − 1), so that even weights give an ensemble's variance."""
    size = weights.shape[-1]
    return (weights.unsqueeze(-2) @ (anomalies * anomalies)).squeeze(-2) * (size / (size - 1))


def weighted_cov(anomalies: Float[Tensor, "*batch N X"], weights: Tensor) -> Tensor:
    size = weights.shape[-1]
    product = (weights.unsqueeze(-1) * anomalies).mT @ anomalies
    return (product + product.mT) * (size / (size - 1) / 2)


def runner_up_weights(log_weights: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch N"]:
    """The weights, with none more than a thousand times the next.

    Σ w (x − m)² / (1 − Σ w²) has a limit as one particle takes all the weight: half the mean
    squared distance to the others. These weights keep that limit from being 0 / 0.
    """
    second = log_weights.topk(2).values[..., 1:]
    relative = log_weights - second.clamp(min=torch.finfo(second.dtype).min)
    relative = relative.clamp(max=math.log(1000))
    # If only one particle is possible, the others count alike.
    return relative.masked_fill(relative.isneginf() & second.isneginf(), 0).softmax(-1)


class Kernel(NamedTuple):
    """A Gaussian of a cloud's shape, with the covariance (upper std)ᵀ (upper std)."""

    upper: Float[Tensor, "*batch X X"]
    std: Float[Tensor, "*batch 1 X"]

    @classmethod
    def of(cls, particles: Float[Tensor, "*batch N X"], log_weights: Tensor) -> "Kernel":
        """From the unbiased weighted covariance, of any rank."""
        weights = widest(runner_up_weights(log_weights))
        anomalies = weighted(widest(particles), weights).anomalies
        unbiased = weights / (1 - (weights * weights).sum(-1, keepdim=True))
        correlation, std = to_correlation((unbiased.unsqueeze(-1) * anomalies).mT @ anomalies)
        # A ridge at the level of rounding, on the correlations, depends on no variable's units.
        ridge = max(torch.finfo(particles.dtype).eps, 1e3 * torch.finfo(std.dtype).eps)
        regular = correlation + ridge * identity(std.shape[-1], std)
        upper = torch.linalg.cholesky_ex(regular, upper=True).L
        return cls(upper.to(particles), std.unsqueeze(-2).to(particles))

    def times(self, factor: Float[Tensor, "*#batch #X"]) -> "Kernel":
        return Kernel(self.upper, self.std * factor.unsqueeze(-2))

    @property
    def root(self) -> Float[Tensor, "*batch X X"]:
        return self.upper * self.std

    def perturbations(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return standard_normal((*shape, self.std.shape[-1]), generator, self.std) @ self.root

    def whiten(self, rows: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N X"]:
        unit = rows / self.std.masked_fill(self.std == 0, 1)
        return torch.linalg.solve_triangular(self.upper, unit, upper=True, left=False)


def scott_factor(particles: Float[Tensor, "*batch N X"]) -> float:
    """N^(−1/(X+4)), the width of a density estimate's kernel in units of the cloud's."""
    size, dim = particles.shape[-2:]
    return float(size ** (-1 / (dim + 4)))


def standardised(particles: Float[Tensor, "*batch N X"], weights: Tensor) -> Tensor:
    """Each variable in units of its spread. A variable without spread is zero."""
    anomalies = weighted(particles, weights).anomalies
    std = safe_sqrt(weighted_var(anomalies, weights)).unsqueeze(-2)
    return anomalies / std.masked_fill(std == 0, 1)


def are_duplicates(ancestors: Int[Tensor, "*batch N"]) -> Tensor:
    counts = torch.zeros_like(ancestors).scatter_add_(-1, ancestors, torch.ones_like(ancestors))
    return counts.gather(-1, ancestors) > 1
