"""The flow of particles along prior × likelihood^λ, from λ = 0 to 1 (Daum & Huang, 2010)."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import Centered
from torchda.linalg.basic import add_identity, largest, widest
from torchda.linalg.newton import inverse_sqrt

# For each particle: y less its prediction, and the observation's Jacobian there, both whitened.
Linearise = Callable[[Tensor], tuple[Float[Tensor, "*batch N Y"], Float[Tensor, "*batch N Y X"]]]


def flow(prior: Centered, linearise: Linearise, steps: int) -> Float[Tensor, "*batch N X"]:
    """The localized exact flow (Ding & Coates, 2012), in which each particle has its own H.

    The steps in λ grow geometrically, so that each narrows the cloud by the same factor.
    """
    x, root = prior.members, widest(prior.root)
    cov = root.mT @ root if root.shape[-1] < root.shape[-2] else None
    before = stiffness = None
    for step in range(1, steps + 1):
        residual, jacobian = (widest(part) for part in linearise(x))
        rows = jacobian.flatten(-3, -2)
        cross = (rows @ root.mT @ root if cov is None else rows @ cov).view_as(jacobian)
        if before is None or stiffness is None:
            stiffness = 1 + (cross * jacobian).sum((-2, -1)).mean(-1)[..., None, None, None]
            before = torch.zeros_like(stiffness)
        after = ((1 + stiffness) ** (step / steps) - 1) / stiffness
        linear = (jacobian @ widest(x - prior.mean).unsqueeze(-1)).mT
        weights = _weights(cross @ jacobian.mT, residual.unsqueeze(-2), linear, before, after)
        x, before = x + (weights @ cross).squeeze(-2).to(x.dtype), after
    return x


def _weights(
    g: Float[Tensor, "*batch Y Y"],
    residual: Float[Tensor, "*batch 1 Y"],
    linear: Float[Tensor, "*batch 1 Y"],
    before: Tensor,
    after: Tensor,
) -> Float[Tensor, "*batch 1 Y"]:
    """The step is these weights times H P. It solves the flow exactly for a fixed H.

    With G = H P Hᵀ and M = I + λG, the tempered posterior's mean moves by Δλ M₁⁻¹ e, where
    e = M₀⁻¹ (residual + H (x − m)). A particle's distance from that mean, which is observed as
    e − residual, shrinks by W = (M₀⁻¹M₁)^(−1/2). And W − I = −Δλ G M₁⁻¹ (I + W)⁻¹.
    """
    m0, m1 = add_identity(before * g), add_identity(after * g)
    inverse = torch.linalg.inv_ex(m0).inverse
    e, ratio = (residual + linear) @ inverse, inverse @ m1
    shrink = inverse_sqrt(ratio, largest(ratio.abs().sum(-1).nan_to_num(posinf=0)))
    pull = e - torch.linalg.solve_ex(add_identity(shrink), e - residual, left=False).result
    return (after - before) * torch.linalg.solve_ex(m1, pull, left=False).result
