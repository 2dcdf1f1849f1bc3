"""What a distribution holds, and copies of it."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import _InverseTransform


def shape_of(distribution: Distribution) -> tuple[int, ...]:
    return (*distribution.batch_shape, *distribution.event_shape)


def tensors_of(distribution: Distribution) -> Iterator[Tensor]:
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            yield from tensors_of(part)
        elif isinstance(part, Tensor):
            yield part


def copied(part: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy that validates nothing, with each of its tensors changed."""
    if isinstance(part, Tensor):
        return change(part)
    if isinstance(part, list):
        return [copied(item, change) for item in part]
    if isinstance(part, _InverseTransform):  # `copy` would empty it
        return copied(part.inv, change).inv
    if not isinstance(part, Distribution | Transform):
        return part
    twin = copy.copy(part)
    vars(twin).update({k: copied(v, change) for k, v in vars(twin).items()}, _validate_args=False)
    return twin


def expanded(distribution: Distribution, batch: tuple[int, ...]) -> Distribution:
    try:
        return distribution.expand(torch.Size(batch))
    except NotImplementedError:  # most classes that users write
        return distribution
