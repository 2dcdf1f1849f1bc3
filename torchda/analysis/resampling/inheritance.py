"""How the gradient passes from the parents to the particles that have moved.

All four ways give the same values: the moved particles, with their parents' log-weights plus the
move's score. A gradient follows either each particle's path, at fixed noise, or the transition's
density, at a fixed particle. Along a path every later row feels a change of the dynamics, so with
a persistent state the density has far less variance. It needs noise that is not tiny.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from torchda.analysis.resampling.scores import mixture_score, reweighted, weight_score
from torchda.core.channels import Channel
from torchda.core.families import has_full_support
from torchda.core.laws import Draw, Law

Inheritance: TypeAlias = Callable[[Float[Tensor, "*batch N"], Law, Draw], tuple[Tensor, Tensor]]


def has_smooth_density(transition: Channel) -> bool:
    """A density says nothing of how the edge of its support moves."""
    if (trial := transition.trial) is None:
        return False
    return has_full_support(trial) if isinstance(trial, Distribution) else trial.has_density


def by_path(log_weights: Tensor, transition: Law, moved: Draw) -> tuple[Tensor, Tensor]:
    return moved.values, log_weights + moved.score if torch.is_tensor(moved.score) else log_weights


def by_density(log_weights: Tensor, transition: Law, moved: Draw) -> tuple[Tensor, Tensor]:
    """Particle j takes ∇ log wⱼ p(x′ⱼ | xⱼ)."""
    if not moved.values.requires_grad:
        return by_path(log_weights, transition, moved)
    fixed = moved.values.detach()
    return fixed, reweighted(log_weights, transition.log_density(fixed))


def by_marginal_path(log_weights: Tensor, transition: Law, moved: Draw) -> tuple[Tensor, Tensor]:
    """Particle j takes Σᵢ rᵢⱼ ∇ log wᵢ, with rᵢⱼ ∝ wᵢ p(x′ⱼ | xᵢ)."""
    if log_weights.requires_grad:
        log_weights = log_weights.detach() + weight_score(log_weights, moved.values, transition)
    return by_path(log_weights, transition, moved)


def by_marginal_density(log_weights: Tensor, transition: Law, moved: Draw) -> tuple[Tensor, Tensor]:
    """Particle j takes ∇ log Σᵢ wᵢ p(x′ⱼ | xᵢ)."""
    if not moved.values.requires_grad:
        return by_marginal_path(log_weights, transition, moved)
    fixed = moved.values.detach()
    return fixed, reweighted(log_weights.detach(), mixture_score(log_weights, fixed, transition))
