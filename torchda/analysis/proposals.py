"""How particles move to the next row. A move's score is log(transition / proposal)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.analysis.linearity import is_affine
from torchda.core.calling import parameters_of
from torchda.core.cycle import Cycle
from torchda.core.distributions import unchecked
from torchda.core.laws import Draw, GaussianLaw, Law, law_around
from torchda.core.noise import Noise
from torchda.core.operator import factored, members_first, require_shape
from torchda.core.problem import CONTEXT, Problem
from torchda.core.random import standard_normal
from torchda.linalg.basic import add_identity, diagonal, stack_rows, widest

OFFERED = ("x", "forecast", "std", "y", "present", "innovation")


class Bootstrap:
    """The transition itself."""

    def __call__(self, previous: Tensor, transition: Law, cycle: Cycle) -> Draw:
        return transition.draw(cycle.generator)

    def first(self, drawn: Float[Tensor, "*batch N X"], cycle: Cycle) -> Draw:
        """The particles at the first row, given some that were drawn from the prior."""
        return Draw(drawn)


class Guided(Bootstrap):
    """A user's module or function, which returns the distribution to draw from."""

    def __init__(self, proposal: Callable[..., Any], problem: Problem) -> None:
        problem.transition.require_density("A proposal")
        names = parameters_of(proposal) or ["previous"]
        # A first parameter of any other name takes the previous particles too.
        self._positional = next(iter(names)) not in OFFERED + CONTEXT
        self._call = problem.call("proposal", proposal, self._positional, *OFFERED)

    def __call__(self, previous: Tensor, transition: Law, cycle: Cycle) -> Draw:
        offers, shape = _Offers(previous, transition, cycle), previous.shape[:-1]

        def given(name: str) -> Tensor | None:
            value = getattr(offers, name)
            return None if value is None else members_first(value.expand(*shape, -1))

        named = {name: given(name) for name in self._call.names if name not in ("t", "dt")}
        with unchecked():
            answer = self._call(*[given("x")] * self._positional, **{**cycle.context, **named})
            answer = factored("proposal", answer, previous.shape[-1], previous)
        require_shape("proposal", answer, (shape[-1], *shape[:-1], previous.shape[-1]))
        proposal = law_around("proposal", torch.zeros_like(previous), answer, personal=True)
        # An experiment's empty row is a pure forecast, whatever the others observe.
        unguided = None if cycle.present is None else transition.draw(cycle.generator.clone_state())
        moved, score = proposal.draw(cycle.generator)
        score = score + transition.log_density(moved) - proposal.log_density(moved)
        if cycle.present is None or unguided is None:
            return Draw(moved, score)
        seen = cycle.present.any(-1, keepdim=True)
        return Draw(
            moved.where(seen[..., None], unguided.values), score.where(seen, unguided.score)
        )


class _Offers:
    """What a proposal may name. Each is computed only if it does."""

    def __init__(self, previous: Tensor, transition: Law, cycle: Cycle) -> None:
        self.x, self._transition, self._cycle = previous, transition, cycle
        self.y, u = cycle.observed, cycle.context["u"]
        self.u = None if u is None else u.unsqueeze(-2)

    @cached_property
    def forecast(self) -> Tensor:
        return self._transition.mean

    @property
    def std(self) -> Tensor:
        return self._transition.std

    @property
    def present(self) -> Tensor:
        return self._cycle.mask(torch.ones_like(self.y)).bool()

    @property
    def innovation(self) -> Tensor:
        return self._cycle.mask(self.y - self._cycle.likelihood(self.forecast).mean)


class OptimalProposal(nn.Module):
    """p(xₖ | xₖ₋₁, yₖ), under which the weights vary least (Doucet, Godsill & Andrieu, 2000).

    It needs Gaussian process noise, which may be singular. It is exact for a linear observation
    with Gaussian noise. Any other is linearised about each particle's forecast, and the weights
    make up for the difference. It also guides the draw from a Gaussian prior.
    """


class LocallyOptimal(Bootstrap):
    """`OptimalProposal`, made ready for one run."""

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem.transition.trial, Noise):
            raise ValueError(
                "OptimalProposal needs process noise that is Gaussian and additive. Give such a "
                "process_noise, or a proposal of your own, or none."
            )
        likelihood, first = problem.likelihood, problem.timeline.context(0)
        prior = problem.prior.form
        self._prior = prior if isinstance(prior, Noise) and problem.prior.members is None else None
        # One linearisation then serves all particles. Were that wrong, the weights would mend it.
        self._linear = (
            isinstance(prior, Noise)
            and not (likelihood.obstacle or likelihood.operator.call.names)
            and is_affine(lambda x: likelihood.operator(x, first), prior)
        )

    def first(self, drawn: Tensor, cycle: Cycle) -> Draw:
        if self._prior is None:
            return Draw(drawn)
        return self(drawn, GaussianLaw(torch.zeros_like(drawn), self._prior, False), cycle)

    def __call__(self, previous: Tensor, transition: Law, cycle: Cycle) -> Draw:
        assert isinstance(transition, GaussianLaw)
        forecast, root = transition.mean, transition.root
        cycle.pool_obs_noise(forecast)
        about = forecast[..., :1, :] if self._linear else forecast
        ends = about.unsqueeze(-2) + stack_rows(root, -root)
        seen = cycle.obs_noise.whiten(cycle.observe(ends.flatten(-3, -2)))
        up, down = seen.unflatten(-2, (ends.shape[-3], -1)).chunk(2, -2)
        innovations = cycle.obs_noise.whiten(cycle.y - cycle.observe(forecast))

        # The particles that share a linearisation form a group: all of them, or each alone.
        groups = innovations.unflatten(-2, (ends.shape[-3], -1))
        white = standard_normal((*forecast.shape[:-1], root.shape[-2]), cycle.generator, forecast)
        noise, score = conditioned(
            (up - down) / 2, groups, white.unflatten(-2, groups.shape[-3:-1])
        )
        return Draw(forecast + (noise @ root).flatten(-3, -2), score.flatten(-2))


def conditioned(
    s: Float[Tensor, "*batch K Y"],
    innovations: Float[Tensor, "*batch N Y"],
    white: Float[Tensor, "*batch N K"],
) -> tuple[Float[Tensor, "*batch N K"], Float[Tensor, "*batch N"]]:
    """Turn standard normal draws into draws of ε ~ N(0, I) given d = ε S + N(0, I).

    That is q = N(d Sᵀ C⁻¹, C⁻¹) with C = I + S Sᵀ. The score is log N(ε; 0, I) − log q(ε).
    """
    s, innovations, z = widest(s), widest(innovations), widest(white)
    lower = torch.linalg.cholesky_ex(add_identity(s @ s.mT)).L
    pull = torch.linalg.solve_triangular(lower.mT, innovations @ s.mT, upper=True, left=False)
    noise = torch.linalg.solve_triangular(lower, pull + z, upper=False, left=False)
    score = (z * z - noise * noise).sum(-1) / 2 - diagonal(lower).log().sum(-1, keepdim=True)
    return noise.to(white), score.to(white)


def mover(proposal: Callable[..., Any] | None, problem: Problem) -> Bootstrap:
    if proposal is None:
        return Bootstrap()
    if isinstance(proposal, OptimalProposal):
        return LocallyOptimal(problem)
    return Guided(proposal, problem)
