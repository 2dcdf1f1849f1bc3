"""The ways in which a model and its noise make a state into the next one, or into y."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from torchda.core import families
from torchda.core.cached import cached_property
from torchda.core.laws import Draw, ImplicitLaw, Law, law_around
from torchda.core.noise import Correlated, Noise
from torchda.core.operator import Operator
from torchda.core.timeline import Context


class Source:
    """A noise that does not depend on the state. Without a function, it never changes."""

    def __init__(
        self,
        role: str,
        size: int,
        trial: Noise | Distribution,
        function: Callable[[Context], Noise | Distribution] | None,
    ) -> None:
        self.role, self.size, self.trial, self._function = role, size, trial, function

    def __call__(self, context: Context) -> Noise | Distribution:
        return self.trial if self._function is None else self._function(context)

    def around(self, center: Tensor, context: Context) -> Law:
        return law_around(self.role, center, self(context), personal=False)

    def moments(self, context: Context) -> Noise:
        if self._function is None:
            return self._constant_moments
        return families.matched(self.role, self(context), self.size)

    def settle(self) -> None:
        if self._function is None and isinstance(self.trial, Noise):
            self.trial.settle()
            self._constant_moments.settle()

    @cached_property
    def _constant_moments(self) -> Noise:
        return families.matched(self.role, self.trial, self.size)


class Channel(ABC):
    """The law of an output, given the state.

    Attributes:
        trial: The distribution that was met before the run, or None if it has no density.
        obstacle: Why the output is not the model's plus a noise of its own, or None if it is.
    """

    trial: Noise | Distribution | None = None
    obstacle: str | None = None

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    @abstractmethod
    def law(self, rows: Float[Tensor, "*batch N X"], context: Context) -> Law: ...

    def expected(self, rows: Float[Tensor, "*batch N X"], context: Context) -> Tensor:
        """The mean of the output, less that of any additive noise."""
        return self.operator(rows, context)

    def noise(self, context: Context) -> Noise | None:
        """The Gaussian with the moments of the additive noise."""
        return None

    def settle(self) -> None:
        """Work out now what the cycles would otherwise leave to the first that needs it."""
        if (source := getattr(self, "source", None)) is not None:
            source.settle()

    def require_additive(self, method: Any) -> None:
        if self.obstacle:
            raise ValueError(
                f"{type(method).__name__} needs one covariance for noise that is added to all "
                f"states alike, but {self.obstacle}. Use ParticleFilter, or an ensemble filter, "
                "or UKF."
            )

    def require_density(self, user: str) -> None:
        role, trial = self.operator.call.role, self.trial
        if trial is None:
            raise ValueError(
                f"{user} needs the density of the transition, but "
                f"{self.obstacle or 'there is no process noise'}. Give additive process_noise, "
                "or let the dynamics return a distribution."
            )
        if isinstance(trial, Noise) and self._is_singular(trial):
            raise ValueError(
                f"{user} needs the density of the noise of the {role}, whose covariance is "
                "singular. Give every component a positive variance."
            )

    def _is_singular(self, trial: Noise) -> bool:
        return not trial.has_density


class Noiseless(Channel):
    def law(self, rows: Tensor, context: Context) -> Law:
        return ImplicitLaw(lambda generator: Draw(self.operator.columnwise(rows, context)))


class Additive(Channel):
    """model(x) + noise."""

    def __init__(self, operator: Operator, source: Source) -> None:
        super().__init__(operator)
        self.source, self.trial = source, source.trial

    def law(self, rows: Tensor, context: Context) -> Law:
        return self.source.around(self.operator.columnwise(rows, context), context)

    def noise(self, context: Context) -> Noise:
        return self.source.moments(context)


class Varying(Channel):
    """A center plus a draw from the distribution that `spread` gives for each state."""

    def __init__(self, operator: Operator, spread: Operator) -> None:
        super().__init__(operator)
        self.spread, self.trial = spread, spread.trial
        self._has_moments = not isinstance(self.trial, Distribution)

    @abstractmethod
    def _center(self, rows: Float[Tensor, "*batch N X"], context: Context) -> Tensor: ...

    def law(self, rows: Tensor, context: Context) -> Law:
        noise = self.spread.distribution(rows, context)
        return law_around(self.spread.call.role, self._center(rows, context), noise, personal=True)

    def expected(self, rows: Tensor, context: Context) -> Tensor:
        if not self._has_moments and isinstance(self.trial, Distribution):
            families.require_moments(self.spread.call.role, self.trial, self.spread.size)
            self._has_moments = True
        return self.law(rows, context).mean

    def _is_singular(self, trial: Noise) -> bool:
        # Only too few rows show that it is so at every state, and not just at the one tried.
        return isinstance(trial, Correlated) and trial.root.shape[-2] < trial.root.shape[-1]


class StateDependent(Varying):
    """model(x) + noise(x)."""

    def __init__(self, operator: Operator, spread: Operator) -> None:
        super().__init__(operator, spread)
        self.obstacle = f"{spread.call.role} depends on the state"

    def _center(self, rows: Tensor, context: Context) -> Tensor:
        return self.operator(rows, context)


class Conditional(Varying):
    """A model that returns the distribution of its output."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator, operator)
        self.obstacle = f"the distribution from `{operator.call.role}` depends on the state"

    def _center(self, rows: Tensor, context: Context) -> Tensor:
        """Zero, and NaN for the rows that are not finite, which the model is not shown."""
        zero = (0 * rows.detach()).sum(-1, keepdim=True)
        batch = torch.broadcast_shapes(rows.shape[:-2], self.operator.batch)
        return zero.expand(*batch, -1, self.operator.size)


class Driven(Channel):
    """model(x, noise)."""

    obstacle = "the noise enters inside the dynamics"

    def __init__(self, operator: Operator, source: Source) -> None:
        super().__init__(operator)
        self.source = source

    def law(self, rows: Tensor, context: Context) -> Law:
        def draw(generator: torch.Generator) -> Draw:
            zero = rows.new_zeros(()).expand(*rows.shape[:-1], self.source.size)
            noise = self.source.around(zero, context).draw(generator)
            return Draw(self.operator(rows, context, noise=noise.values), noise.score)

        return ImplicitLaw(draw)
