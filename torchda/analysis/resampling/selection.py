"""The classical schemes, which copy particle i N wᵢ times on average (Douc & Cappé, 2005).

Their gradient follows the copies and ignores the choice of them, so it is biased.
"""

from abc import abstractmethod

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.analysis.particles import even, take
from torchda.analysis.resampling.base import Resampled, Resampler
from torchda.core.random import cumulative_shares, inverse_cdf, uniform
from torchda.linalg.basic import widest, widest_dtype


class Selection(Resampler):
    @abstractmethod
    def ancestors(
        self, weights: Float[Tensor, "*batch N"], generator: torch.Generator
    ) -> Int[Tensor, "*batch N"]:
        """The indices of the particles to copy."""

    def forward(
        self, particles: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> Resampled:
        ancestors = self.ancestors(log_weights.detach().exp(), generator)
        return Resampled(take(particles, ancestors), even(log_weights), ancestors)


class Multinomial(Selection):
    """N independent draws."""

    def ancestors(self, weights: Tensor, generator: torch.Generator) -> Tensor:
        # Running sums of exponential gaps are sorted uniform draws, which are quicker to look up.
        shape = (*weights.shape[:-1], weights.shape[-1] + 1)
        gaps = uniform(shape, generator, weights).clamp_(min=2**-60).log_()
        return inverse_cdf(weights, cumulative_shares(gaps)[..., :-1])


class Stratified(Selection):
    """One draw from each N-th of the cumulative weight."""

    def ancestors(self, weights: Tensor, generator: torch.Generator) -> Tensor:
        return one_per_stratum(weights, uniform(weights.shape, generator, weights))


class Systematic(Selection):
    """N evenly spaced points with one random offset. It adds the least noise, as a rule."""

    def ancestors(self, weights: Tensor, generator: torch.Generator) -> Tensor:
        size, running = weights.shape[-1], weights.cumsum(-1, dtype=widest_dtype(weights))
        # Kept off the ends of [0, 1], no rounding carries a point past the last particle.
        margin = 4 * size * torch.finfo(running.dtype).eps
        offset = uniform((*weights.shape[:-1], 1), generator, weights).clamp_(margin, 1 - margin)
        totals = torch.addcdiv(offset, running, running[..., -1:], value=size)
        return repeated(totals.nan_to_num_(size).long())


class Residual(Selection):
    """⌊N w⌋ copies for certain, and independent draws from what is left of N w for the rest."""

    def ancestors(self, weights: Tensor, generator: torch.Generator) -> Tensor:
        size, weights = weights.shape[-1], widest(weights.detach())
        expected = size * weights / weights.sum(-1, keepdim=True)
        copies = expected.floor().nan_to_num()
        certain = repeated(copies.long().cumsum(-1))
        drawn = inverse_cdf(expected - copies, uniform(weights.shape, generator, weights))
        return certain.where(certain < size, drawn)


def one_per_stratum(
    weights: Float[Tensor, "*batch N"], offsets: Float[Tensor, "*batch N"]
) -> Int[Tensor, "*batch N"]:
    """The indices at the quantiles (k + offset) / N, by counting and without a search.

    Whole strata are counted as integers, so no rounding can carry a point past the last particle.
    """
    size = weights.shape[-1]
    ends = (size * cumulative_shares(weights)).nan_to_num_(size)
    whole = ends.long()
    offsets = offsets.gather(-1, whole.clamp(max=size - 1))
    return repeated(whole + (offsets < ends - whole))


def repeated(totals: Int[Tensor, "*batch N"]) -> Int[Tensor, "*batch N"]:
    """Each index as often as the running total of copies rises there, and then N to fill up."""
    steps = totals.new_zeros(*totals.shape[:-1], totals.shape[-1] + 1)
    return steps.scatter_add_(-1, totals, torch.ones_like(totals))[..., :-1].cumsum(-1)
