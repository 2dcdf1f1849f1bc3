"""Lorenz's chaotic models."""

from typing import Any

import torch
from torch import Tensor

from torchda.core.geometry import Euclidean
from torchda.core.values import Value, require_count, require_positive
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
        # Uncompiled, a roll's gradient is cheaper than a slice's. Compiled, it is not vectorised.
        if x.requires_grad and not torch.compiler.is_compiling():
            return (forcing - x).addcmul_(x.roll(-1, 0).sub_(x.roll(2, 0)), x.roll(1, 0))
        ring = torch.cat([x[-2:], x, x[:1]])
        return (forcing - x).addcmul_(ring[3:] - ring[:-3], ring[1:-2])

    def _geometry(self, observed: Tensor | slice) -> Euclidean:
        places = torch.arange(self.dim, device=getattr(observed, "device", "cpu"))
        return Euclidean(places, places[observed], period=self.dim)


class TwoScaleLorenz96(Componentwise):
    """A ring of `slow` variables U, each coupled to `fast` variables V of a second ring.

        U̇ₖ = (Uₖ₊₁ − Uₖ₋₂) Uₖ₋₁ − Uₖ + F − (hc/b) ΣV
        V̇ⱼ = cb Vⱼ₊₁ (Vⱼ₋₁ − Vⱼ₊₂) − c Vⱼ + (hc/b) Uₖ

    h is the `coupling`, b the `amplitude_ratio` and c the `time_ratio`, by default as in Wilks
    (2005). The state is all of U, then all of V. For localization Uₖ is at k, and its V are spread
    over k ± ½. One call is `steps` RK4 steps of `dt`; with `steps=None` it follows the times of
    the rows.
    """

    def __init__(
        self,
        slow: int = 8,
        fast: int = 32,
        forcing: Value = 20.0,
        coupling: Value = 1.0,
        amplitude_ratio: Value = 10.0,
        time_ratio: Value = 10.0,
        dt: Value = 0.005,
        steps: int | None = 1,
    ) -> None:
        super().__init__(dt, steps)
        self.slow, self.fast = require_count("slow", slow, 4), require_count("fast", fast, 1)
        self.dim = self.slow * (1 + self.fast)
        ratios = {"amplitude_ratio": amplitude_ratio, "time_ratio": time_ratio}
        self._keep(1, forcing=forcing, coupling=coupling, **ratios)
        for name, ratio in ratios.items():
            require_positive(name, ratio)

    def _tendency(self, state: Tensor, *coefficients: Any) -> Tensor:
        forcing, h, b, c = coefficients
        u, v = state[: self.slow], state[self.slow :]
        sectors, exchange = v.unflatten(0, (self.slow, self.fast)), h * c / b
        ring = torch.cat([u[-2:], u, u[:1]])
        du = (forcing - u).addcmul_(ring[3:] - ring[:-3], ring[1:-2]) - exchange * sectors.sum(1)
        ring = torch.cat([v[-1:], v, v[:2]])
        dv = (exchange * u).unsqueeze(1).addcmul(sectors, -c).flatten(0, 1)
        return torch.cat([du, dv.addcmul_((ring[:-3] - ring[3:]).mul_(c * b), ring[2:-1])])

    def _geometry(self, observed: Tensor | slice) -> Euclidean:
        index = torch.arange(self.slow * self.fast, device=getattr(observed, "device", "cpu"))
        places = torch.cat([index[: self.slow], (index + 0.5) / self.fast - 0.5])
        return Euclidean(places, places[observed], period=self.slow)
