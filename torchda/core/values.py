"""Numbers that users may give as floats, arrays, tensors, parameters or learned constants."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchda.core import host

Value: TypeAlias = float | Sequence[Any] | np.ndarray | Tensor | Callable[..., Tensor]


def to_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is, and anything else as a copy in NumPy's precision."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, float) or (torch.compiler.is_compiling() and isinstance(value, list)):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    try:
        array = np.array(value, order="C")
        if np.ma.is_masked(value):
            array = np.where(value.mask, np.nan, array)
        # Files often hold big-endian numbers, which torch does not take.
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} should be a number or a rectangular array of numbers; got {value!r:.80}."
        ) from error


def store(module: nn.Module, name: str, value: Value | None) -> None:
    """Keep a value on a module so that `.to()`, `.parameters()` and gradients reach it."""
    if isinstance(value, numbers.Real):
        # A Python float has no device yet, and loses no digits.
        setattr(module, name, float(value))
    elif value is None or callable(value) or isinstance(value, nn.Parameter):
        setattr(module, name, value)
    else:
        module.register_buffer(name, to_tensor(name, value))
        if isinstance(value, Sequence):
            vars(module).setdefault("_listed", set()).add(name)


def typed_buffers(module: nn.Module) -> Iterator[Tensor]:
    """The buffers whose dtype the user chose. Those that came as Python lists had none."""
    for part in module.modules():
        listed = getattr(part, "_listed", ())
        yield from (x for name, x in part.named_buffers(recurse=False) if name not in listed)


def current(value: Any, name: str = "A value") -> Tensor:
    """A stored value as a tensor. A learned constant is a module, called without arguments."""
    return to_tensor(name, value() if callable(value) else value)


def cast(value: Any, like: Tensor) -> Tensor:
    """A stored value in the dtype and on the device of `like`."""
    if isinstance(value, float) and abs(value) < 1e38:  # beyond, it would raise in float32
        return like.new_full((), value)
    return current(value).to(like)


def require(name: str, valid: Tensor, value: Tensor, wanted: str) -> None:
    """Raise unless every entry of `value` is valid, and show the first that is not."""
    if not host.holds(valid.all()):
        found = value.detach()[~valid].flatten()[0].item()
        raise ValueError(f"{name} must be {wanted}; got {found:g}.")


def require_positive(name: str, value: Any) -> None:
    value = current(value, name)
    require(name, (value > 0) & value.isfinite(), value, "positive and finite")


def require_non_negative(name: str, value: Any) -> None:
    value = current(value, name)
    require(name, (value >= 0) & value.isfinite(), value, "finite and not negative")


def require_count(name: str, value: Any, least: int, reason: str = "") -> int:
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}{reason}; got {value!r}.")
    return int(value)


def require_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def require_within(name: str, value: Any, interval: str) -> float:
    """A setting with no gradient, in an interval such as "[0, 1)"."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    low, high = map(float, interval[1:-1].split(","))
    ends = [low] * (interval[0] == "[") + [high] * (interval[-1] == "]")
    if not isinstance(value, numbers.Real) or not (low < float(value) < high or value in ends):
        raise ValueError(f"{name} must be a number in {interval}; got {value!r}.")
    return float(value)


def require_floating(model: nn.Module, x: Any) -> None:
    """In a run the state is always so, but a user may call a model directly."""
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(
            f"{type(model).__name__} takes a floating-point tensor; got {found}. Convert it with "
            "torch.as_tensor(x, dtype=torch.float64)."
        )


def require_components(name: str, value: Tensor, size: int) -> None:
    """A parameter's last axis is always components: one for all, or one each."""
    if value.ndim and value.shape[-1] not in (1, size):
        each = f"(*batch, {size}) or " * (size != 1)
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but its last axis is components: expected "
            f"{each}(*batch, 1). A grid of G values has shape (G, 1)."
        )


def require_rows(name: str, value: Any, shape: str, rows: str) -> None:
    """Rows whose sample covariance exists."""
    value = current(value, name)
    if value.ndim < 2 or value.shape[-2] < 2:
        raise ValueError(
            f"{name} have shape {tuple(value.shape)}; expected {shape} with at least 2 {rows}."
        )
    require(name, value.isfinite(), value, "finite")


def broadcast_batches(shapes: dict[str, Sequence[int]]) -> tuple[int, ...]:
    """The common batch shape of several named things."""
    try:
        return np.broadcast_shapes(*map(tuple, shapes.values()))
    except ValueError:
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes do not broadcast: {found}. To run G values on each of B "
            "experiments, give the values the shape (G, 1, 1)."
        ) from None
