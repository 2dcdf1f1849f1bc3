"""Lorenz's two chaotic models."""

from typing import Any

import torch
from torch import Tensor

from torchda.core.geometry import Euclidean
from torchda.core.values import Value, require_count
from torchda.models.componentwise import Componentwise


class Lorenz63(Componentwise):
    """ẋ = σ (y − x), ẏ = x (ρ − z) − y, ż = x y − β z (Lorenz, 1963).

    One call is `steps` RK4 steps of `dt`; with `steps=None` it follows the times of the rows.
    """

    dim = 3

    def __init__(
        self,
        dt: Value = 0.01,
        steps: int | None = 1,
        *,
        sigma: Value = 10.0,
        rho: Value = 28.0,
        beta: Value = 8 / 3,
    ) -> None:
        super().__init__(dt, steps)
        self._keep(1, sigma=sigma, rho=rho, beta=beta)

    def _tendency(self, state: Tensor, *coefficients: Any) -> Tensor:
        sigma, rho, beta = coefficients
        x, y, z = state.split(1)
        return torch.cat([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


class Lorenz96(Componentwise):
    """ẋᵢ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F on a ring of `dim` variables (Lorenz, 1996).

    One call is `steps` RK4 steps of `dt`; with `steps=None` it follows the times of the rows.
    """

    forcing: Value

    def __init__(
        self, dim: int = 40, forcing: Value = 8.0, dt: Value = 0.05, steps: int | None = 1
    ) -> None:
        super().__init__(dt, steps)
        self.dim = require_count("dim", dim, 4)
        self._keep(self.dim, forcing=forcing)

    def _tendency(self, x: Tensor, *coefficients: Any) -> Tensor:
        (forcing,) = coefficients
        if x.requires_grad:  # a roll's gradient is cheaper than a slice's
            return (forcing - x).addcmul_(x.roll(-1, 0).sub_(x.roll(2, 0)), x.roll(1, 0))
        ring = torch.cat([x[-2:], x, x[:1]])
        return (forcing - x).addcmul_(ring[3:] - ring[:-3], ring[1:-2])

    def _geometry(self, observed: Tensor | slice) -> Euclidean:
        places = torch.arange(self.dim, device=getattr(observed, "device", "cpu"))
        return Euclidean(places, places[observed], period=self.dim)
