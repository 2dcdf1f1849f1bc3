"""Matrix square roots whose gradients survive tied and zero eigenvalues."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchda.linalg.basic import diagonal, safe_sqrt


class _Modulus(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        # One NaN would make the decomposition raise for the whole batch.
        finite = matrix.isfinite().all(dim=(-2, -1), keepdim=True)
        u, s, vh = torch.linalg.svd(matrix.where(finite, 0), full_matrices=False)
        ctx.save_for_backward(u, s, vh)
        return (vh.mT @ (s.unsqueeze(-1) * vh)).where(finite, torch.nan)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        u, s, vh = ctx.saved_tensors
        # sᵢ / (sᵢ + sⱼ) lies in [0, 1]: no gap between singular values is in the denominator.
        share = (s.unsqueeze(-1) / (s.unsqueeze(-1) + s.unsqueeze(-2))).nan_to_num(0.5)
        return u @ (share * (vh @ (grad + grad.mT) @ vh.mT)) @ vh


def modulus(matrix: Float[Tensor, "*batch K M"]) -> Float[Tensor, "*batch M M"]:
    """(AᵀA)^(1/2) for K ≥ M, without squaring A."""
    return _Modulus.apply(matrix)


def to_correlation(cov: Float[Tensor, "*batch M M"]) -> tuple[Tensor, Tensor]:
    """The unit-free matrix and the standard deviations. A zero variance keeps its zero row."""
    std = safe_sqrt(diagonal(cov))
    divisor = std.masked_fill(std == 0, 1)
    return cov / divisor.unsqueeze(-1) / divisor.unsqueeze(-2), std


def semidefinite_root(cov: Float[Tensor, "*batch M M"]) -> Float[Tensor, "*batch M M"]:
    """A matrix R with RᵀR = cov, also where cov is singular."""
    cov = (cov + cov.mT) / 2
    lower, failed = torch.linalg.cholesky_ex(cov)
    if not failed.any():
        return lower.mT
    correlation, std = to_correlation(cov)
    values, vectors = torch.linalg.eigh(correlation.detach().nan_to_num())
    kept = values > torch.finfo(cov.dtype).eps * cov.shape[-1]
    roots = values.where(kept, 0).sqrt()
    # The change is zero in value. It carries the gradient of the symmetric root, whose divided
    # differences are 1 / (sᵢ + sⱼ).
    change = vectors.mT @ (correlation - correlation.detach()) @ vectors
    sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
    root = torch.diag_embed(roots) + change / sums.masked_fill(sums == 0, torch.inf)
    return root @ vectors.mT * std.unsqueeze(-2)


def relative_pivots(upper: Float[Tensor, "*batch M M"]) -> Float[Tensor, "*batch M"]:
    """The sine of the angle between each column of a triangular factor and those before it."""
    upper = upper.detach()
    lengths = torch.linalg.vector_norm(upper, dim=-2)
    return diagonal(upper).abs() / lengths.masked_fill(lengths == 0, 1)


def compress(root: Float[Tensor, "*batch K M"]) -> Float[Tensor, "*batch rows M"]:
    """A matrix R of at most M rows with RᵀR = rootᵀ root."""
    if root.shape[-2] <= root.shape[-1]:
        return root
    q, upper = torch.linalg.qr(root)
    if root.requires_grad and (relative_pivots(upper) < torch.finfo(root.dtype).eps ** 0.5).any():
        # QR has no derivative at low rank, but RᵀR has, and a frozen Q gives exactly that one.
        return upper.detach() + q.detach().mT @ (root - root.detach())
    return upper
