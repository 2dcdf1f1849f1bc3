"""Weighted particles. Weights are kept as logarithms, and sum to 1."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.analysis.ensemble import Centered
from torchda.core.noise import Correlated
from torchda.linalg.basic import identity, safe_sqrt, widest
from torchda.linalg.roots import to_correlation


class Normalised(NamedTuple):
    weights: Float[Tensor, "*batch N"]
    log_weights: Float[Tensor, "*batch N"]
    log_total: Float[Tensor, "*batch"]


def normalise(log_weights: Float[Tensor, "*batch N"]) -> Normalised:
    """The weights over their sum, and that sum. A sum of zero gives NaN and −∞."""
    peak = (
        log_weights.detach().amax(-1, keepdim=True).clamp_(min=torch.finfo(log_weights.dtype).min)
    )
    relative = log_weights - peak
    weights = relative.exp()
    total = weights.sum(-1, keepdim=True)
    log_total = total.log()
    return Normalised(weights / total, relative - log_total, (peak + log_total).squeeze(-1))


def even(like: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch N"]:
    return torch.full_like(like, -math.log(like.shape[-1]))


def effective_size(weights: Float[Tensor, "*batch N"]) -> Float[Tensor, "*batch"]:
    """1 / Σ w², from 1 to N (Kong, Liu & Wong, 1994)."""
    return (weights * weights).sum(-1).reciprocal()


def take(rows: Float[Tensor, "*batch N D"], indices: Int[Tensor, "*batch M"]) -> Tensor:
    """The rows at these indices, in the layout that they have."""
    *batch, count = indices.shape
    if rows.stride(-2) == 1:
        return rows.mT.gather(-1, indices.unsqueeze(-2).expand(*batch, rows.shape[-1], count)).mT
    return rows.gather(-2, indices.unsqueeze(-1).expand(*batch, count, rows.shape[-1]))


def weighted(particles: Float[Tensor, "*batch N X"], weights: Tensor) -> Centered:
    """The weighted mean, and the particles' distances from it."""
    # A sum is taken in pairs. A matrix product is not, and loses digits over many particles.
    mean = (particles * weights.unsqueeze(-1)).sum(-2, keepdim=True)
    return Centered(mean, particles - mean)


def weighted_exactly(particles: Float[Tensor, "*batch N X"], weights: Tensor) -> Centered:
    """The same, but a constant has no rounding, which dividing by a spread would magnify."""
    origin = particles[..., :1, :].detach()
    shift, anomalies = weighted(particles - origin, weights)
    return Centered(origin + shift, anomalies)


def weighted_var(anomalies: Float[Tensor, "*batch N X"], weights: Tensor) -> Tensor:
    """With N / (N − 1), so that even weights give an ensemble's variance."""
    size = weights.shape[-1]
    return (anomalies * anomalies * weights.unsqueeze(-1)).sum(-2) * (size / (size - 1))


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


class Kernel:
    """A Gaussian with width² times a cloud's unbiased weighted covariance, of any rank."""

    def __init__(
        self,
        particles: Float[Tensor, "*batch N X"],
        log_weights: Float[Tensor, "*batch N"],
        width: Float[Tensor, "*#batch #X"],
    ) -> None:
        weights = widest(runner_up_weights(log_weights))
        anomalies = weighted_exactly(widest(particles), weights).anomalies
        unbiased = weights / (1 - (weights * weights).sum(-1, keepdim=True))
        correlation, std = to_correlation((anomalies * unbiased.unsqueeze(-1)).mT @ anomalies)
        # A ridge at the level of rounding, on the correlations, depends on no variable's units.
        ridge = max(torch.finfo(particles.dtype).eps, 1e3 * torch.finfo(std.dtype).eps)
        regular = torch.add(correlation, identity(std.shape[-1], std), alpha=ridge)
        self._upper = torch.linalg.cholesky_ex(regular, upper=True).L.to(particles)
        self._std = (std.to(particles) * width).unsqueeze(-2)
        self.root = self._upper * self._std

    def columnwise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return Correlated(self._std, self.root).columnwise(shape, generator)

    def whiten(self, rows: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N X"]:
        unit = rows / self._std.masked_fill(self._std == 0, 1)
        return torch.linalg.solve_triangular(self._upper, unit, upper=True, left=False)


def scott_factor(particles: Float[Tensor, "*batch N X"]) -> float:
    """N^(−1/(X+4)), the width of a density estimate's kernel in units of the cloud's."""
    size, dim = particles.shape[-2:]
    return float(size ** (-1 / (dim + 4)))


def standardised(particles: Float[Tensor, "*batch N X"], weights: Tensor) -> Tensor:
    """Each variable in units of its spread. A variable without spread is zero."""
    anomalies = weighted_exactly(particles, weights).anomalies
    std = safe_sqrt(weighted_var(anomalies, weights)).unsqueeze(-2)
    return anomalies / std.masked_fill(std == 0, 1)


def are_duplicates(ancestors: Int[Tensor, "*batch N"]) -> Tensor:
    counts = torch.zeros_like(ancestors).scatter_add_(-1, ancestors, torch.ones_like(ancestors))
    return counts.gather(-1, ancestors) > 1
