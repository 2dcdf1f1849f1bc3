"""A system made ready for one run: sizes known, shapes checked, noises factored."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.calling import Call
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.geometry import Geometry
from torchda.core.noise import Noise
from torchda.core.system import NoiseModel, StateSpaceModel
from torchda.core.timeline import Context, Timeline
from torchda.core.values import broadcast_batches, cast, require_components

CONTEXT = ("t", "dt", "u")


class Operator:
    """The dynamics or the observation operator, applied to whole ensembles."""

    def __init__(self, call: Call, point: Tensor, context: Context, batch: tuple[int, ...]) -> None:
        """Try the model on one point. The answer shows its size and its parameters' batch axes."""
        self.call = call
        point = point.expand(*batch, -1).clone(memory_format=torch.contiguous_format)
        try:
            with torch.no_grad():
                answer = self._apply(point, context)
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"{call.role} failed on a state of shape {tuple(point.shape)} and {point.dtype}: "
                f"{error}. It must take (…, {point.shape[-1]}), the size of the prior's mean, in "
                "the dtype of the data."
            ) from error
        if not isinstance(answer, Tensor):
            raise ValueError(f"{call.role} must return a tensor; got {type(answer).__name__}.")
        if answer.ndim < point.ndim:
            raise ValueError(
                f"{call.role} turned shape {tuple(point.shape)} into {tuple(answer.shape)}; "
                "expected (…, components). Keep the last axis, as x[..., :1] does."
            )
        self.batch, self.size = tuple(answer.shape[:-1]), answer.shape[-1]

    def __call__(self, rows: Float[Tensor, "*batch N X"], context: Context) -> Tensor:
        # With the members first, a parameter (*batch, X) broadcasts inside any model as it stands.
        if self.batch and rows.shape[:-2] != self.batch:
            rows = rows.expand(*torch.broadcast_shapes(rows.shape[:-2], self.batch), -1, -1)
        # The copy lets a model write into its argument.
        x = rows.movedim(-2, 0).clone(memory_format=torch.contiguous_format)
        try:
            answer = self._apply(x, context)
        except IndexError as error:
            raise ValueError(
                f"{self.call.role} failed on shape {tuple(x.shape)}: {error}. The components are "
                "on the last axis, so write x[..., i] and not x[i]."
            ) from error
        if answer.shape != (*x.shape[:-1], self.size):
            raise ValueError(
                f"{self.call.role} turned shape {tuple(x.shape)} into {tuple(answer.shape)}; "
                f"expected {(*x.shape[:-1], self.size)}. It must act on the last axis alone."
            )
        return answer.movedim(0, -2).to(rows.dtype).contiguous()

    def _apply(self, x: Tensor, context: Context) -> Tensor:
        u = context["u"]
        if u is not None and "u" in self.call.names:
            u = u.expand(*x.shape[:-1], -1).clone()
        return self.call(x, t=context["t"], dt=context["dt"], u=u)


class Problem:
    """Everything that is worked out once, outside the loop over time."""

    def __init__(
        self, system: StateSpaceModel, timeline: Timeline, like: Tensor, state_dim: int
    ) -> None:
        self.system, self.timeline, self.like = system, timeline, like
        self.batch: tuple[int, ...] = ()
        self._batches: dict[str, Sequence[int]] = {}
        self._named: set[str] = set()
        self.admit("times and inputs", timeline.batch)
        self.state_dim = state_dim
        self.prior = self.factor("prior", system.prior, self.state_dim)

        first, ahead = timeline.context(0), timeline.first_forecast()
        self.dynamics = self._operator("dynamics", ahead)
        if self.dynamics.size != self.state_dim:
            raise ValueError(
                f"dynamics return {self.dynamics.size} components, but the state has "
                f"{self.state_dim}: expected (…, {self.state_dim}); got (…, {self.dynamics.size})."
            )
        self.observation = self._operator("observation", first)
        self.obs_dim = self.observation.size
        self.obs_noise = self._noise("obs_noise", system.obs_noise, self.obs_dim, first)
        self.process_noise = None
        if system.process_noise is not None:
            self.process_noise = self._noise(
                "process_noise", system.process_noise, self.state_dim, ahead
            )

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

    def parameter(self, name: str, value: Tensor) -> Tensor:
        """Check and admit a method's parameter, (*batch, X) or (*batch, 1)."""
        require_components(name, value, self.state_dim)
        self.admit(name, value.shape[:-1])
        return torch.atleast_1d(value.to(self.like))

    def factor(self, role: str, distribution: Gaussian | Ensemble, dim: int) -> Noise:
        noise = distribution.factored(role, dim, self.like)
        self.admit(f"{role}'s mean", noise.mean.shape[:-1])
        self.admit(role, noise.batch)
        return noise

    @cached_property
    def geometry(self) -> Geometry | None:
        geometry = self.system._places()
        if geometry is not None:
            geometry._check_sizes(self.state_dim, self.obs_dim)
        return geometry

    def initial_members(self, size: int, generator: torch.Generator) -> Float[Tensor, "*batch N X"]:
        if not isinstance(self.system.prior, Ensemble):
            return self.prior.sample((*self.batch, size), generator)
        members = cast(self.system.prior.members, self.like)
        if members.shape[-2] != size:
            raise ValueError(
                f"The prior has {members.shape[-2]} members, but the method has {size}: expected "
                f"(*batch, {size}, {self.state_dim}); got {tuple(members.shape)}. Match the two, "
                "or give a Gaussian prior to draw from."
            )
        return members.expand(*self.batch, -1, -1).clone()

    def _call(self, role: str, function: Callable[..., object], subject: bool) -> Call:
        call = Call(role, function, CONTEXT, subject)
        if call.needs("u") and self.timeline.inputs is None:
            raise ValueError(f"{role} names `u`, but no inputs are given. Pass inputs=.")
        if not getattr(function, "_ignores_times", False):
            self._named.update(call.names)
        elif "u" in call.names:
            self._named.add("u")
        return call

    def _operator(self, role: str, context: Context) -> Operator:
        call = self._call(role, getattr(self.system, role), subject=True)
        point = self.prior.mean.detach().reshape(-1, self.state_dim)[0]
        operator = Operator(call, point, context, self.timeline.batch)
        self.admit(role, operator.batch)
        return operator

    def _noise(
        self, role: str, model: NoiseModel, dim: int, trial: Context
    ) -> Callable[[Context], Noise]:
        if isinstance(model, Gaussian):
            constant = self.factor(role, model, dim)
            return lambda context: constant
        call = self._call(role, model, subject=False)

        def distribution(context: Context) -> Gaussian:
            answer = call(**context)
            if not isinstance(answer, Gaussian):
                raise ValueError(f"{role} must return a Gaussian; got {type(answer).__name__}.")
            return answer

        self.factor(role, distribution(trial), dim)
        return lambda context: distribution(context).factored(role, dim, self.like)
