"""The base of the built-in differential equations."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.values import Value, cast, current, require_components, store
from torchda.linalg.basic import by_rows
from torchda.models.ode import Integrated, Step, require_state, runge_kutta


class Componentwise(Integrated):
    """Integration with the components on the first axis, where each one is contiguous."""

    dim: int
    _coefficients: tuple[str, ...]

    def _keep(self, size: int, **coefficients: Value) -> None:
        """Store what `_tendency` is given, in this order. Each has 1 or `size` components."""
        self._coefficients = tuple(coefficients)
        for name, value in coefficients.items():
            store(self, name, value)
            require_components(name, current(getattr(self, name)), size)

    def _tendency(self, x: Float[Tensor, "X ..."], *coefficients: Any) -> Float[Tensor, "X ..."]:
        raise NotImplementedError

    def forward(self, x: Float[Tensor, "... X"], dt: Step | None = None) -> Float[Tensor, "... X"]:
        require_state(self, x)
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
        x = by_rows(x.movedim(-1, 0))
        x = runge_kutta(lambda x, t: self._tendency(x, *coefficients), x, step, steps)
        return by_rows(x).movedim(0, -1)
