"""The perturbed-observation analysis. Each function returns the members' increments."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import precise_gains
from torchda.analysis.etkf import smaller_gram
from torchda.linalg.basic import well_conditioned, widest
from torchda.linalg.newton import inverse
from torchda.linalg.roots import to_correlation


def whitened_increments(
    z: Float[Tensor, "*batch N X"],
    s: Float[Tensor, "*batch N Y"],
    innovations: Float[Tensor, "*batch N Y"],
) -> Float[Tensor, "*batch N X"]:
    """D (I + SᵀS)⁻¹ SᵀZ for whitened innovations D (Burgers, van Leeuwen & Evensen, 1998).

    It equals D Sᵀ (I + S Sᵀ)⁻¹ Z, and the smaller of the two systems is solved.
    """
    gram, bound = smaller_gram(s)
    if not well_conditioned(bound, s.dtype):
        return innovations @ precise_gains(s, z)[0]
    if s.shape[-2] <= s.shape[-1]:
        return innovations @ s.mT @ inverse(gram, bound) @ z
    return innovations @ (inverse(gram, bound) @ (s.mT @ z))


def covariance_increments(
    z: Float[Tensor, "*batch N X"],
    predicted_root: Float[Tensor, "*batch N Y"],
    innovations: Float[Tensor, "*batch N Y"],
    added: Float[Tensor, "*batch Y Y"],
    tapers: tuple[Float[Tensor, "*batch Y X"], Float[Tensor, "*batch Y Y"]] | None,
    singular_noise: bool = False,
) -> Float[Tensor, "*batch N X"]:
    """D (ρ ∘ P_yy + added)⁻¹ (ρ ∘ P_yx), with Schur products (Houtekamer & Mitchell, 2001)."""
    # In float32, a precise observation's noise would be lost beside P_yy.
    root = widest(predicted_root)
    cross, cov = root.mT @ widest(z), root.mT @ root
    if tapers is not None:
        cross, cov = tapers[0] * cross, tapers[1] * cov
    # A step or learned taper need not keep the matrix definite, so this is no Cholesky solve.
    correlation, std = to_correlation(cov + added)
    if singular_noise:
        _require_full_rank(correlation.detach())
    std = std.unsqueeze(-1)
    weights = torch.linalg.solve_ex(correlation, widest(innovations).mT / std).result / std
    return (weights.mT @ cross).to(z.dtype)


def _require_full_rank(correlation: Float[Tensor, "*batch Y Y"]) -> None:
    # A matrix that is not finite belongs to a diverging experiment, which is reported as such.
    finite = correlation[correlation.isfinite().all(dim=(-2, -1))]
    if (torch.linalg.matrix_rank(finite, hermitian=True) < correlation.shape[-1]).any():
        raise ValueError(
            "The innovation covariance is singular: an observation has no noise, and its value is "
            "already known exactly from the forecast or from the other observations. Remove it, "
            "or give it a positive variance."
        )
