"""A system made ready for one run: sizes known, shapes checked, noises factored."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import Distribution

from torchda.core import channels, families
from torchda.core.cached import cached_property
from torchda.core.calling import Call, requires
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.domain import Domain
from torchda.core.geometry import Geometry
from torchda.core.noise import Noise
from torchda.core.operator import Operator, batch_of, factored, stated_shape
from torchda.core.priors import Prior
from torchda.core.system import NoiseModel, StateSpaceModel, stated_dim
from torchda.core.timeline import Context, Timeline
from torchda.core.values import broadcast_batches, cast, require_components

CONTEXT = ("t", "dt", "u")


class Problem:
    """Everything that is worked out once, outside the loop over time.

    Attributes:
        transition, likelihood: The dynamics and the observation operator, each with its noise.
        domain, obs_circle: The constraints on the state, and any angles among the observations.
    """

    def __init__(
        self, system: StateSpaceModel, timeline: Timeline, like: Tensor, state_dim: int
    ) -> None:
        self.system, self.timeline, self.like = system, timeline, like
        self.batch: tuple[int, ...] = ()
        self._batches: dict[str, Sequence[int]] = {}
        self._named: set[str] = set()
        self.admit("times and inputs", timeline.batch)
        self.state_dim = state_dim
        self.domain, prior = Domain(system, state_dim, like), system.prior
        if isinstance(prior, Ensemble) and not self.domain.free and prior.dim == state_dim:
            prior = Ensemble(self.domain.tidy(cast(prior.members, like)))
        self.prior = Prior(prior, state_dim, like)
        for name, batch in self.prior.batches.items():
            self.admit(name, batch)
        self._point = self.prior.typical()
        self.transition = self._transition(timeline.first_forecast())
        self.likelihood = self._likelihood(timeline.context(0))
        self.dynamics, self.observation = self.transition.operator, self.likelihood.operator
        self.obs_dim = self.observation.size
        self.obs_circle = self.domain.observed_circle(self.obs_dim)

    @classmethod
    def fitting(
        cls, system: StateSpaceModel, timeline: Timeline, like: Tensor, obs_dim: int | None
    ) -> "Problem":
        """The problem with the state's size as stated, or else the least that gives `obs_dim`."""
        if (stated := system._state_dim()) is not None:
            return cls(system, timeline, like, stated)
        with contextlib.suppress(ValueError):
            scalar = cls(system, timeline, like, 1)
            if obs_dim in (None, scalar.obs_dim):
                return scalar
        return cls(system, timeline, like, system._unstated_dim(obs_dim or 1))

    def warn_of_surprises(self) -> None:
        for surprise in self.timeline.surprises(self._named):
            warnings.warn(surprise, stacklevel=4)

    def admit(self, name: str, batch: Sequence[int]) -> None:
        """Widen the run's batch shape to hold these batch axes."""
        self._batches[name] = batch
        self.batch = broadcast_batches(self._batches)

    def parameter(self, name: str, value: Tensor, size: int | None = None) -> Tensor:
        """Check and admit a method's parameter, (*batch, 1) or (*batch, `size` or X)."""
        require_components(name, value, size or self.state_dim)
        self.admit(name, value.shape[:-1])
        return torch.atleast_1d(value.to(self.like))

    def factor(self, role: str, distribution: Gaussian | Ensemble, dim: int) -> Noise:
        noise = distribution.factored(role, dim, self.like)
        self.admit(f"{role}'s mean", noise.mean.shape[:-1])
        self.admit(role, noise.batch)
        return noise

    @cached_property
    def geometry(self) -> Geometry | None:
        """One that stands still. Observations that move are refused, except after `follow`."""
        return self._checked(self.system._places())

    @property
    def moves(self) -> bool:
        """Whether the observations' places depend on the row."""
        return any(isinstance(x, Geometry) and x.times is not None for x in self.system.modules())

    def follow(self) -> None:
        """Take the first row's places. The method that asks for this must use `at` for the rest."""
        if "geometry" not in vars(self):
            self.geometry = self.at(self.timeline.context(0)).geometry

    def at(self, context: Context) -> "Problem":
        """The same problem, with the places of one row."""
        still, geometry = copy.copy(self), self.system._places()
        still.geometry = self._checked(None if geometry is None else geometry._at(context["t"]))
        return still

    def _checked(self, geometry: Geometry | None) -> Geometry | None:
        if geometry is not None:
            geometry._check_sizes(self.state_dim - self.system._unplaced, self.obs_dim)
        return geometry

    def initial_members(self, size: int, generator: torch.Generator) -> Float[Tensor, "*batch N X"]:
        return self.prior.draw((*self.batch, size), generator).values

    def call(
        self, role: str, function: Callable[..., object], subject: bool | str, *more: str
    ) -> Call:
        """A user's function, which may name the time, the inputs and `more`."""
        call = Call(role, function, CONTEXT + more, subject)
        if call.needs("u") and self.timeline.inputs is None:
            raise ValueError(f"{role} names `u`, but no inputs are given. Pass inputs=.")
        if not getattr(function, "_ignores_times", False):
            self._named.update(call.names)
        elif "u" in call.names:
            self._named.add("u")
        return call

    def _transition(self, context: Context) -> channels.Channel:
        dynamics, noise = self.system.dynamics, self.system.process_noise
        source, named = None, {}
        if noise is not None and self.system._driven():
            source = self._source("process_noise", noise, None, context)
            named["noise"] = self.like.new_zeros(*self.timeline.batch, source.size)
        call = self.call("dynamics", dynamics, True, *named)
        operator = self._operator(call, context, None, **named)
        if operator.size != self.state_dim:
            raise ValueError(
                f"dynamics return {operator.size} components, but the state has "
                f"{self.state_dim}: expected (…, {self.state_dim}); got (…, {operator.size})."
            )
        if source is not None and not operator.random:
            return channels.Driven(operator, source)
        if noise is None and not operator.random:
            return channels.Noiseless(operator)
        return self._channel(operator, "process_noise", context)

    def _likelihood(self, context: Context) -> channels.Channel:
        operator = self._operator(self.call("observation", self.system.observation, True), context)
        channel = self._channel(operator, "obs_noise", context)
        if not operator.random and families.is_discrete(channel.trial):
            raise ValueError(
                f"obs_noise is a {type(channel.trial).__name__}, but obs_noise is added to the "
                "observation operator's output. For counts, let `observation` return the "
                "distribution of y, and leave obs_noise out."
            )
        return channel

    def _channel(self, operator: Operator, role: str, context: Context) -> channels.Channel:
        noise, model = getattr(self.system, role), operator.call.role
        if operator.random:
            if noise is not None:
                raise ValueError(f"`{model}` returns a distribution, so {role} must be None.")
            return channels.Conditional(operator)
        if noise is None:
            raise ValueError(f"{role} is missing. Give it, or let `{model}` return a distribution.")
        if requires(noise, "x"):
            spread = self._operator(self.call(role, noise, "x"), context, operator.size)
            return channels.StateDependent(operator, spread)
        return channels.Additive(operator, self._source(role, noise, operator.size, context))

    def _operator(
        self, call: Call, context: Context, size: int | None = None, **named: Tensor
    ) -> Operator:
        batch, confine = self.timeline.batch, self.domain.confine
        operator = Operator(call, self._point, context, batch, confine, size, **named)
        self.admit(call.role, operator.batch)
        return operator

    def _source(
        self, role: str, model: NoiseModel, size: int | None, context: Context
    ) -> channels.Source:
        """Without a `size`, it has the one that it states, or else the state's."""
        call = None if isinstance(model, Gaussian | Distribution) else self.call(role, model, False)
        stated = model if call is None else call(**context)
        dim = size or self._own_size(stated)
        trial = factored(role, stated, dim, self.like)
        if isinstance(trial, Noise):
            self.admit(f"{role}'s mean", trial.mean.shape[:-1])
        self.admit(role, batch_of(trial) if isinstance(trial, Distribution) else trial.batch)
        if call is None:
            return channels.Source(role, dim, trial, None)
        return channels.Source(
            role, dim, trial, lambda context: factored(role, call(**context), dim, self.like)
        )

    def _own_size(self, noise: object) -> int:
        """The size of a noise that the dynamics take. A scalar or a grid has the state's."""
        single = isinstance(noise, Gaussian | Distribution) and stated_shape(noise) == (1,)
        return 1 if single else stated_dim(noise) or self.state_dim
