"""Stochastic volatility: observations that tell of the state only through their variance."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.distributions import Normal

from torchda.core.distributions import Gaussian
from torchda.core.system import StateSpaceModel
from torchda.core.values import (
    Value,
    broadcast_batches,
    cast,
    current,
    require,
    require_components,
    require_count,
    require_non_negative,
    store,
)


class StochasticVolatility(StateSpaceModel):
    """x′ = μ + φ (x − μ) + σ ε, and y ~ N(0, exp x), in `dim` independent components.

    This is a whole system, whose prior is the stationary N(μ, σ² / (1 − φ²)). The mean of y does
    not depend on x, so it takes a particle method to learn anything from it.

    Args:
        mu, phi, sigma: Scalars, (*batch, dim) or (*batch, 1), with |φ| < 1. To learn them, use
            `learned.Bounded(phi, -1, 1)` and `learned.Positive(sigma)`.
        dim: The number of components. By default the parameters have it.
    """

    dynamics: "Autoregression"

    def __init__(
        self, mu: Value = -1.0, phi: Value = 0.95, sigma: Value = 0.25, dim: int | None = None
    ) -> None:
        # The dynamics own the parameters, and the other parts read them from there at each use.
        dynamics: Any = Autoregression(mu, phi, sigma, dim)
        prior = Gaussian(dynamics.stationary_mean, std=dynamics.stationary_std)
        super().__init__(dynamics, _returns, prior, None, Gaussian(std=dynamics.noise_std))

    @property
    def mu(self) -> Value:
        return self.dynamics.mu

    @property
    def phi(self) -> Value:
        return self.dynamics.phi

    @property
    def sigma(self) -> Value:
        return self.dynamics.sigma

    @property
    def dim(self) -> int:
        return self.dynamics.dim


class Autoregression(nn.Module):
    """x ↦ μ + φ (x − μ), and the distribution that noise of spread σ leaves unchanged."""

    mu: Value
    phi: Value
    sigma: Value

    def __init__(self, mu: Value, phi: Value, sigma: Value, dim: int | None) -> None:
        super().__init__()
        values = {}
        for name, value in {"mu": mu, "phi": phi, "sigma": sigma}.items():
            store(self, name, value)
            values[name] = torch.atleast_1d(current(value, name))
        widest = max(value.shape[-1] for value in values.values())
        self.dim = require_count("dim", widest if dim is None else dim, 1)
        for name, value in values.items():
            require_components(name, value, self.dim)
        broadcast_batches({name: value.shape[:-1] for name, value in values.items()})
        require("mu", values["mu"].isfinite(), values["mu"], "finite")
        require_non_negative("sigma", values["sigma"])
        self.stationary_std()

    def forward(self, x: Float[Tensor, "... X"]) -> Float[Tensor, "... X"]:
        mu = cast(self.mu, x)
        return mu + cast(self.phi, x) * (x - mu)

    def noise_std(self) -> Tensor:
        return current(self.sigma)

    def stationary_mean(self) -> Tensor:
        return current(self.mu)

    def stationary_std(self) -> Tensor:
        phi = current(self.phi)
        require("phi", phi.abs() < 1, phi, "strictly between -1 and 1, for a stationary prior")
        return current(self.sigma) / ((1 - phi) * (1 + phi)).sqrt()


def _returns(x: Float[Tensor, "... X"]) -> Normal:
    return Normal(torch.zeros_like(x), (x / 2).exp())
