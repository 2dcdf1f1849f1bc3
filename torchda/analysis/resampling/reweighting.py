"""Differentiable resamplers that select particles, and put the gradient into their weights."""

import math

import torch
from torch import Tensor

from torchda.analysis.particles import Kernel, scott_factor, take
from torchda.analysis.resampling import inheritance
from torchda.analysis.resampling.base import Resampled, Resampler
from torchda.analysis.resampling.scores import kernel_score, reweighted
from torchda.analysis.resampling.selection import Selection, Systematic
from torchda.core.laws import gradient_only
from torchda.core.noise import Independent
from torchda.core.problem import Problem
from torchda.core.values import Value, cast, current, require, require_flag, require_positive, store


class Reweighting(Resampler):
    def __init__(self, base: Selection | None = None) -> None:
        super().__init__()
        if not isinstance(base, Selection | None):
            raise ValueError(
                "base must be Systematic(), Stratified(), Residual() or Multinomial(); "
                f"got {type(base).__name__}."
            )
        self.base = base or Systematic()


class Soft(Reweighting):
    """Draw from q = α w + (1 − α) / N, and weigh by w / q (Karkus, Hsu & Lee, 2018).

    The gradient is biased at any α.

    Args:
        alpha: In (0, 1].
        base: The scheme that draws. By default, `Systematic()`.
    """

    alpha: Value

    def __init__(self, alpha: Value = 0.5, base: Selection | None = None) -> None:
        super().__init__(base)
        store(self, "alpha", alpha)
        self._check()

    def _check(self) -> Tensor:
        alpha = current(self.alpha)
        require("alpha", (alpha > 0) & (alpha <= 1), alpha, "in (0, 1]")
        return alpha

    def _prepare(self, problem: Problem) -> None:
        problem.parameter("alpha", self._check(), 1)

    def forward(
        self, particles: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> Resampled:
        alpha, size = cast(self.alpha, log_weights), log_weights.shape[-1]
        chances = alpha * log_weights.exp() + (1 - alpha) / size
        ancestors = self.base.ancestors(chances, generator)
        # Their sum is 1 only on average. To divide by it would bias the likelihood.
        ratios = log_weights.gather(-1, ancestors) - chances.gather(-1, ancestors).log()
        return Resampled(take(particles, ancestors), ratios - math.log(size), ancestors)


class StopGradient(Reweighting):
    """The base's values, with the weight w / stop(w) on each copy (Ścibior & Wood, 2021).

    The gradient of the log-likelihood is then a consistent estimate of the score, at little cost.
    Its variance grows faster than the length of the series.

    Args:
        base: The scheme that draws. By default, `Systematic()`.
        pathwise: Differentiate each particle's path, and not the transition's density at the
            particle. That has less variance if the process noise is tiny. It is also what happens
            with a proposal, or if the density is missing or has a bounded support.
    """

    def __init__(self, base: Selection | None = None, *, pathwise: bool = False) -> None:
        super().__init__(base)
        self.pathwise = require_flag("pathwise", pathwise)

    def forward(
        self, particles: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> Resampled:
        copies, flat, ancestors = self.base(particles, log_weights, generator)
        if log_weights.requires_grad:
            flat = flat + gradient_only(log_weights).gather(-1, ancestors)
        return Resampled(copies, flat, ancestors)

    def _follows_paths(self, problem: Problem, guided: bool) -> bool:
        return self.pathwise or guided or not inheritance.has_smooth_density(problem.transition)

    def _inheritance(self, problem: Problem, guided: bool) -> inheritance.Inheritance:
        return (
            inheritance.by_path if self._follows_paths(problem, guided) else inheritance.by_density
        )


class MarginalStopGradient(StopGradient):
    """`StopGradient`, with each particle's gradient averaged over all its possible ancestors.

    The variance then grows only as the length of the series (Poyiadjis, Doucet & Singh, 2011). It
    needs the transition's density, and a gradient costs N² in each cycle. The arguments are
    `StopGradient`'s. Along paths, only the weights' part of the gradient is averaged.
    """

    def _inheritance(self, problem: Problem, guided: bool) -> inheritance.Inheritance:
        problem.transition.require_density(type(self).__name__)
        if self._follows_paths(problem, guided):
            return inheritance.by_marginal_path
        return inheritance.by_marginal_density


class KernelMixture(Reweighting):
    """Draw from a kernel density m, and weigh by m / stop(m) (Younis & Sudderth, 2023).

    No two particles are alike afterwards, so it suits models without process noise. The kernels
    widen the filter, which biases the likelihood. A gradient costs N² in each cycle.

    Args:
        bandwidth: A kernel has (bandwidth × N^(−1/(X+4)))² times the weighted covariance.
        base: The scheme that draws the kernels. By default, `Systematic()`.
        std: In place of that, a fixed kernel with this standard deviation for each variable.
    """

    bandwidth: Value
    std: Value | None

    def __init__(
        self, bandwidth: Value = 1.0, base: Selection | None = None, *, std: Value | None = None
    ) -> None:
        super().__init__(base)
        store(self, "bandwidth", bandwidth)
        store(self, "std", std)
        if std is not None and not (isinstance(self.bandwidth, float) and self.bandwidth == 1):
            raise ValueError("KernelMixture takes a bandwidth or a std, and not both.")
        require_positive(*self._width())

    def _width(self) -> tuple[str, Value]:
        return ("bandwidth", self.bandwidth) if self.std is None else ("std", self.std)

    def _prepare(self, problem: Problem) -> None:
        name, width = self._width()
        require_positive(name, width)
        problem.parameter(name, current(width))

    def _kernel(self, particles: Tensor, log_weights: Tensor) -> Kernel | Independent:
        if self.std is None:
            width = cast(self.bandwidth, particles) * scott_factor(particles)
            return Kernel(particles, log_weights, width)
        std = cast(self.std, particles)
        return Independent(std, std.expand(*std.shape[:-1], particles.shape[-1]))

    def forward(
        self, particles: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> Resampled:
        kernel = self._kernel(particles, log_weights)
        centres, flat, ancestors = self.base(particles, log_weights, generator)
        drawn = kernel.columnwise(log_weights.shape, generator).add_(centres)
        if not (drawn.requires_grad or log_weights.requires_grad):
            return Resampled(drawn, flat, ancestors)
        drawn, origin = drawn.detach(), drawn[..., :1, :].detach()
        white = kernel.whiten(drawn - origin), kernel.whiten(particles - origin)
        # The kernels' normalising constant is the same for all, so `reweighted` would remove it.
        return Resampled(drawn, reweighted(flat, kernel_score(log_weights, *white)), ancestors)
