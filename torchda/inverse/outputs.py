"""Read what a simulator hands back, and say what went wrong with it."""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.core.values import to_tensor
from torchda.inverse.problem import InverseProblem
from torchda.linalg.basic import default_tolerance, widest


class FailureWarning(RuntimeWarning):
    """Members were dropped or far too wild to use, or a problem of a batch was given up."""


def checked(name: str, value: Any, shape: tuple[int, ...], problem: InverseProblem) -> Tensor:
    """A copy in the best precision. In a list, None stands for NaN, or for a row of it."""
    values = _stacked(name, value, shape)
    if values.shape != shape or values.is_complex():
        raise ValueError(
            f"{name} has shape {tuple(values.shape)} and {values.dtype}; expected real numbers of "
            f"shape {shape}, as the ensemble has {problem.members} members and y has shape "
            f"{tuple(problem.given.shape)}, read as (*batch, Y). Every member needs a row of Y "
            "outputs, with NaN if it failed."
        )
    return widest(values.to(problem.like.device, copy=True))


def _stacked(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    if value is None:
        raise ValueError(f"{name} is None; expected an array of shape {shape}.")
    if isinstance(value, Iterator) or getattr(value, "dtype", None) == np.dtype(object):
        value = list(value)
    if not isinstance(value, list | tuple) or not value:
        return to_tensor(name, value)
    if len(shape) < 2:
        return to_tensor(name, [np.nan if x is None else x for x in value])
    failed = [row is None or (isinstance(row, float) and np.isnan(row)) for row in value]
    rows = [
        None if no else _stacked(name, row, shape[1:])
        for no, row in zip(failed, value, strict=True)
    ]
    for index, row in enumerate(rows):
        if row is not None and row.shape != shape[1:]:
            raise ValueError(
                f"Entry {index} of {name} has shape {tuple(row.shape)}; expected {shape[1:]}, "
                "or None if that member failed."
            )
    missing = torch.from_numpy(np.full(shape[1:], np.nan))
    device = next((row.device for row in rows if row is not None), missing.device)
    return torch.stack([missing.to(device) if row is None else row.to(device) for row in rows])


def wild(mismatch: Float[Tensor, "*batch N 1"], used: Tensor) -> Bool[Tensor, "*batch N 1"]:
    """The members so far out that, beside them, the others' outputs keep only a few digits."""
    typical = mismatch.detach().where(used, torch.nan).nanmedian(-2, keepdim=True).values
    return used & (mismatch * default_tolerance(mismatch.dtype) ** 2 > typical.clamp(min=1))


def listed(which: Bool[Tensor, "..."], noun: str) -> str:
    found = [index[0] if len(index) == 1 else index for index in which.nonzero().tolist()]
    shown = ", ".join([*map(str, found[:8]), *["…"] * (len(found) > 8)])
    return f"{noun} {shown}" if len(found) == 1 else f"{len(found)} {noun}s ({shown})"


def warn(message: str) -> None:
    """Point at the caller's line, whether that is an `invert` or a `tell`."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FailureWarning, stacklevel=level)
