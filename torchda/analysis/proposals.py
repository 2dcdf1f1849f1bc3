"""How particles move to the next row. A move's score is log(transition / proposal)."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core import host
from torchda.core.cached import cached_property
from torchda.core.cycle import Cycle
from torchda.core.distributions import unchecked
from torchda.core.laws import Draw, Law, law_around
from torchda.core.operator import factored, members_first, require_shape
from torchda.core.problem import Problem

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
        self._call = problem.call("proposal", proposal, False, *OFFERED)

    def __call__(self, previous: Tensor, transition: Law, cycle: Cycle) -> Draw:
        offers, shape = _Offers(previous, transition, cycle), previous.shape[:-1]

        def given(name: str) -> Tensor | None:
            value = getattr(offers, name)
            return None if value is None else members_first(value.expand(*shape, -1))

        named = {name: given(name) for name in self._call.names if name not in ("t", "dt")}
        with unchecked():
            answer = self._call(**{**cycle.context, **named})
            answer = factored("proposal", answer, previous.shape[-1], previous)
        require_shape("proposal", answer, (shape[-1], *shape[:-1], previous.shape[-1]))
        proposal = law_around("proposal", torch.zeros_like(previous), answer, personal=True)
        # An experiment's empty row is a pure forecast, whatever the others observe.
        unguided = None if cycle.present is None else transition.draw(host.fork(cycle.generator))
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
