"""How far a taper reaches, which decides whether every pair must be weighed."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchda.core.values import current, require

# Grid points often lie exactly on a taper's edge, where rounding must not decide their weight.
EDGE = 1e-5
# A weight for every pair takes about this many bytes while it is made.
PAIR_BYTES, MANY_PAIRS, TOO_MANY_PAIRS = 48, 2**26, 2**32


def reach_of(localization: Any, name: str = "support") -> float | None:
    """A distance safely beyond the "support" or "vertical_support" that a taper states, if any."""
    stated = getattr(localization, name, None)
    if stated is None and (stated := beside_forward(localization, f"_{name}")) is None:
        return None
    values = current(stated, f"localization.{name}")
    require(f"localization.{name}", values > 0, values, "positive")
    support = (1 + 2 * EDGE) * float(values.detach().max().item())
    return support if math.isfinite(support) else None


def require_zero_beyond(
    weights: Tensor, offset: Tensor, rise: Tensor | None, support: float, vertical: float | None
) -> None:
    """The search leaves out what lies beyond a taper's support, so that must have no weight."""
    checks = [("support", support, torch.linalg.vector_norm(offset.detach(), dim=-1))]
    if rise is not None and vertical is not None:
        checks.append(("vertical_support", vertical, rise.detach().abs()))
    for name, reach, distance in checks:
        if (farthest := distance.to(weights.device).where(weights > 0, 0).max().item()) > reach:
            raise ValueError(
                f"The localization's {name} is {reach:.4g}, but it has a weight at a distance of "
                f"{farthest:g}. Give the distance from which it is zero."
            )


def beside_forward(module: Any, name: str) -> Any:
    """An attribute, unless a subclass has replaced the `forward` that it was written for."""
    for cls in type(module).__mro__:
        if name in vars(cls):
            return getattr(module, name)
        if "forward" in vars(cls):
            break
    return None


def allow_all_pairs(rows: int, columns: int, cause: str | None = None) -> None:
    """Speak up before a table of weights takes the machine's memory."""
    if rows * columns < MANY_PAIRS:
        return
    cause = cause or (
        "Only the LETKF works by tiles, and only with a taper over distance that is built in or "
        "has an attribute `support`: the distance from which it is zero."
    )
    message = (
        f"This analysis holds a weight for each of {rows} × {columns} pairs, which takes about "
        f"{PAIR_BYTES * rows * columns / 2**30:.3g} GiB. {cause}"
    )
    if rows * columns >= TOO_MANY_PAIRS:
        raise ValueError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=2)
