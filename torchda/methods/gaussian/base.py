"""What the linear Gaussian methods share."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from torchda.analysis.kalman import kalman_update
from torchda.analysis.linearity import is_affine, linear_part
from torchda.core.channels import Channel
from torchda.core.cycle import Cycle
from torchda.core.method import Estimate, Method
from torchda.core.noise import Noise
from torchda.core.operator import Operator
from torchda.core.problem import Problem
from torchda.core.state import GaussianBelief
from torchda.core.timeline import Context


def require_affine(
    method: Method, role: str, model: Callable[[Tensor], Tensor], prior: Noise
) -> None:
    if not is_affine(model, prior):
        raise ValueError(
            f"{type(method).__name__} needs linear models, but the system's {role} "
            "is not linear. Use an ensemble filter such as ETKF."
        )


class GaussianMethod(Method):
    belief_type = GaussianBelief
    recordable = ("log_likelihood", "cov")

    @abstractmethod
    def predict(self, belief: GaussianBelief, cycle: Cycle, constants: Any) -> GaussianBelief:
        """The belief at the cycle's row, before its observation."""

    def require_linear(self, channel: Channel, context: Context, prior: Noise) -> None:
        channel.require_additive(self)
        operator = channel.operator
        require_affine(self, operator.call.role, lambda x: operator(x, context), prior)

    def recheck(self, operator: Operator, model: Callable[[Tensor], Tensor], cycle: Cycle) -> None:
        """A model that changes with time or inputs may be linear in one row and not in the next."""
        if operator.call.names:
            require_affine(self, operator.call.role, model, cycle.problem.prior.matched)

    def keep(self, root: Tensor) -> Tensor:
        """The root that the next cycle is given."""
        return root

    def start(self, problem: Problem, generator: torch.Generator) -> GaussianBelief:
        return from_noise(problem.prior.matched, problem)

    def check(self, belief: GaussianBelief, problem: Problem) -> None:
        if belief.mean.shape[-1] != problem.state_dim:
            raise ValueError(
                f"The state's mean has shape {tuple(belief.mean.shape)}; "
                f"expected (*batch, {problem.state_dim})."
            )

    def step(
        self, belief: GaussianBelief, cycle: Cycle, constants: Any, record: Collection[str]
    ) -> tuple[GaussianBelief, Estimate]:
        mean, root = self.predict(belief, cycle, constants)
        log_likelihood = mean.new_zeros(())
        if not cycle.blank:
            self.recheck(cycle.problem.observation, cycle.observe, cycle)
            row = mean.unsqueeze(-2)
            row, root, log_likelihood = kalman_update(
                row,
                root,
                linear_part(cycle.observe, root),
                cycle.y - cycle.observe(row),
                cycle.obs_noise,
                cycle.count,
            )
            mean = row.squeeze(-2)
        root, cov = self.keep(root), None
        if "cov" in record:
            product = root.mT @ root
            cov = (product + product.mT) / 2
        estimate = Estimate(mean, root.square().sum(-2), log_likelihood, cov=cov)
        return GaussianBelief(mean, root), estimate


def from_noise(noise: Noise, problem: Problem) -> GaussianBelief:
    """Experiments share one covariance, and its cost, until their gaps or models differ."""
    root = noise.root[(None,) * (len(problem.batch) - len(noise.batch))]
    return GaussianBelief(noise.mean.expand(*problem.batch, -1).clone(), root.clone())
