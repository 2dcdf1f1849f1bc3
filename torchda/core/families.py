"""`torch.distributions` under our conventions: dtype, seeds, and no check that stops a batch."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor, distributions
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import _InverseTransform

from torchda.core.noise import Correlated, Independent, Noise
from torchda.linalg.basic import safe_sqrt, stack_rows


def shape_of(distribution: Distribution) -> tuple[int, ...]:
    return (*distribution.batch_shape, *distribution.event_shape)


def tensors_of(distribution: Distribution) -> Iterator[Tensor]:
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            yield from tensors_of(part)
        elif isinstance(part, Tensor):
            yield part


def is_discrete(distribution: object) -> bool:
    return isinstance(distribution, Distribution) and _support(distribution).is_discrete


def adopt(role: str, distribution: Distribution, dim: int, like: Tensor) -> Noise | Distribution:
    """A copy for `dim` components, like `like`. A normal distribution becomes a `Noise`."""
    name = type(distribution).__name__
    shape, event = shape_of(distribution), distribution.event_shape
    if len(event) > 1:
        raise ValueError(
            f"{role} is a {name} of events with shape {tuple(event)}; expected one axis of "
            f"components, ({dim},)."
        )
    if shape[-1:] not in ([(dim,)] if event else [(), (1,), (dim,)]):
        raise ValueError(
            f"{role} is a {name} of shape {shape}, but the last axis is components: expected "
            f"(*batch, {dim}). A grid of G values has shape (G, 1)."
        )
    # An optimiser may have moved the values since torch checked them.
    if distribution._validate_args and not all(ok.all() for ok in _validity(distribution)):
        raise ValueError(
            f"{role} is a {name} whose parameters are not finite, or out of their range. To "
            "learn one, build the distribution in a function, from a learned.Positive for example."
        )
    while isinstance(distribution, distributions.Independent):
        distribution = distribution.base_dist
    # What a distribution caches then stays on the copy, and cannot outlive an optimiser step.
    own = _copied(distribution, lambda x: x.to(like if x.is_floating_point() else like.device))
    vars(own).update({name: getattr(own, name).to(like) for name in _rules(own)})  # integers too
    if type(own) is distributions.Normal:
        return Independent(own.loc.expand(*shape[:-1], dim), own.scale.expand(*shape[:-1], dim))
    if type(own) is distributions.MultivariateNormal:
        return Correlated(own.loc, own.scale_tril.mT)
    if type(own) is distributions.LowRankMultivariateNormal:
        diagonal = torch.diag_embed(safe_sqrt(own.cov_diag))
        return Correlated(own.loc, stack_rows(own.cov_factor.mT, diagonal))
    return own


def _copied(part: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy that validates nothing, with each of its tensors changed."""
    if isinstance(part, Tensor):
        return change(part)
    if isinstance(part, list):
        return [_copied(item, change) for item in part]
    if isinstance(part, _InverseTransform):  # `copy` would empty it
        return _copied(part.inv, change).inv
    if not isinstance(part, Distribution | Transform):
        return part
    twin = copy.copy(part)
    vars(twin).update({k: _copied(v, change) for k, v in vars(twin).items()}, _validate_args=False)
    return twin


def _expanded(distribution: Distribution, batch: tuple[int, ...]) -> Distribution:
    try:
        return distribution.expand(torch.Size(batch))
    except NotImplementedError:  # most classes that users write
        return distribution


# Parameters and supports


def _support(distribution: Distribution) -> Constraint:
    with contextlib.suppress(NotImplementedError):
        support = distribution.support
        if support is not None and not constraints.is_dependent(support):
            return support
    return constraints.real


def _rules(distribution: Distribution) -> dict[str, Constraint]:
    """The constraint on each parameter that it holds itself."""
    try:
        rules = distribution.arg_constraints
    except NotImplementedError:
        return {}
    return {
        name: rule
        for name, rule in rules.items()
        if torch.is_tensor(vars(distribution).get(name)) and not constraints.is_dependent(rule)
    }


def _obeys(name: str, rule: Constraint, value: Tensor) -> Bool[Tensor, "..."]:
    """Whether each entry is valid. Only a logit may be infinite."""
    valid = _with_axes(rule.check(value), rule.event_dim)
    return valid if name == "logits" else valid & (value.abs() < torch.inf)


def _validity(distribution: Distribution) -> Iterator[Bool[Tensor, "*#batch"]]:
    """Where each of its parameters is valid, and each of its parts'."""
    held, axes = vars(distribution), len(distribution.batch_shape)
    masks = [_obeys(name, rule, held[name]) for name, rule in _rules(distribution).items()]
    masks += [ok for x in held.values() if isinstance(x, Distribution) for ok in _validity(x)]
    return (ok.flatten(axes).all(-1) if ok.ndim > axes else ok for ok in masks)


def _nan_if_invalid(values: Tensor, distribution: Distribution, event_axes: int = 0) -> Tensor:
    for valid in _validity(distribution):
        values = values.where(_with_axes(valid, event_axes), torch.nan)
    return values


@torch.no_grad()
def _inside(rule: Constraint, like: Tensor) -> Tensor:
    """Some value that obeys the rule."""
    zero = torch.zeros_like(like)
    try:
        return distributions.transform_to(rule)(zero)
    except NotImplementedError:  # a discrete one
        return zero + getattr(rule, "lower_bound", 0)


def _with_axes(x: Tensor, count: int) -> Tensor:
    return x.reshape((*x.shape, *[1] * count)) if count else x


def _sum_last(x: Tensor, count: int) -> Tensor:
    return x.flatten(-count).sum(-1) if count else x


# Draws


def sample(
    distribution: Distribution, batch: tuple[int, ...], generator: torch.Generator, like: Tensor
) -> Tensor:
    """Independent draws, (*batch, *event), and NaN where the parameters are invalid."""
    whole, event = _expanded(distribution, batch), distribution.event_shape
    own = (1,) * (len(batch) - len(whole.batch_shape)) + tuple(whole.batch_shape)
    repeats = torch.Size(wanted // size for wanted, size in zip(batch, own, strict=True))
    with _drawing_from(generator, like.device):
        safe = _mended(whole)
        draws = (safe.rsample if safe.has_rsample else safe.sample)(repeats).to(like)
    # Put each axis of repeats beside the axis that it widens.
    axes = len(batch)
    draws = draws.reshape(*repeats, *own, *event)
    draws = draws.movedim(tuple(range(axes)), tuple(range(0, 2 * axes, 2))).reshape(*batch, *event)
    if _support(whole) is constraints.nonnegative_integer:
        draws = draws.where(draws >= 0, torch.nan)  # a count beyond 2⁶³ wraps round
    return _nan_if_invalid(draws, distribution, len(event))


def _mended(distribution: Distribution) -> Distribution:
    """A copy with valid parameters. At others, samplers raise for the batch or never return."""
    twin, held = copy.copy(distribution), vars(distribution)
    for name, rule in _rules(distribution).items():
        value = held[name]
        vars(twin)[name] = value.where(_obeys(name, rule, value), _inside(rule, value))
    vars(twin).update({k: _mended(v) for k, v in held.items() if isinstance(v, Distribution)})
    return twin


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


# Densities


def log_prob(distribution: Distribution, value: Tensor, present: Tensor | None = None) -> Tensor:
    """−∞ outside the support, NaN for invalid parameters, and 0 where nothing is `present`."""
    density = _nan_if_invalid(_log_prob(distribution, value), distribution)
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
    event, support = distribution.event_shape, _support(distribution)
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
        distribution = _copied(_expanded(distribution, batch), guarded)
    return distribution.log_prob(value) + penalty


def _confined(support: Constraint, value: Tensor) -> tuple[Tensor, Tensor | float]:
    """A value in the support, and what to add to its log-density: 0, −∞ outside, or NaN."""
    if support is constraints.real:
        return value, 0.0
    inside, axes = support.check(value), support.event_dim
    outside = (_sum_last(value.detach(), axes).clamp(max=0) - torch.inf).masked_fill(inside, 0)
    return value.where(_with_axes(inside, axes), _inside(support, value)), outside


def _nan_slope_as_zero(x: Tensor) -> Tensor:
    """A term of no weight, such as a count's at a rate of 0, would give the gradient 0 × ∞."""
    if x.requires_grad and torch.is_grad_enabled():
        x = x.view_as(x)
        x.register_hook(lambda slope: None if slope is None else slope.where(~slope.isnan(), 0))
    return x


# Moments


def moments(role: str, distribution: Distribution, dim: int) -> tuple[Tensor, Tensor]:
    """The mean and the variance of independent components, each (…, dim)."""
    if distribution.event_shape:
        raise _without_moments(role, distribution, "does not state its covariance")
    try:
        safe = _mended(distribution)
        both = torch.stack(torch.broadcast_tensors(safe.mean, safe.variance))
    except NotImplementedError:
        raise _without_moments(role, distribution, "does not state its mean and variance") from None
    shape = (*distribution.batch_shape[:-1], dim)
    mean, var = (_nan_if_invalid(x, distribution).expand(shape) for x in both)
    return mean, var


def require_moments(role: str, distribution: Distribution, dim: int) -> None:
    """Raise if it has no moments although its parameters are valid. This reads from the device."""
    with torch.no_grad():
        mean, var = moments(role, distribution, dim)
        lacking = ~(mean + var).isfinite()
        for valid in _validity(distribution):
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
