"""The Kalman filter."""

from torch import Tensor

from torchda.analysis.linearity import linear_part
from torchda.core.cycle import Cycle
from torchda.core.problem import Problem
from torchda.core.state import GaussianBelief
from torchda.linalg.basic import stack_rows
from torchda.linalg.roots import compress
from torchda.methods.gaussian.base import GaussianMethod


class KalmanFilter(GaussianMethod):
    """The exact filter for linear models, in square-root form.

    The models may be any modules or functions that are linear, up to an offset. Every covariance
    may be singular, the observation noise's too.
    """

    def prepare(self, problem: Problem) -> None:
        prior = problem.prior.matched
        self.require_linear(problem.transition, problem.timeline.first_forecast(), prior)
        self.require_linear(problem.likelihood, problem.timeline.context(0), prior)

    def predict(self, belief: GaussianBelief, cycle: Cycle, constants: None) -> GaussianBelief:
        if cycle.first:
            return belief
        self.recheck(cycle.problem.dynamics, cycle.advance, cycle)
        mean = cycle.advance(belief.mean.unsqueeze(-2)).squeeze(-2)
        root = linear_part(cycle.advance, belief.root)
        if (noise := cycle.process_noise) is not None:
            mean, root = mean + noise.mean, stack_rows(root, noise.root)
        return GaussianBelief(mean, root)

    def keep(self, root: Tensor) -> Tensor:
        return compress(root)
