"""The flow of particles along prior × likelihood^λ, from λ = 0 to 1."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, center
from torchda.core.random import standard_normal
from torchda.linalg.basic import add_identity, widest

# For each particle: y less its prediction, and the observation's Jacobian there, both whitened.
Linearise = Callable[[Tensor], tuple[Float[Tensor, "*batch N Y"], Float[Tensor, "*batch N Y X"]]]


def flow(
    prior: Centered, linearise: Linearise, steps: int, generator: torch.Generator
) -> Float[Tensor, "*batch N X"]:
    """The stochastic flow of Daum, Huang & Noushin (2018), with H taken at each particle.

    dx = P Hᵀ (I + λ H P Hᵀ)⁻¹ ((y − h(x)) dλ + dW), where P is the prior's covariance. With λ at
    each step's end, the steps are exact for a linear h. They grow geometrically, so that each
    narrows the cloud by the same factor.
    """
    x, root = prior.members, widest(prior.root)
    before = root.new_zeros(())
    cov = root.mT @ root if root.shape[-1] < root.shape[-2] else None
    for step in range(1, steps + 1):
        residual, jacobian = linearise(x)
        rows = widest(jacobian).flatten(-3, -2)
        cross = (rows @ root.mT @ root if cov is None else rows @ cov).view_as(jacobian)
        if step == 1:
            stiffness = 1 + (cross * jacobian).sum((-2, -1)).mean(-1)[..., None, None]
        after = ((1 + stiffness) ** (step / steps) - 1) / stiffness
        noise = center(standard_normal(residual.shape, generator, residual)).anomalies
        push = residual * (after - before) + noise * (after - before).sqrt()
        tempered = add_identity(after.unsqueeze(-1) * cross @ widest(jacobian).mT)
        weights = torch.linalg.solve_ex(tempered, push.unsqueeze(-1)).result
        x, before = x + (weights * cross).sum(-2).to(x.dtype), after
    return x
