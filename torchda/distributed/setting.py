"""The arguments of a distributed run: checked, and found to be the same on all ranks."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from torchda.core import arguments
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.labelled import bare_inputs, labels_apart
from torchda.core.problem import Problem
from torchda.core.state import State
from torchda.core.system import StateSpaceModel
from torchda.core.timeline import Timeline
from torchda.core.values import current
from torchda.distributed import members, requirements
from torchda.distributed.fingerprint import Marks, digest, marks_of, require_alike
from torchda.distributed.team import Team
from torchda.distributed.transposition import even_split


class Setting:
    """Attributes:
    problem: The whole problem, but for a prior of members, which it would copy.
    split: The members of each rank.
    """

    def __init__(
        self,
        team: Team,
        method: Any,
        system: StateSpaceModel,
        y: Any,
        times: Any,
        inputs: Any,
        state: State | None,
    ) -> None:
        self._team = team
        arguments.check_roles(method, system, state)
        requirements.check_method(method)
        requirements.check_system(system, state)
        y, times, labelled = labels_apart(y, times)
        self.y = arguments.observations(y, system)
        like, inputs = self.y.new_empty(0), bare_inputs(inputs, labelled)
        timeline = Timeline(self.y.shape[-2], times, inputs, state, system.dynamics, like)
        if labelled is not None and times is not None:
            timeline.check_pace(labelled.times, state)

        role, given = _given(system, state)
        self._marks = marks_of("method", method) | {"start": role}
        for name in ("dynamics", "observation", "obs_noise", "process_noise", "geometry"):
            self._marks |= marks_of(name, getattr(system, name))
        self._marks |= marks_of("prior", system.prior) if given is None else {}
        if state is not None:
            self._marks |= marks_of("state.cycle", state.cycle) | {"state.time": digest(state.time)}
        require_alike(team, self._marks)

        self._given, self.split = None, even_split(method.members, team.size)
        if given is not None:
            self.split, self._given = members.split_given(team, role, given, method.members)
            self._mark_members(role, given, self._given)
            system = _around(system, self._first_member(role, self._given, like))
        self.problem = Problem.fitting(system, timeline, like, self.y.shape[-1])
        arguments.check_observations(self.y, self.problem)
        requirements.check_problem(self.problem, method, team.size)

    def marks(self, rows: int) -> Marks:
        """All that the first rows of the result depend on, but for the seed."""
        timeline = self.problem.timeline
        inputs = None if timeline.inputs is None else timeline.inputs[:rows]
        series = {"y": self.y[:rows], "times": timeline.times[:rows], "inputs": inputs}
        return self._marks | {name: digest(x) for name, x in series.items()}

    def start(self, seed: int) -> Float[Tensor, "n X"]:
        """This rank's members before the first row. They may be the caller's own tensor."""
        if self._given is None:
            return members.draw_prior(self._team, self.problem.prior.matched, self.split, seed)
        return self._given.to(self.problem.like)

    def _mark_members(self, role: str, given: Tensor, own: Tensor) -> None:
        """One mark, however the members are shared out."""
        shares = self._team.each(list(map(digest, own)))
        if len(given) > len(own):
            require_alike(self._team, {role: str(list(map(digest, given)))})
        elif twins := [k for k, x in enumerate(shares) if shares.count(x) > 1 and len(set(x)) > 1]:
            raise ValueError(
                f"Ranks {twins[0]} and {twins[1]} were given the same members of {role}. Each "
                "needs its own, so let a file's name or a seed depend on the rank."
            )
        self._marks[role] = "".join(x for share in shares for x in share)

    def _first_member(self, role: str, own: Tensor, like: Tensor) -> Float[Tensor, " X"]:
        if len(set(sizes := self._team.each(own.shape[-1]))) > 1:
            raise ValueError(f"The members of {role} have {sizes} variables on the ranks.")
        source = next(rank for rank, numbers in enumerate(self.split) if numbers)
        first = own[0].to(like, copy=True) if len(own) else like.new_empty(sizes[0])
        return self._team.spread(first.contiguous(), source)


def _given(system: StateSpaceModel, state: State | None) -> tuple[str, Tensor | None]:
    """Where the first members come from, and their values unless they are to be drawn."""
    if state is not None:
        role, given = "the state", state.belief.ensemble
    elif isinstance(system.prior, Ensemble):
        role, given = "the prior", current(system.prior.members)
    else:
        return "a draw", None
    if given.ndim != 2:
        raise ValueError(
            f"A distributed run is one experiment, but {role} has members of shape "
            f"{tuple(given.shape)}; expected (N, X)."
        )
    return role, given.detach()


def _around(system: StateSpaceModel, point: Float[Tensor, " X"]) -> StateSpaceModel:
    """The system with a prior that only says on which state to try the models."""
    models, noises = (system.dynamics, system.observation), (system.obs_noise, system.process_noise)
    return StateSpaceModel(*models, Gaussian(point, std=1.0), *noises, system.geometry)
