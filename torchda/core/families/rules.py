"""The supports of distributions, and the ranges of their parameters."""

import contextlib
import copy
from collections.abc import Iterator

import torch
from jaxtyping import Bool
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint


def _is_dependent(rule: Constraint) -> bool:
    return isinstance(rule, type(constraints.dependent))  # torch's own test cannot be compiled


def support_of(distribution: Distribution) -> Constraint:
    with contextlib.suppress(NotImplementedError):
        support = distribution.support
        if support is not None and not _is_dependent(support):
            return support
    return constraints.real


def is_discrete(distribution: object) -> bool:
    return isinstance(distribution, Distribution) and support_of(distribution).is_discrete


def has_full_support(distribution: Distribution) -> bool:
    """Whether it is known to have a density everywhere."""
    if isinstance(distribution, distributions.TransformedDistribution):
        onto = all(_is_everything(step.codomain) for step in distribution.transforms)
        return onto and has_full_support(distribution.base_dist)
    try:
        return _is_everything(distribution.support)
    except NotImplementedError:
        return False


def _is_everything(rule: Constraint | None) -> bool:
    while isinstance(rule, constraints.independent):
        rule = rule.base_constraint
    return rule is constraints.real


def rules_of(distribution: Distribution) -> dict[str, Constraint]:
    """The constraint on each parameter that it holds itself."""
    try:
        rules = distribution.arg_constraints
    except NotImplementedError:
        return {}
    return {
        name: rule
        for name, rule in rules.items()
        if torch.is_tensor(vars(distribution).get(name)) and not _is_dependent(rule)
    }


def _obeys(name: str, rule: Constraint, value: Tensor) -> Bool[Tensor, "..."]:
    """Whether each entry is valid. Only a logit may be infinite."""
    valid = with_axes(rule.check(value), rule.event_dim)
    return valid if name == "logits" else valid & (value.abs() < torch.inf)


def validity(distribution: Distribution) -> Iterator[Bool[Tensor, "*#batch"]]:
    """Where each of its parameters is valid, and each of its parts'."""
    held, axes = vars(distribution), len(distribution.batch_shape)
    masks = [_obeys(name, rule, held[name]) for name, rule in rules_of(distribution).items()]
    masks += [ok for x in held.values() if isinstance(x, Distribution) for ok in validity(x)]
    return (ok.flatten(axes).all(-1) if ok.ndim > axes else ok for ok in masks)


def nan_if_invalid(values: Tensor, distribution: Distribution, event_axes: int = 0) -> Tensor:
    for valid in validity(distribution):
        values = values.where(with_axes(valid, event_axes), torch.nan)
    return values


@torch.no_grad()
def some_value(rule: Constraint, like: Tensor) -> Tensor:
    """Some value that obeys the rule."""
    zero = torch.zeros_like(like)
    try:
        return distributions.transform_to(rule)(zero)
    except NotImplementedError:  # a discrete one
        return zero + getattr(rule, "lower_bound", 0)


def mended(distribution: Distribution) -> Distribution:
    """A copy with valid parameters. At others, samplers raise for the batch or never return."""
    twin, held = copy.copy(distribution), vars(distribution)
    for name, rule in rules_of(distribution).items():
        value = held[name]
        vars(twin)[name] = value.where(_obeys(name, rule, value), some_value(rule, value))
    vars(twin).update({k: mended(v) for k, v in held.items() if isinstance(v, Distribution)})
    return twin


def with_axes(x: Tensor, count: int) -> Tensor:
    return x.reshape((*x.shape, *[1] * count)) if count else x
