"""Bounded parameters, updated on an unbounded scale."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.values import broadcast_batches, current, require, require_components


class Bounds:
    """z = log(x − lower) − log(upper − x), without the terms of the bounds that are infinite."""

    def __init__(self, lower: Any, upper: Any, dim: int, like: Tensor) -> None:
        low = current(-math.inf if lower is None else lower, "lower").to(like, copy=True)
        high = current(math.inf if upper is None else upper, "upper").to(like, copy=True)
        require_components("lower", low, dim)
        require_components("upper", high, dim)
        self.batch = broadcast_batches({"lower": low.shape[:-1], "upper": high.shape[:-1]})
        self.lower, self.upper = torch.atleast_1d(low, high)
        low, high = torch.broadcast_tensors(self.lower.unsqueeze(-2), self.upper.unsqueeze(-2))
        require("lower", low < high, low, "less than upper")
        self._inside = low.detach().nextafter(high.detach()), high.detach().nextafter(low.detach())
        self._floored, self._capped = low.isfinite(), high.isfinite()
        self._low, self._high = low.where(self._floored, 0), high.where(self._capped, 0)

    def unbound(self, x: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N X"]:
        above, below = self._room(x)
        if (outside := (above <= 0) | (below <= 0)).any():
            *_, member, parameter = index = outside.nonzero()[0].tolist()
            raise ValueError(
                f"Member {member} has {x.expand_as(outside)[tuple(index)].item():g} as parameter "
                f"{parameter}, which is not strictly between lower and upper. Draw the prior "
                "within the bounds."
            )
        z = torch.where(self._floored | self._capped, above.log() - below.log(), x)
        _require_resolved(x.detach(), self.bound(z).detach())
        return z

    def bound(self, z: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N X"]:
        low, high, floored, capped = self._low, self._high, self._floored, self._capped
        # An exponential that overflowed, even unused, would put NaN into the gradient.
        exponent = z.where(floored, -z).where(floored ^ capped, 0)
        room = exponent.clamp(max=math.log(torch.finfo(z.dtype).max) - 1).exp()
        one_sided = torch.where(floored, low + room, high - room)
        x = torch.where(floored & capped, low * (-z).sigmoid() + high * z.sigmoid(), one_sided)
        return x.where(floored | capped, z).clamp(*self._inside)

    def slope(self, z: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N X"]:
        """dx/dz."""
        above, below = self._room(self.bound(z))
        return above / (self._high - self._low).where(self._floored & self._capped, 1) * below

    def _room(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (x - self._low).where(self._floored, 1), (self._high - x).where(self._capped, 1)


def _require_resolved(x: Float[Tensor, "*batch N X"], returned: Tensor) -> None:
    """Far from its bounds, a parameter is lost in the rounding of its distance from them."""
    std = x.std(-2, keepdim=True)
    allowed = 0.01 * std + 64 * torch.finfo(x.dtype).eps * x.abs()
    if (blurred := ((returned - x).abs() > allowed) & (allowed > 0)).any():
        raise ValueError(
            f"The bounds of parameter {int(blurred.nonzero()[0, -1])} are so far from its members "
            f"that {x.dtype} cannot tell them apart. Use inf for no bound, or nearer bounds."
        )
