"""Predators and epidemics.

Any rate is accepted, even a negative one: a calibration gives each member its own, as (N, 1), and
one wild member must not stop the others.
"""

from typing import Any

import torch
from torch import Tensor

from torchda.core.values import Value
from torchda.models.componentwise import Componentwise


class LotkaVolterra(Componentwise):
    """u̇ = (α − β v) u, v̇ = (δ u − γ) v, on the state (prey u, predators v).

    The default rates are per year, for thousands of hares and lynxes (Carpenter, 2018). One call
    is `steps` RK4 steps of `dt`; with `steps=None` it follows the times of the rows.
    """

    dim = 2

    def __init__(
        self,
        dt: Value = 0.05,
        steps: int | None = 1,
        *,
        alpha: Value = 0.55,
        beta: Value = 0.028,
        gamma: Value = 0.8,
        delta: Value = 0.024,
    ) -> None:
        super().__init__(dt, steps)
        self._keep(1, alpha=alpha, beta=beta, gamma=gamma, delta=delta)

    def _tendency(self, state: Tensor, *coefficients: Any) -> Tensor:
        alpha, beta, gamma, delta = coefficients
        u, v = state.split(1)
        return torch.cat([(alpha - beta * v) * u, (delta * u - gamma) * v])


class SIR(Componentwise):
    """Ṡ = −β S I / P, İ = β S I / P − γ I, Ṙ = γ I, with the population P = S + I + R.

    The state (S, I, R) may be in counts or in fractions. One call is `steps` RK4 steps of `dt`;
    with `steps=None` it follows the times of the rows.
    """

    dim = 3

    def __init__(
        self, dt: Value = 0.1, steps: int | None = 1, *, beta: Value = 0.3, gamma: Value = 0.1
    ) -> None:
        super().__init__(dt, steps)
        self._keep(1, beta=beta, gamma=gamma)

    def _tendency(self, state: Tensor, *coefficients: Any) -> Tensor:
        beta, gamma = coefficients
        s, i, r = state.split(1)
        infections, recoveries = beta * i * (s / (s + i + r)), gamma * i
        return torch.cat([-infections, infections - recoveries, recoveries])
