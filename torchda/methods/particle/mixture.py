"""The Gaussian-mixture filter."""

from collections.abc import Collection

import torch
from torch import Tensor

from torchda.analysis.ensemble import Centered, center
from torchda.analysis.mixture import kernel_mixture, mixture_update
from torchda.analysis.particles import effective_size
from torchda.core.cycle import Cycle
from torchda.core.method import Estimate
from torchda.core.mixture import Components
from torchda.core.problem import Problem
from torchda.core.random import uniform
from torchda.core.values import Value, current, require, store
from torchda.methods.ensemble.base import Constants
from torchda.methods.particle.bridge import Bridge


class GaussianMixtureFilter(Bridge):
    """A Kalman analysis of a kernel about each member (Anderson & Anderson, 1999).

    The kernels are reweighed, and new members are drawn from them. The estimates are the
    mixture's own moments. At the first row, a `Mixture` prior takes the kernels' place.

    Args:
        members: The size of the ensemble.
        inflation: Multiplies the anomalies after the analysis. A number, tensor or module.
        bandwidth: The kernels' width as a share of the ensemble's. At 1 this is an ensemble
            Kalman filter, and towards 0 a particle filter. By default, N^(−1/(X+4)).
    """

    bandwidth: Value | None

    def __init__(
        self, members: int, inflation: Value = 1.0, *, bandwidth: Value | None = None
    ) -> None:
        super().__init__(members, inflation)
        store(self, "bandwidth", bandwidth)
        self._bandwidth(1)

    def _bandwidth(self, dim: int) -> Tensor:
        default = self.members ** (-1 / (dim + 4))
        width = current(default if self.bandwidth is None else self.bandwidth)
        require("bandwidth", (width > 0) & (width <= 1), width, "in (0, 1]")
        return width

    def prepare(self, problem: Problem) -> Constants:
        constants = super().prepare(problem)
        constants.own = problem.parameter("bandwidth", self._bandwidth(problem.state_dim), 1)
        return constants

    def analyse(
        self, members: Tensor, cycle: Cycle, constants: Constants, record: Collection[str]
    ) -> tuple[Centered, Estimate]:
        prior, batch = cycle.problem.prior.form, cycle.problem.batch
        if cycle.first and isinstance(prior, Components):
            prior = prior._replace(means=prior.means.expand(*batch, -1, -1))
        else:
            prior = kernel_mixture(members, bandwidth=constants.own)
        cycle.pool_obs_noise(members)
        posterior, log_evidence = mixture_update(
            prior, cycle.observe, cycle.y, self.invertible_noise(cycle), cycle.count
        )

        strata = torch.arange(self.members, device=members.device)
        points = (strata + uniform((*batch, 1), cycle.generator, members)) / self.members
        drawn, moments = posterior.draw(points, cycle.generator).values, posterior.matched()
        # A prior's few components may well end with one of them certain. That is no collapse.
        size = effective_size(posterior.log_weights.exp()) * (self.members / prior.means.shape[-2])
        estimate = Estimate(
            moments.mean,
            moments.root.square().sum(-2),
            log_evidence,
            cov=moments.cov if "cov" in record else None,
            effective_size=size,
        )
        # Centred draws put no sampling error into the mean.
        return Centered(moments.mean.unsqueeze(-2), center(drawn).anomalies), estimate

    def collapse(self) -> tuple[int, str]:
        return self.members, "Try more members, a larger bandwidth or more inflation."
