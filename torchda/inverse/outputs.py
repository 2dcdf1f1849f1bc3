"""Read what a simulator hands back, and say what went wrong with it."""

import warnings
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from torchda.core.values import to_tensor
from torchda.linalg.basic import widest


class FailureWarning(RuntimeWarning):
    """Members were dropped, or a problem of a batch was given up. The result says which."""


def checked(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A copy in the best precision. In a list, None stands for a row of NaN."""
    values = _stacked(name, value, shape)
    if values.shape != shape or values.is_complex():
        raise ValueError(
            f"{name} has shape {tuple(values.shape)} and {values.dtype}; expected real numbers of "
            f"shape {shape}. Give every member a row, with NaN if it failed."
        )
    return widest(values.to(like.device, copy=True))


def _stacked(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(value, list | tuple) or len(shape) < 2 or not value:
        if value is None:
            raise ValueError(f"{name} is None; expected an array of shape {shape}.")
        return to_tensor(name, value)
    rows = [None if row is None else _stacked(name, row, shape[1:]) for row in value]
    for index, row in enumerate(rows):
        if row is not None and row.shape != shape[1:]:
            raise ValueError(
                f"Entry {index} of {name} has shape {tuple(row.shape)}; expected {shape[1:]}, "
                "or None if that member failed."
            )
    missing = torch.from_numpy(np.full(shape[1:], np.nan))
    device = next((row.device for row in rows if row is not None), missing.device)
    return torch.stack([missing.to(device) if row is None else row.to(device) for row in rows])


def listed(which: Bool[Tensor, "..."], noun: str) -> str:
    found = [index[0] if len(index) == 1 else index for index in which.nonzero().tolist()]
    shown = ", ".join([*map(str, found[:8]), *["…"] * (len(found) > 8)])
    return f"{noun} {shown}" if len(found) == 1 else f"{len(found)} {noun}s ({shown})"


def warn(message: str) -> None:
    warnings.warn(message, FailureWarning, stacklevel=4)
