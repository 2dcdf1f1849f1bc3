"""One step of backward simulation: from a state to a parent i, with chance ∝ wᵢ p(state | xᵢ)."""

from collections.abc import Callable

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.analysis.particles import take
from torchda.analysis.resampling.scores import mixture_score
from torchda.core.laws import Law, gradient_only
from torchda.core.random import inverse_cdf
from torchda.linalg.basic import block_rows


@torch.no_grad()
def draw_parents(
    transition: Law,
    log_weights: Float[Tensor, "*batch N"],
    states: Float[Tensor, "*batch M X"],
    points: Float[Tensor, "*batch M"],
) -> Int[Tensor, "*batch M"]:
    """For each state, the particle at its point's quantile of the backward kernel."""
    block = block_rows(log_weights)
    parents = [
        inverse_cdf(transition.backward_kernel(log_weights, some), at.unsqueeze(-1).contiguous())
        for some, at in zip(states.split(block, -2), points.split(block, -1), strict=True)
    ]
    return torch.cat(parents, -2).squeeze(-1)


def parent_score(
    transition: Callable[[Tensor], Law],
    particles: Float[Tensor, "*batch N X"],
    log_weights: Float[Tensor, "*batch N"],
    states: Float[Tensor, "*batch N X"],
    parents: Int[Tensor, "*batch N"],
) -> Float[Tensor, "*batch N"]:
    """Zero, with the gradient of the log-probability of those choices."""
    joint = log_weights.gather(-1, parents) + transition(take(particles, parents)).log_density(
        states
    )
    return gradient_only(joint) - mixture_score(log_weights, states, transition(particles))
