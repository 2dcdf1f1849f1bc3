"""Lorenz's two chaotic models."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.geometry import Euclidean
from torchda.core.values import Value, cast, current, require_components, require_count, store
from torchda.models.ode import Integrated, Step, runge_kutta


class _Lorenz(Integrated):
    """Integration with the components on the first axis, where each one is contiguous."""

    dim: int
    _coefficients: tuple[str, ...]

    def _tendency(self, x: Float[Tensor, "X ..."], *coefficients: Any) -> Float[Tensor, "X ..."]:
        raise NotImplementedError

    def forward(self, x: Float[Tensor, "... X"], dt: Step | None = None) -> Float[Tensor, "... X"]:
        if x.shape[-1:] != (self.dim,):
            raise ValueError(
                f"{type(self).__name__} has {self.dim} components: expected a state of shape "
                f"(…, {self.dim}); got {tuple(x.shape)}."
            )
        step, steps = self._schedule(x, dt)
        stored = [step, *(getattr(self, name) for name in self._coefficients)]
        values: list[Any] = [v if isinstance(v, float) else cast(v, x) for v in stored]
        if tensors := [v for v in values if isinstance(v, Tensor)]:
            x = torch.broadcast_tensors(x, *tensors)[0]
        step, *coefficients = (
            v if isinstance(v, float) else v[(None,) * (x.ndim - v.ndim)].movedim(-1, 0)
            for v in values
        )
        # A Python number would be made into a tensor again at every stage.
        coefficients = [x.new_full((), c) if isinstance(c, float) else c for c in coefficients]
        x = x.movedim(-1, 0).contiguous()
        x = runge_kutta(lambda x, t: self._tendency(x, *coefficients), x, step, steps)
        return x.movedim(0, -1)


class Lorenz63(_Lorenz):
    """ẋ = σ (y − x), ẏ = x (ρ − z) − y, ż = x y − β z (Lorenz, 1963).

    One call is `steps` RK4 steps of `dt`; with `steps=None` it follows the times of the rows.
    """

    dim = 3
    _coefficients = ("sigma", "rho", "beta")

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
        for name, value in zip(self._coefficients, (sigma, rho, beta), strict=True):
            store(self, name, value)
            require_components(name, current(getattr(self, name)), 1)

    def _tendency(self, state: Tensor, *coefficients: Any) -> Tensor:
        sigma, rho, beta = coefficients
        x, y, z = state.split(1)
        return torch.cat([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


class Lorenz96(_Lorenz):
    """ẋᵢ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F on a ring of `dim` variables (Lorenz, 1996).

    One call is `steps` RK4 steps of `dt`; with `steps=None` it follows the times of the rows.
    """

    _coefficients = ("forcing",)
    forcing: Value

    def __init__(
        self, dim: int = 40, forcing: Value = 8.0, dt: Value = 0.05, steps: int | None = 1
    ) -> None:
        super().__init__(dt, steps)
        self.dim = require_count("dim", dim, 4)
        store(self, "forcing", forcing)
        require_components("forcing", current(self.forcing), self.dim)

    def _tendency(self, x: Tensor, *coefficients: Any) -> Tensor:
        (forcing,) = coefficients
        return (forcing - x).addcmul_(x.roll(-1, 0).sub_(x.roll(2, 0)), x.roll(1, 0))

    def _geometry(self, observed: Tensor | slice) -> Euclidean:
        places = torch.arange(self.dim, device=getattr(observed, "device", "cpu"))
        return Euclidean(places, places[observed], period=self.dim)
