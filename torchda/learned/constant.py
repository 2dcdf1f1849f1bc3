"""Learned numbers."""

import math

import torch
from torch import Tensor, nn

from torchda.core.values import Value, require, require_positive, require_within, to_tensor


class Positive(nn.Module):
    """A positive constant, learned through its logarithm. It goes wherever a number goes.

    `inflation=Positive(1.04)` learns an inflation, and `GaspariCohn(Positive(7.0))` a width. An
    optimiser's step changes it by a ratio, whatever its units.
    """

    def __init__(self, value: Value) -> None:
        super().__init__()
        start = to_tensor("value", value).detach()
        require_positive("Positive's value", start)
        dtype = start.dtype if isinstance(value, Tensor) and start.is_floating_point() else None
        self.log_value = nn.Parameter(start.log().to(dtype or torch.get_default_dtype()))

    @property
    def value(self) -> Tensor:
        return self().detach()

    def forward(self) -> Tensor:
        return self.log_value.exp()


class Bounded(nn.Module):
    """A constant that is learned strictly between two limits. It goes wherever a number goes.

    `Bounded(0.9, -1, 1)` learns a stable autoregression's coefficient. The weight is the logit of
    the place between the limits; with one limit, the logarithm of the distance from it; and with
    none, the value itself.
    """

    def __init__(
        self, value: Value, lower: float | None = None, upper: float | None = None
    ) -> None:
        super().__init__()
        self.lower, self.upper = (
            None if limit is None else require_within(f"Bounded's {name}", limit, "(-inf, inf)")
            for name, limit in {"lower": lower, "upper": upper}.items()
        )
        start = to_tensor("value", value).detach()
        dtype = start.dtype if isinstance(value, Tensor) and start.is_floating_point() else None
        low, high = self._limits()
        inside = (start > low) & (start < high)
        require("Bounded's value", inside, start, f"strictly between {low:g} and {high:g}")
        self.weight = nn.Parameter(self._free(start).to(dtype or torch.get_default_dtype()))

    @property
    def value(self) -> Tensor:
        return self().detach()

    def forward(self) -> Tensor:
        low, high = map(self.weight.new_tensor, self._limits())
        # Rounding would put a large weight on the limit itself, where a model may be singular.
        return self._bound(self.weight).clamp(low.nextafter(high), high.nextafter(low))

    def _limits(self) -> tuple[float, float]:
        low, high = self.lower, self.upper
        return -math.inf if low is None else low, math.inf if high is None else high

    def _free(self, x: Tensor) -> Tensor:
        if self.lower is None:
            return x.clone() if self.upper is None else -(self.upper - x).log()
        return (x - self.lower).log() - (0 if self.upper is None else (self.upper - x).log())

    def _bound(self, weight: Tensor) -> Tensor:
        if self.lower is None:
            return weight if self.upper is None else self.upper - (-weight).exp()
        if self.upper is None:
            return self.lower + weight.exp()
        return self.lower * (-weight).sigmoid() + self.upper * weight.sigmoid()
