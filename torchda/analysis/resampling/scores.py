"""Zeros with the gradient of a mixture's log-density.

That gradient takes every pair of a draw and a component. The pairs are formed a block at a time in
the backward pass, so no N × N tensor is kept.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchda.core.laws import GaussianLaw, Law, gradient_only
from torchda.linalg.basic import block_rows
from torchda.linalg.orders import first_order


class _WeightScore(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_weights: Tensor, draws: Tensor, components: Law) -> Tensor:
        ctx.save_for_backward(log_weights, draws)
        ctx.components = components
        return torch.zeros_like(draws[..., 0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        log_weights, draws = ctx.saved_tensors
        total, rows = torch.zeros_like(log_weights), block_rows(log_weights)
        for some, g in zip(draws.split(rows, -2), grad.split(rows, -1), strict=True):
            shares = ctx.components.backward_kernel(log_weights, some)
            # A draw that is not finite belongs to an experiment whose gradient is zero.
            total += (g.unsqueeze(-2) @ shares).squeeze(-2).nan_to_num_(nan=0)
        return total, None, None


def weight_score(
    log_weights: Float[Tensor, "*batch N"], draws: Float[Tensor, "*batch M X"], components: Law
) -> Float[Tensor, "*batch M"]:
    """Of log Σᵢ wᵢ pᵢ(draw), with respect to the weights alone."""
    score = _WeightScore.apply(log_weights, draws.detach(), components)
    return first_order(score, "The score of a mixture of particles")


class _KernelScore(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_weights: Tensor, draws: Tensor, centres: Tensor) -> Tensor:
        ctx.save_for_backward(log_weights, draws, centres)
        return torch.zeros_like(draws[..., 0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_weights, draws, centres = ctx.saved_tensors
        # With a column of ones, one product gives the logits and another both sums over the draws.
        own = log_weights.clamp(min=torch.finfo(draws.dtype).min / 2) - centres.square().sum(-1) / 2
        right = torch.cat([centres, own.unsqueeze(-1)], -1).mT
        left = torch.nn.functional.pad(draws, (0, 1), value=1.0)
        sums, pulls, rows = torch.zeros_like(right), [], block_rows(log_weights)
        for some, g in zip(left.split(rows, -2), grad.unsqueeze(-1).split(rows, -2), strict=True):
            shares = (some @ right).softmax(-1)
            sums += (g * some).mT @ shares
            pulls.append(g * ((centres.mT @ shares.mT).mT - some[..., :-1]))
        total = sums[..., -1, :]
        return total, torch.cat(pulls, -2), sums[..., :-1, :].mT - total.unsqueeze(-1) * centres


def kernel_score(
    log_weights: Float[Tensor, "*batch N"],
    draws: Float[Tensor, "*batch M X"],
    centres: Float[Tensor, "*batch N X"],
) -> Float[Tensor, "*batch M"]:
    """Of log Σᵢ wᵢ exp(−|draw − centreᵢ|² / 2), for points that lie about the origin."""
    score = _KernelScore.apply(log_weights, draws, centres)
    return first_order(score, "The score of a mixture of particles")


def mixture_score(
    log_weights: Float[Tensor, "*batch N"], draws: Float[Tensor, "*batch M X"], components: Law
) -> Float[Tensor, "*batch M"]:
    """Of log Σᵢ wᵢ pᵢ(draw), with respect to everything."""
    if isinstance(components, GaussianLaw) and not components.personal:
        origin, noise = draws[..., :1, :].detach(), components.noise
        white = noise.whiten(draws - origin), noise.whiten(components.mean - origin)
        return kernel_score(log_weights, *white) - gradient_only(noise.log_det()[..., None]) / 2

    def exactly(some: Tensor) -> Tensor:
        return (components.pairwise(some) + log_weights.unsqueeze(-2)).logsumexp(-1)

    blocks = draws.split(block_rows(log_weights), -2)
    return gradient_only(
        torch.cat([checkpoint(exactly, b, use_reentrant=False) for b in blocks], -1)
    )


def reweighted(log_weights: Float[Tensor, "*batch N"], score: Float[Tensor, "*batch N"]) -> Tensor:
    """The same log-weights, with the gradient of the draws' log-probability.

    The weights' sum gets none of it: that part is noise, with an expectation of zero.
    """
    if not score.requires_grad:
        return log_weights
    score = gradient_only(score)
    total = (log_weights.detach() + score).logsumexp(-1, keepdim=True)
    return log_weights + (score - gradient_only(total))
