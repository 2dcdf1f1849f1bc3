"""The ensemble transform particle filter."""

from collections.abc import Collection

from torch import Tensor

from torchda.analysis.ensemble import Centered, center
from torchda.analysis.particles import Kernel, even, normalise
from torchda.analysis.resampling.transport import OptimalTransport
from torchda.core.cycle import Cycle
from torchda.core.method import Estimate
from torchda.core.problem import Problem
from torchda.core.values import Value, current, require_non_negative, store
from torchda.methods.ensemble.base import Constants
from torchda.methods.particle.bridge import Bridge
from torchda.methods.particle.filter import summarise_weighted


class ETPF(Bridge):
    """Weigh the members, and move them to even weights by optimal transport (Reich, 2013).

    It takes any likelihood. The transport is regularised, and the covariance that this loses is
    given back. The estimates are those of the weighted members.

    Args:
        members: The size of the ensemble.
        inflation: Multiplies the anomalies after the analysis. A number, tensor or module.
        rejuvenation: Adds noise with rejuvenation² times the forecast's covariance after the
            analysis. A model without process noise needs some: try 0.2.
        transport: By default, `resampling.OptimalTransport(epsilon=0.03, iterations=100)`. A
            gradient through many cycles needs a larger ε, such as `OptimalTransport`'s default.
    """

    rejuvenation: Value

    def __init__(
        self,
        members: int,
        inflation: Value = 1.0,
        *,
        rejuvenation: Value = 0.0,
        transport: OptimalTransport | None = None,
    ) -> None:
        super().__init__(members, inflation)
        store(self, "rejuvenation", rejuvenation)
        require_non_negative("rejuvenation", self.rejuvenation)
        if not isinstance(transport, OptimalTransport | None):
            raise ValueError(
                f"transport must be a resampling.OptimalTransport; got {type(transport).__name__}."
            )
        self.transport = transport or OptimalTransport(0.03, 100)

    def prepare(self, problem: Problem) -> Constants:
        problem.likelihood.require_density(type(self).__name__)
        self.transport._prepare(problem)
        constants, share = super().prepare(problem), current(self.rejuvenation)
        require_non_negative("rejuvenation", share)
        admitted = problem.parameter("rejuvenation", share)
        constants.own = admitted if share.requires_grad or share.any() else None
        return constants

    def analyse(
        self, members: Tensor, cycle: Cycle, constants: Constants, record: Collection[str]
    ) -> tuple[Centered, Estimate]:
        flat = even(members[..., 0])
        weights, log_weights, log_likelihood = normalise(flat + cycle.log_likelihoods(members))
        estimate = summarise_weighted(members, weights, record)
        mean, anomalies = self.transport._ensemble(members, log_weights)
        if (rejuvenation := constants.own) is not None:
            kernel = Kernel(members, flat, rejuvenation)
            anomalies = anomalies + center(kernel.columnwise(flat.shape, cycle.generator)).anomalies
        estimate = estimate._replace(log_likelihood=log_likelihood, weights=None)
        return Centered(mean, anomalies), estimate

    def collapse(self) -> tuple[int, str]:
        return self.members, "Try more members, rejuvenation or an ensemble Kalman filter."
