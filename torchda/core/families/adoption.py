"""A user's distribution, checked and converted for one run."""

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from torchda.core.families.parts import copied, shape_of
from torchda.core.families.rules import rules_of, validity
from torchda.core.noise import Correlated, Independent, Noise
from torchda.linalg.basic import safe_sqrt, stack_rows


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
    if distribution._validate_args and not all(ok.all() for ok in validity(distribution)):
        raise ValueError(
            f"{role} is a {name} whose parameters are not finite, or out of their range. To "
            "learn one, build the distribution in a function, from a learned.Positive for example."
        )
    while isinstance(distribution, distributions.Independent):
        distribution = distribution.base_dist
    if type(distribution) is distributions.Normal:
        loc, scale = (x.to(like) for x in (distribution.loc, distribution.scale))
        return Independent(loc.expand(*shape[:-1], dim), scale.expand(*shape[:-1], dim))
    # What a distribution caches then stays on the copy, and cannot outlive an optimiser step.
    own = copied(distribution, lambda x: x.to(like if x.is_floating_point() else like.device))
    vars(own).update({name: getattr(own, name).to(like) for name in rules_of(own)})  # integers too
    if type(own) is distributions.MultivariateNormal:
        return Correlated(own.loc, own.scale_tril.mT)
    if type(own) is distributions.LowRankMultivariateNormal:
        diagonal = torch.diag_embed(safe_sqrt(own.cov_diag))
        return Correlated(own.loc, stack_rows(own.cov_factor.mT, diagonal))
    return own
