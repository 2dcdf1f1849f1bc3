"""The locally optimal proposal, as a Kalman analysis of each particle's process noise."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from torchda.analysis.linearity import is_affine
from torchda.analysis.proposals import Bootstrap
from torchda.core.cycle import Cycle
from torchda.core.laws import Draw, GaussianLaw, Law
from torchda.core.noise import Independent, Noise
from torchda.core.problem import Problem
from torchda.core.random import standard_normal, uniform
from torchda.linalg.basic import add_identity, diagonal, stack_rows, widest


class OptimalProposal(nn.Module):
    """p(xₖ | xₖ₋₁, yₖ), under which the weights vary least (Doucet, Godsill & Andrieu, 2000).

    It needs Gaussian process noise, which may be singular, and it also guides the draw from a
    Gaussian prior. It is exact for a linear observation with Gaussian noise. Any other is
    linearised about each particle's forecast. That could miss a mode or chase an outlier, so half
    of the particles then go unguided (Hesterberg, 1995). The weights make up for both.
    """


class LocallyOptimal(Bootstrap):
    """`OptimalProposal`, made ready for one run."""

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem.transition.trial, Noise):
            raise ValueError(
                "OptimalProposal needs process noise that is Gaussian and additive. Give such a "
                "process_noise, or a proposal of your own, or none."
            )
        likelihood, prior = problem.likelihood, problem.prior.form
        self._prior = prior if isinstance(prior, Noise) and problem.prior.members is None else None
        if not isinstance(prior, Noise):
            prior = Independent(point := problem.prior.typical(), point.abs())
        self._exact = (
            isinstance(likelihood.trial, Noise)
            and not likelihood.obstacle
            and is_affine(lambda x: likelihood.operator(x, problem.timeline.context(0)), prior)
        )

    def first(self, drawn: Tensor, cycle: Cycle) -> Draw:
        if self._prior is None:
            return Draw(drawn)
        return self(drawn, GaussianLaw(torch.zeros_like(drawn), self._prior, False), cycle)

    def __call__(self, previous: Tensor, transition: Law, cycle: Cycle) -> Draw:
        assert isinstance(transition, GaussianLaw)
        forecast, root = transition.mean, transition.root
        cycle.pool_obs_noise(forecast)
        whiten, shape = cycle.obs_noise.whiten, forecast.shape[:-1]
        about = forecast[..., :1, :] if self._exact else forecast
        ends = about.unsqueeze(-2) + stack_rows(root, -root)

        def grouped(rows: Tensor) -> Tensor:
            """The particles that share a linearisation: all of them, or each alone."""
            return rows.unflatten(-2, (ends.shape[-3], -1))

        up, down = grouped(whiten(cycle.observe(ends.flatten(-3, -2)))).chunk(2, -2)
        innovations = grouped(whiten(cycle.y - cycle.observe(forecast)))
        columns = (*shape[:-1], root.shape[-2], shape[-1])
        white = grouped(standard_normal(columns, cycle.generator, forecast).mT)
        unguided = None
        if not self._exact:
            unguided = grouped(uniform(shape, cycle.generator, forecast).unsqueeze(-1) < 0.5)
        noise, score = conditioned((up - down) / 2, innovations, white, unguided)
        return Draw(forecast + (noise @ root).flatten(-3, -2), score.flatten(-2))


def conditioned(
    s: Float[Tensor, "*batch K Y"],
    innovations: Float[Tensor, "*batch N Y"],
    white: Float[Tensor, "*batch N K"],
    unguided: Bool[Tensor, "*batch N 1"] | None,
) -> tuple[Float[Tensor, "*batch N K"], Float[Tensor, "*batch N"]]:
    """Turn draws of ε ~ p = N(0, I) into draws given d = ε S + N(0, I), and give log p / q.

    With C = I + S Sᵀ, q = N(d Sᵀ C⁻¹, C⁻¹). If a random half is `unguided`, the proposal is
    (p + q) / 2, and no ratio exceeds 2.
    """
    s, innovations, z = widest(s), widest(innovations), widest(white)
    lower = torch.linalg.cholesky_ex(add_identity(s @ s.mT)).L
    pull = torch.linalg.solve_triangular(lower.mT, innovations @ s.mT, upper=True, left=False)
    noise = torch.linalg.solve_triangular(lower, pull + z, upper=False, left=False)
    if unguided is not None:
        noise, z = z.where(unguided, noise), (z @ lower - pull).where(unguided, z)
    score = (z * z - noise * noise).sum(-1) / 2 - diagonal(lower).log().sum(-1, keepdim=True)
    if unguided is not None:
        score = math.log(2) + nn.functional.logsigmoid(score)
    return noise.to(white), score.to(white)
