"""The ensemble transform Kalman filter's analysis."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, apply_gains, precise_gains
from torchda.core import host
from torchda.linalg.basic import add_identity, well_conditioned, widest
from torchda.linalg.newton import inverse_sqrt


def _smaller_product(s: Float[Tensor, "*batch N Y"]) -> Tensor:
    return s @ s.mT if s.shape[-2] <= s.shape[-1] else s.mT @ s


def smaller_gram(s: Float[Tensor, "*batch N Y"]) -> tuple[Tensor, float]:
    """The smaller of I + S Sᵀ and I + SᵀS, and a bound on its spectrum over the whole batch."""
    gram = _smaller_product(s)
    norm = torch.linalg.vector_norm(gram.detach(), dim=(-2, -1))
    return add_identity(gram), 1 + host.spectral_bound(norm)


class Transform:
    """The symmetric square-root analysis, from whitened predictions (Hunt et al., 2007).

    With T = (I + S Sᵀ)^(−1/2), the anomalies A become T A and the mean moves by
    d Sᵀ T² A / √(N−1). With fewer observations than members, the same update is made by gains.
    """

    def __init__(
        self, predicted: Float[Tensor, "*batch N Y"], innovation: Float[Tensor, "*batch 1 Y"]
    ) -> None:
        members, observations = predicted.shape[-2:]
        scale = (members - 1) ** -0.5
        self._predicted, self._innovation, self._s = predicted, innovation, scale * predicted
        gram, bound = smaller_gram(self._s)
        if not well_conditioned(bound, gram.dtype):
            self._s = widest(self._s)
            gram = add_identity(_smaller_product(self._s))
        self._gram, self._t, self._weights = gram, None, None
        if well_conditioned(bound, gram.dtype):
            self._t = inverse_sqrt(gram, bound)
            if members <= observations:
                self._weights = scale * innovation.to(gram) @ self._s.mT @ self._t

    def apply(self, forecast: Centered) -> Centered:
        """The analysis of any variables that the same members carry."""
        if self._weights is None or self._t is None:
            return self._by_gains(forecast, undo=False)
        mean, anomalies = forecast.mean, self._t @ forecast.anomalies.to(self._t)
        return Centered(mean + (self._weights @ anomalies).to(mean), anomalies.to(mean))

    def undo(self, analysis: Centered) -> Centered:
        """The ensemble that `apply` would turn into this one."""
        if self._weights is None or self._t is None:
            return self._by_gains(analysis, undo=True)
        mean, anomalies = analysis.mean, analysis.anomalies.to(self._t)
        shift, anomalies = self._weights @ anomalies, self._gram @ self._t @ anomalies
        return Centered(mean - shift.to(mean), anomalies.to(mean))

    def _by_gains(self, ensemble: Centered, undo: bool) -> Centered:
        s, t, z = self._s, self._t, ensemble.root
        if t is None:
            gain, reduced = precise_gains(s, z, undo)
        else:
            gain = (-t if undo else t @ t) @ (s.mT @ z.to(s))
            reduced = torch.linalg.solve_ex(add_identity(t), gain).result
        return apply_gains(ensemble, self._predicted, self._innovation, gain.to(z), reduced.to(z))
