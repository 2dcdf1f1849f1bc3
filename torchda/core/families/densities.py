"""Log-densities that are right, and have a gradient, at the edges of the support."""

from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.constraints import Constraint

from torchda.core.families.parts import copied, expanded, tensors_of
from torchda.core.families.rules import nan_if_invalid, some_value, support_of, with_axes


def log_prob(distribution: Distribution, value: Tensor, present: Tensor | None = None) -> Tensor:
    """−∞ outside the support, NaN for invalid parameters, and 0 where nothing is `present`."""
    density = nan_if_invalid(_log_prob(distribution, value), distribution)
    return density if present is None else density.where(present, 0)


def _log_prob(distribution: Any, value: Tensor) -> Tensor:
    """Take compound distributions apart: the support that they state is not that of their parts."""
    formula = type(distribution).log_prob
    if formula is distributions.Independent.log_prob:
        axes = distribution.reinterpreted_batch_ndims
        return _sum_last(_log_prob(distribution.base_dist, value), axes)
    if formula is distributions.MixtureSameFamily.log_prob:
        value = value.unsqueeze(-1 - len(distribution.event_shape))
        terms = _log_prob(distribution.component_distribution, value)
        log_weights = distribution.mixture_distribution.logits.log_softmax(-1)
        return _nan_slope_as_zero(terms + log_weights).logsumexp(-1)
    if formula is distributions.TransformedDistribution.log_prob:
        return _transformed_log_prob(distribution, value)
    return _simple_log_prob(distribution, value)


def _transformed_log_prob(
    distribution: distributions.TransformedDistribution, value: Tensor
) -> Tensor:
    axes, total = len(distribution.event_shape), value.new_zeros(())
    for transform in reversed(_steps(distribution.transforms)):
        image, penalty = _confined(transform.codomain, value)
        value = transform.inv(image)
        change = penalty - transform.log_abs_det_jacobian(value, image)
        total = total + _sum_last(change, axes - transform.codomain.event_dim)
        axes += transform.domain.event_dim - transform.codomain.event_dim
    base = distribution.base_dist
    return total + _sum_last(_log_prob(base, value), axes - len(base.event_shape))


def _steps(transforms: list[Transform]) -> list[Transform]:
    composed = distributions.ComposeTransform
    return [s for t in transforms for s in (_steps(t.parts) if isinstance(t, composed) else [t])]


def _simple_log_prob(distribution: Distribution, value: Tensor) -> Tensor:
    event, support = distribution.event_shape, support_of(distribution)
    value, penalty = _confined(support, value)
    if isinstance(penalty, Tensor):
        penalty = _sum_last(penalty, len(event) - support.event_dim)
    tensors = (value, *tensors_of(distribution))
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        # Each term needs parameters of its own, or its NaN would first be summed with the rest.
        given = value.shape[: value.ndim - len(event)]
        batch = torch.broadcast_shapes(given, distribution.batch_shape)

        def guarded(x: Tensor) -> Tensor:
            return _nan_slope_as_zero(x) if x.shape[: len(batch)] == batch else x

        value = guarded(value.expand(*batch, *event))
        distribution = copied(expanded(distribution, batch), guarded)
    return distribution.log_prob(value) + penalty


def _confined(support: Constraint, value: Tensor) -> tuple[Tensor, Tensor | float]:
    """A value in the support, and what to add to its log-density: 0, −∞ outside, or NaN."""
    if support is constraints.real:
        return value, 0.0
    inside, axes = support.check(value), support.event_dim
    outside = (_sum_last(value.detach(), axes).clamp(max=0) - torch.inf).masked_fill(inside, 0)
    return value.where(with_axes(inside, axes), some_value(support, value)), outside


def _nan_slope_as_zero(x: Tensor) -> Tensor:
    """A term of no weight, such as a count's at a rate of 0, would give the gradient 0 × ∞."""
    if x.requires_grad and torch.is_grad_enabled():
        x = x.view_as(x)
        x.register_hook(lambda slope: None if slope is None else slope.where(~slope.isnan(), 0))
    return x


def _sum_last(x: Tensor, count: int) -> Tensor:
    return x.flatten(-count).sum(-1) if count else x
