"""The ensemble transform Kalman filter's analysis."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, apply_gains, precise_gains
from torchda.linalg.basic import add_identity, largest, well_conditioned
from torchda.linalg.chebyshev import round_bound
from torchda.linalg.newton import inverse_sqrt


def smaller_gram(s: Float[Tensor, "*batch N Y"]) -> tuple[Tensor, float]:
    """The smaller of I + S Sᵀ and I + SᵀS, and a bound on its spectrum over the whole batch."""
    gram = s @ s.mT if s.shape[-2] <= s.shape[-1] else s.mT @ s
    norm = torch.linalg.vector_norm(gram.detach(), dim=(-2, -1))
    return add_identity(gram), 1 + round_bound(largest(norm))


def etkf_update(
    forecast: Centered,
    predicted: Float[Tensor, "*batch N Y"],
    innovation: Float[Tensor, "*batch 1 Y"],
) -> Centered:
    """Symmetric square-root analysis, from whitened predicted anomalies (Hunt et al., 2007).

    With T = (I + S Sᵀ)^(−1/2), the anomalies A become T A and the mean moves by
    d Sᵀ T² A / √(N−1). With fewer observations than members, the same update is made by gains.
    """
    members, observations = predicted.shape[-2:]
    scale = (members - 1) ** -0.5
    s = scale * predicted
    gram, bound = smaller_gram(s)
    if not well_conditioned(bound, s.dtype):
        return apply_gains(forecast, predicted, innovation, *precise_gains(s, forecast.root))
    transform = inverse_sqrt(gram, bound)
    if members <= observations:
        anomalies = transform @ forecast.anomalies
        weights = scale * innovation @ s.mT @ transform
        return Centered(forecast.mean + weights @ anomalies, anomalies)
    gain = transform @ transform @ (s.mT @ forecast.root)
    reduced_gain = torch.linalg.solve_ex(add_identity(transform), gain).result
    return apply_gains(forecast, predicted, innovation, gain, reduced_gain)
