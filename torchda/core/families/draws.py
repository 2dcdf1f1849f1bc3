"""Seeded draws."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchda.core.families.parts import expanded
from torchda.core.families.rules import (
    mended,
    nan_if_invalid,
    support_of,
)


def sample(
    distribution: Distribution, batch: tuple[int, ...], generator: torch.Generator, like: Tensor
) -> Tensor:
    """Independent draws, (*batch, *event), and NaN where the parameters are invalid."""
    whole, event = expanded(distribution, batch), distribution.event_shape
    own = (1,) * (len(batch) - len(whole.batch_shape)) + tuple(whole.batch_shape)
    repeats = torch.Size(wanted // size for wanted, size in zip(batch, own, strict=True))
    with _drawing_from(generator, like.device):
        safe = mended(whole)
        draws = (safe.rsample if safe.has_rsample else safe.sample)(repeats).to(like)
    # Put each axis of repeats beside the axis that it widens.
    axes = len(batch)
    draws = draws.reshape(*repeats, *own, *event)
    draws = draws.movedim(tuple(range(axes)), tuple(range(0, 2 * axes, 2))).reshape(*batch, *event)
    if support_of(whole) is constraints.nonnegative_integer:
        draws = draws.where(draws >= 0, torch.nan)  # a count beyond 2⁶³ wraps round
    return nan_if_invalid(draws, distribution, len(event))


@contextlib.contextmanager
def _drawing_from(generator: torch.Generator, device: torch.device) -> Iterator[None]:
    """Distributions take no generator. Lend its state to the global one, and take it back."""
    on_host = device.type in ("cpu", "meta")
    owner: Any = torch if on_host else torch.get_device_module(device)
    which = () if on_host else (device,)
    before = owner.get_rng_state(*which)
    owner.set_rng_state(generator.get_state(), *which)
    try:
        yield
    finally:
        generator.set_state(owner.get_rng_state(*which))
        owner.set_rng_state(before, *which)
