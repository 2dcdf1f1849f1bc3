"""Resampling without chance: each new particle is an average of old ones."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, center
from torchda.analysis.particles import (
    Kernel,
    even,
    runner_up_weights,
    standardised,
    weighted_exactly,
)
from torchda.analysis.resampling.base import Resampled, Resampler
from torchda.core.problem import Problem
from torchda.core.values import (
    Value,
    cast,
    current,
    require_count,
    require_flag,
    require_positive,
    store,
)
from torchda.linalg.basic import identity, safe_sqrt
from torchda.linalg.sinkhorn import transport


def transported(
    particles: Float[Tensor, "*batch N X"],
    log_weights: Float[Tensor, "*batch N"],
    epsilon: Float[Tensor, "*#batch 1"],
    iterations: int,
) -> Centered:
    """The evenly weighted ensemble T x, with T the optimal plan from the weights to even ones.

    The cost is the mean squared distance over the variables. Each side is in units of its own
    spread, so ε means the same however far an observation narrows the cloud. The mean is the
    weighted one exactly, even if the iteration has not converged.
    """
    targets = standardised(particles, even(log_weights).exp())
    # Further out there is next to no weight, and the cost would only lose its digits.
    sources = standardised(particles, runner_up_weights(log_weights)).clamp(-8, 8)
    # A target's own square is constant along its row, which leaves the plan alone.
    cost = (
        sources.square().mean(-1).unsqueeze(-2) - (2 / particles.shape[-1] * targets) @ sources.mT
    )
    mean, anomalies = weighted_exactly(particles, log_weights.exp())
    plan = transport(cost, log_weights, epsilon, iterations)
    return Centered(mean, center(plan @ anomalies).anomalies)


def with_covariance_of(
    ensemble: Centered, particles: Float[Tensor, "*batch N X"], log_weights: Tensor
) -> Centered:
    """Map the anomalies linearly to the weighted covariance. Linear constraints still hold."""
    size, weights = particles.shape[-2], log_weights.exp()
    # A kernel's covariance is the unbiased one.
    bias = (weights * (1 - weights)).sum(-1, keepdim=True) * (size / (size - 1))
    wanted = Kernel(particles, log_weights, safe_sqrt(bias.clamp(min=0)))
    white = wanted.whiten(ensemble.anomalies)
    # No direction is stretched more than tenfold: what is left of a lost one is rounding.
    kept = (white.mT @ white / (size - 1)).lerp(identity(white.shape[-1], white), 0.01)
    upper = torch.linalg.cholesky_ex(kept, upper=True).L
    stretch = torch.linalg.solve_triangular(upper, wanted.root, upper=True)
    return Centered(ensemble.mean, white @ stretch)


class OptimalTransport(Resampler):
    """Entropy-regularised optimal transport (Corenflos, Thornton, Deligiannidis & Doucet, 2021).

    With `threshold=1`, a run is a continuous function of every parameter. It costs N² for each
    iteration, and N³ for a gradient.

    Args:
        epsilon: The regularisation, which blurs the cloud's shape. If it is below the particles'
            squared spacing, a run is chaotic and its gradient grows exponentially. The default is
            3 N^(−2/(X+2)), and at least 0.05.
        iterations: Sinkhorn's. A smaller ε needs more. Their number does not affect the memory.
        restore: Give the new particles the weighted covariance. Without that, as in the paper,
            each resampling loses about ε X / 2 of the variance, and more of a thin direction's.
    """

    epsilon: Value | None

    def __init__(
        self, epsilon: Value | None = None, iterations: int = 30, *, restore: bool = True
    ) -> None:
        super().__init__()
        store(self, "epsilon", epsilon)
        if epsilon is not None:
            require_positive("epsilon", self.epsilon)
        self.iterations = require_count("iterations", iterations, 1)
        self.restore = require_flag("restore", restore)

    def _prepare(self, problem: Problem) -> None:
        if self.epsilon is not None:
            require_positive("epsilon", self.epsilon)
            problem.parameter("epsilon", current(self.epsilon), 1)

    def forward(
        self, particles: Tensor, log_weights: Tensor, generator: torch.Generator | None = None
    ) -> Resampled:
        return Resampled(self._ensemble(particles, log_weights).members, even(log_weights), None)

    def _ensemble(self, particles: Tensor, log_weights: Tensor) -> Centered:
        size, dim = particles.shape[-2:]
        default = max(0.05, 3 * size ** (-2 / (dim + 2)))
        epsilon = torch.atleast_1d(
            cast(default if self.epsilon is None else self.epsilon, particles)
        )
        moved = transported(particles, log_weights, epsilon, self.iterations)
        return with_covariance_of(moved, particles, log_weights) if self.restore else moved
