"""Means and variances, for the methods that need them."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchda.core.families.rules import mended, nan_if_invalid, validity
from torchda.core.noise import Independent, Noise
from torchda.linalg.basic import safe_sqrt


def moments(role: str, distribution: Distribution, dim: int) -> tuple[Tensor, Tensor]:
    """The mean and the variance of independent components, each (…, dim)."""
    if distribution.event_shape:
        raise _without_moments(role, distribution, "does not state its covariance")
    try:
        safe = mended(distribution)
        both = torch.stack(torch.broadcast_tensors(safe.mean, safe.variance))
    except NotImplementedError:
        raise _without_moments(role, distribution, "does not state its mean and variance") from None
    shape = (*distribution.batch_shape[:-1], dim)
    mean, var = (nan_if_invalid(x, distribution).expand(shape) for x in both)
    return mean, var


def require_moments(role: str, distribution: Distribution, dim: int) -> None:
    """Raise if it has no moments although its parameters are valid. This reads from the device."""
    with torch.no_grad():
        mean, var = moments(role, distribution, dim)
        lacking = ~(mean + var).isfinite()
        for valid in validity(distribution):
            lacking = lacking & valid
    if lacking.any():
        raise _without_moments(role, distribution, "has no finite variance")


def _without_moments(role: str, distribution: Distribution, reason: str) -> ValueError:
    return ValueError(
        f"This method needs the mean and covariance of {role}, but its "
        f"{type(distribution).__name__} {reason}. Use ParticleFilter with no proposal, or give a "
        "Gaussian instead."
    )


def matched(role: str, distribution: Noise | Distribution, dim: int) -> Noise:
    """The Gaussian with the same mean and covariance."""
    if isinstance(distribution, Noise):
        return distribution
    require_moments(role, distribution, dim)
    mean, var = moments(role, distribution, dim)
    return Independent(mean, safe_sqrt(var))
