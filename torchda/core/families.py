"""`torch.distributions` under our conventions: dtype, seeds, and no check that stops a batch."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor, distributions
from torch.distributions import Distribution, Transform, constraints

from torchda.core.noise import Correlated, Independent, Noise


def shape_of(distribution: Distribution) -> tuple[int, ...]:
    return (*distribution.batch_shape, *distribution.event_shape)


def tensors_of(distribution: Distribution) -> Iterator[Tensor]:
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            yield from tensors_of(part)
        elif isinstance(part, Tensor):
            yield part


def adopt(role: str, distribution: Distribution, dim: int, like: Tensor) -> Noise | Distribution:
    """A copy for `dim` components, like `like`. A normal distribution becomes a `Noise`."""
    while isinstance(distribution, distributions.Independent):
        distribution = distribution.base_dist
    shape, event = shape_of(distribution), distribution.event_shape
    if len(event) > 1 or shape[-1:] not in ([(dim,)] if event else [(), (1,), (dim,)]):
        raise ValueError(
            f"{role} is a {type(distribution).__name__} of shape {shape}, but the last axis is "
            f"components: expected (*batch, {dim}). A grid of G values has shape (G, 1)."
        )
    own = _converted(distribution, like)
    if type(own) is distributions.Normal:
        return Independent(own.loc.expand(*shape[:-1], dim), own.scale.expand(*shape[:-1], dim))
    if type(own) in (distributions.MultivariateNormal, distributions.LowRankMultivariateNormal):
        return Correlated(own.loc, own.scale_tril.mT)
    return own


def _converted(part: Any, like: Tensor) -> Any:
    """What a distribution caches then stays on the copy, and cannot outlive an optimiser step."""
    if isinstance(part, Tensor):
        return part.to(like if part.is_floating_point() else like.device)
    if isinstance(part, list):
        return [_converted(item, like) for item in part]
    holds_tensors = isinstance(part, Transform) and any(map(torch.is_tensor, vars(part).values()))
    if not (isinstance(part, Distribution) or holds_tensors):
        return part
    twin = copy.copy(part)
    vars(twin).update({k: _converted(v, like) for k, v in vars(twin).items()}, _validate_args=False)
    return twin


@contextlib.contextmanager
def drawing_from(generator: torch.Generator, device: torch.device) -> Iterator[None]:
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


def log_prob(distribution: Distribution, value: Tensor, present: Tensor | None = None) -> Tensor:
    """−∞ outside the support, NaN for invalid parameters, and 0 where nothing is `present`."""
    try:
        support = distribution.support or constraints.real
    except NotImplementedError:
        support = constraints.real
    unused = outside = None
    if support is not constraints.real and not constraints.is_dependent(support):
        unused = outside = ~support.check(value)
    if present is not None:
        unused = ~present if outside is None else outside | ~present
    if unused is not None:
        # A density that is masked must still be finite, or the gradient is NaN.
        unused = unused.unsqueeze(-1) if distribution.event_shape else unused
        value = _in_support(support, value).where(unused, value)
    density = distribution.log_prob(value)
    if outside is not None:
        density = density.masked_fill(outside, -torch.inf)
    for valid in _valid_parameters(distribution):
        density = density.where(valid, torch.nan)
    return density if present is None else density.where(present, 0)


def _in_support(support: constraints.Constraint, value: Tensor) -> Tensor:
    zero = torch.zeros_like(value)
    try:
        return distributions.transform_to(support)(zero).detach()
    except NotImplementedError:  # a discrete one
        return zero + getattr(support, "lower_bound", 0)


def _valid_parameters(distribution: Distribution) -> Iterator[Bool[Tensor, "..."]]:
    with contextlib.suppress(NotImplementedError):
        for name, rule in distribution.arg_constraints.items():
            if name in vars(distribution) and not constraints.is_dependent(rule):
                yield rule.check(getattr(distribution, name))


def moments(role: str, distribution: Distribution, dim: int) -> tuple[Tensor, Tensor]:
    """The mean and the variance of independent components, each (…, dim)."""
    if distribution.event_shape:
        raise without_moments(role, distribution, "does not state its covariance")
    try:
        mean, var = distribution.mean, distribution.variance
    except NotImplementedError:
        raise without_moments(role, distribution, "does not state its mean and variance") from None
    shape = (*distribution.batch_shape[:-1], dim)
    return mean.expand(shape), var.expand(shape)


def without_moments(role: str, distribution: Distribution, reason: str) -> ValueError:
    return ValueError(
        f"This method needs the mean and covariance of {role}, but its "
        f"{type(distribution).__name__} {reason}. Use ParticleFilter, or give a Gaussian instead."
    )


def matched(role: str, distribution: Noise | Distribution, dim: int) -> Noise:
    """The Gaussian with the same mean and covariance."""
    if isinstance(distribution, Noise):
        return distribution
    mean, var = moments(role, distribution, dim)
    if not (mean + var).isfinite().all():
        raise without_moments(role, distribution, "has no finite variance")
    return Independent(mean, var.sqrt())
