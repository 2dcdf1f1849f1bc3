"""Dynamics from a right-hand side, by the classical Runge-Kutta method."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.core import host
from torchda.core.calling import Call
from torchda.core.values import (
    Value,
    cast,
    current,
    require_components,
    require_count,
    require_floating,
    require_positive,
    store,
)
from torchda.linalg.basic import widest

Step = float | Tensor


def _shift(x: Tensor, slope: Tensor, step: Step) -> Tensor:
    return x.addcmul(slope, step) if isinstance(step, Tensor) else x.add(slope, alpha=step)


def runge_kutta(
    tendency: Callable[[Tensor, Step], Tensor], x: Tensor, step: Step, steps: int, t: Step = 0.0
) -> Tensor:
    """Take `steps` fourth-order steps of dx/dt = tendency(x, t), starting at time `t`."""
    for _ in range(steps):
        k1 = tendency(x, t)
        k2 = tendency(_shift(x, k1, step / 2), t + step / 2)
        k3 = tendency(_shift(x, k2, step / 2), t + step / 2)
        k4 = tendency(_shift(x, k3, step), t + step)
        x, t = _shift(x, (k1 + k4).add_(k2, alpha=2).add_(k3, alpha=2), step / 6), t + step
    return x


def require_state(model: nn.Module, x: Tensor) -> None:
    require_floating(model, x)
    if x.shape[-1:] != (model.dim,):
        raise ValueError(
            f"{type(model).__name__} has {model.dim} components: expected a state of shape "
            f"(…, {model.dim}); got {tuple(x.shape)}."
        )


class Integrated(nn.Module):
    """Dynamics that take `steps` steps of `dt` in each call.

    With `steps=None` a call covers the time since the last row instead, in equal steps of at most
    `dt`.
    """

    dt: Value

    def __init__(self, dt: Value, steps: int | None) -> None:
        super().__init__()
        store(self, "dt", dt)
        require_positive("dt", self.dt)
        require_components("dt", current(self.dt), 1)
        self.steps = None if steps is None else require_count("steps", steps, 1)

    @property
    def _interval(self) -> np.ndarray:
        """Each experiment's time between rows, (*batch), where a run is given no times."""
        dt = np.array(current(self.dt).tolist())
        return dt.reshape(dt.shape[:-1]) * (self.steps or 1)

    @property
    def _ignores_times(self) -> bool:
        return self.steps is not None

    def _schedule(self, x: Tensor, elapsed: Step | None) -> tuple[Step, int]:
        """The size and the number of this call's steps."""
        if self.steps is not None or elapsed is None:
            return self.dt if isinstance(self.dt, float) else cast(self.dt, x), self.steps or 1
        # The allowance keeps a rounding error in the times from adding a step.
        longest = widest(current(elapsed).detach().max())
        ratio = longest / cast(self.dt, longest).detach().min()
        steps = max(1, host.count((ratio * (1 - 1e-4)).ceil()))
        return elapsed / steps, steps


class ODE(Integrated):
    """Turn a right-hand side into dynamics.

    Args:
        rhs: A module or function from (…, X) to dx/dt. If it names `t` it is given the time of
            each stage, and if it names `u` the row's inputs, which hold over the whole call.
        dt: The step of the integrator.
        steps: The steps in one call, or None to follow the times of the rows.
    """

    def __init__(self, rhs: Callable[..., Tensor], dt: Value, steps: int | None = 1) -> None:
        super().__init__(dt, steps)
        if not callable(rhs):
            raise ValueError(f"rhs must be a module or a function; got {type(rhs).__name__}.")
        self.rhs = rhs

    def forward(
        self,
        x: Float[Tensor, "... X"],
        t: Step | None = None,
        dt: Step | None = None,
        u: Tensor | None = None,
    ) -> Float[Tensor, "... X"]:
        """Integrate up to the time `t`, or from time 0 if there is none."""
        require_floating(self, x)
        rhs = Call("rhs", self.rhs, ("t", "u"))
        if rhs.needs("u") and u is None:
            raise ValueError("rhs names `u`, but no inputs are given. Pass inputs=.")
        step, steps = self._schedule(x, dt)
        start: Step = 0.0
        if "t" in rhs.names:
            start = x.new_zeros(()) if t is None else cast(t, x) - steps * step

        def tendency(x: Tensor, t: Step) -> Tensor:
            slope = rhs(x, t=t, u=u)
            if not isinstance(slope, torch.Tensor) or slope.shape[-1:] != x.shape[-1:]:
                found = tuple(slope.shape) if isinstance(slope, Tensor) else type(slope).__name__
                raise ValueError(f"rhs must return a tensor (…, {x.shape[-1]}); got {found}.")
            return slope

        return runge_kutta(tendency, x, step, steps, start)
