"""Zeros with the gradient of a mixture's log-density.

That gradient takes every pair of a draw and a component. The pairs are formed in the backward pass
and a block at a time, so the forward pass costs nothing and no N × N tensor is kept.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchda.core.laws import Law
from torchda.linalg.basic import block_rows


class _WeightScore(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_weights: Tensor, draws: Tensor, components: Law) -> Tensor:
        ctx.save_for_backward(log_weights, draws)
        ctx.components = components
        return torch.zeros_like(draws[..., 0])

    @staticmethod
    @once_differentiable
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
    return _WeightScore.apply(log_weights, draws.detach(), components)


class _KernelScore(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_weights: Tensor, draws: Tensor, centres: Tensor) -> Tensor:
        ctx.save_for_backward(log_weights, draws, centres)
        return torch.zeros_like(draws[..., 0])

    @staticmethod
    @once_differentiable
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
    return _KernelScore.apply(log_weights, draws, centres)
