"""Short marks of what a run is given, to tell whether two ranks or two jobs mean the same run.

Names and digests are part of the checkpoint format.
"""

import dataclasses
import hashlib
import inspect
import numbers
from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda.distributed.team import Team

Marks = dict[str, str]


def digest(x: Tensor | None) -> str:
    if x is None:
        return "None"
    x = x.detach().cpu()
    if x.layout != torch.strided:  # a sparse matrix may be far too large to fill in
        x = x.to_sparse_coo().coalesce()
        return digest(x.indices()) + digest(x.values())
    if x.is_floating_point() and x.sum().isnan():  # NaN has many bit patterns
        x = x.masked_fill(x.isnan(), torch.nan)
    found = hashlib.blake2b(f"{x.dtype}{tuple(x.shape)}".encode(), digest_size=8)
    flat = x.resolve_conj().contiguous().as_strided([x.numel()], [1])  # even if it is expanded
    found.update(flat.view(torch.uint8).numpy().data)
    return found.hexdigest()


def marks_of(name: str, part: Any, within: tuple[int, ...] = ()) -> Marks:
    """Its kind, and the numbers that it holds. What a function closes over cannot be seen."""
    if isinstance(part, list | tuple) and all(isinstance(x, int | float) for x in part):
        part = np.array(part, float)
    if isinstance(part, np.ndarray) and part.dtype.kind in "biufc":
        part = torch.from_numpy(part.astype(part.dtype.newbyteorder("=")))
    if isinstance(part, Tensor | None):
        return {name: digest(part)}
    if isinstance(part, numbers.Real):
        return {name: repr(float(part))}
    marks = {name: getattr(part, "__name__", type(part).__name__)}
    for key, value in _contents(part).items():
        if not str(key).startswith("_") and key != "training" and id(value) not in within:
            marks |= marks_of(f"{name}.{key}", value, (*within, id(part)))
    return marks


def _contents(part: Any) -> Mapping[Any, Any]:
    """Of containers and of models. Any other object may be a rank's own, such as a log."""
    if isinstance(part, list | tuple):
        return dict(enumerate(part))
    if isinstance(part, nn.Module):
        return vars(part) | part._buffers | part._parameters | part._modules
    if isinstance(part, Mapping):
        return part
    if isinstance(part, partial):
        return {"func": part.func, "args": part.args, **part.keywords}
    if inspect.ismethod(part):
        return {"self": part.__self__}
    if isinstance(part, type):
        return {}
    if dataclasses.is_dataclass(part):
        return {field.name: getattr(part, field.name, None) for field in dataclasses.fields(part)}
    is_record = isinstance(part, SimpleNamespace | torch.distributions.Distribution)
    return getattr(part, "__dict__", {}) if is_record or callable(part) else {}


def differences(one: Marks, other: Marks) -> str:
    """The first few names that both have with different marks, in words."""
    names = [name for name, mark in one.items() if other.get(name, mark) != mark]
    return ", ".join(names[:4] + ["…"] * (len(names) > 4))


def require_alike(team: Team, marks: Marks) -> None:
    first, *others = team.each(marks)
    for rank, other in enumerate(others, 1):
        unpaired = sorted(first.keys() ^ other.keys())
        if found := differences(first, other) or ", ".join(unpaired[:4]):
            raise ValueError(
                f"Ranks 0 and {rank} were given different problems: they differ in {found}. Every "
                "rank must pass the same arguments, so seed whatever is drawn to build them."
            )
