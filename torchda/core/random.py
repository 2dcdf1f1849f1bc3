"""Random streams. A seed, a purpose and a cycle number fix every draw."""

import hashlib
import numbers
import secrets
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.core import host
from torchda.linalg.basic import widest_dtype


def resolve_seed(seed: Any) -> int:
    """The given seed, or fresh entropy. The global generator is never touched."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, Tensor) and seed.ndim == 0:
        seed = seed.item()
    if not isinstance(seed, numbers.Integral):
        raise ValueError(f"seed must be an integer or None; got {seed!r}.")
    return int(seed)


def derive_seed(seed: int, *purpose: str | int) -> int:
    """An unrelated seed for each purpose, because users give the same one to everything."""
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=7).digest()
    return int.from_bytes(digest, "little")


def generator_for(seed: int, cycle: int, device: torch.device) -> torch.Generator:
    """The generator of one cycle, so that a stopped run needs to keep no generator state."""
    # The CPU generator uses 32 bits of its seed. An odd stride repeats none within a run.
    generator = torch.Generator("cpu" if device.type == "meta" else device)
    return generator.manual_seed((seed + 0x9E3779B1 * cycle) % 2**63)


def standard_normal(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    return host.draw(torch.randn, shape, generator, like, like.dtype)


def uniform(shape: tuple[int, ...], generator: torch.Generator, like: Tensor) -> Tensor:
    """Draws from [0, 1) in the best precision, to tell apart the shares of many particles."""
    return host.draw(torch.rand, shape, generator, like, widest_dtype(like))


def cumulative_shares(weights: Float[Tensor, "*batch K"]) -> Float[Tensor, "*batch K"]:
    """The running sum over the total, so that it ends at exactly 1."""
    total = weights.detach().cumsum(-1, dtype=widest_dtype(weights))
    return total / total[..., -1:]


def inverse_cdf(
    weights: Float[Tensor, "*batch K"], points: Float[Tensor, "*batch M"]
) -> Int[Tensor, "*batch M"]:
    """The index at each quantile in [0, 1]. It never has a weight of zero."""
    below_one = points.clamp(max=1 - torch.finfo(points.dtype).eps)
    found = torch.searchsorted(cumulative_shares(weights).contiguous(), below_one, right=True)
    return found.clamp_(max=weights.shape[-1] - 1)  # which only weights of NaN need
