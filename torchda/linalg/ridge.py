"""Functions of I + SᵀS that stay accurate however large S is.

They never form SᵀS. They factor [S; I] = [Q₁; Q₂] U instead, or the same for Sᵀ if that is
smaller, so that Q₂ = U⁻¹ and Q₁ = S U⁻¹. The stacked matrix always has full rank, which keeps
the gradient of the factorisation finite.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.linalg.basic import add_identity, diagonal, identity, stack_rows, widest
from torchda.linalg.roots import modulus


def _factor(s: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """Q₁, Q₂ and U, and whether they belong to S itself rather than to Sᵀ."""
    tall = s.shape[-2] >= s.shape[-1]
    s = widest(s if tall else s.mT)
    q, upper = torch.linalg.qr(stack_rows(s, identity(s.shape[-1], s)))
    top, bottom = q.split(list(s.shape[-2:]), dim=-2)
    return top, bottom, upper, tall


def ridge_solve(
    s: Float[Tensor, "*batch K M"], rhs: Float[Tensor, "*batch K R"], undo: bool = False
) -> tuple[Float[Tensor, "*batch M R"], Float[Tensor, "*batch M R"]]:
    """C⁻¹ Sᵀ rhs and (C + C^(1/2))⁻¹ Sᵀ rhs, where C = I + SᵀS. With `undo`, both × −C^(1/2)."""
    top, bottom, _, tall = _factor(s)
    left, right = (bottom, top) if tall else (top, bottom)
    projected, inverse_root = right.mT @ widest(rhs), modulus(bottom)
    if undo:
        projected = -torch.linalg.solve_ex(inverse_root, projected).result
    damped = torch.linalg.solve_ex(add_identity(inverse_root), projected).result
    return (left @ projected).to(s.dtype), (left @ damped).to(s.dtype)


def ridge_quadratic(
    s: Float[Tensor, "*batch K M"], row: Float[Tensor, "*batch 1 M"]
) -> tuple[Float[Tensor, "*batch"], Float[Tensor, "*batch"]]:
    """row C⁻¹ rowᵀ and log det C, where C = I + SᵀS."""
    top, bottom, upper, tall = _factor(s)
    row = widest(row)
    if tall:
        residual = row @ bottom
    else:
        projected = row @ top
        residual = torch.cat([row - projected @ top.mT, projected @ bottom.mT], dim=-1)
    log_det = 2 * diagonal(upper).abs().log().sum(-1)
    return residual.square().sum((-2, -1)).to(s.dtype), log_det.to(s.dtype)
