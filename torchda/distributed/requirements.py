"""What a distributed run cannot do."""

from typing import Any

from torchda.analysis.inflation import is_constant
from torchda.analysis.localization import check_lengths, reach_of
from torchda.analysis.schemes import RelaxToPrior, RelaxToPriorSpread
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.problem import Problem
from torchda.core.state import MAKERS, EnsembleBelief, State
from torchda.core.system import StateSpaceModel
from torchda.methods.ensemble.letkf import LETKF


def check_method(method: Any) -> None:
    """Raise unless a region can be analysed apart from the rest."""
    if type(method) is not LETKF:
        raise _unsupported(type(method).__name__, "Use LETKF, whose analysis is local.")
    for slot in ("hybrid", "adaptive_taper", "correction"):
        if getattr(method, slot) is not None:
            raise _unsupported(f"{slot}=", "Leave it out.")
    for slot in ("inflation", "forecast_inflation"):
        value = getattr(method, slot)
        if not is_constant(value) and type(value) not in (RelaxToPrior, RelaxToPriorSpread):
            raise _unsupported(
                f"{type(value).__name__} as {slot}",
                "Use a factor, one for each variable, RelaxToPrior or RelaxToPriorSpread.",
            )
    if reach_of(method.localization) is None:
        raise _unsupported(
            "a localization with no known reach",
            "Use a taper such as GaspariCohn(half_width), or give yours the attribute `support`.",
        )


def check_system(system: StateSpaceModel, state: State | None) -> None:
    if system.constraints:
        raise _unsupported("constraints", "Let the dynamics confine the state.")
    if system._unplaced:
        raise _unsupported("variables that have no place", "Estimate parameters beforehand.")
    if state is None and not isinstance(system.prior, Gaussian | Ensemble):
        raise _unsupported(
            f"a {type(system.prior).__name__} as the prior",
            "Use a Gaussian, or draw on each rank and give distributed.OwnMembers(members).",
        )
    if state is not None and not isinstance(state.belief, EnsembleBelief):
        raise _unsupported(f"a state from {MAKERS[type(state.belief)]}", "Give the LETKF's.")
    if state is not None and (state.diverged >= 0).any():
        raise ValueError("The state comes from a run that has diverged. Give an earlier one.")


def check_problem(problem: Problem, method: LETKF, ranks: int) -> None:
    if problem.batch:
        raise _unsupported(
            f"a batch of experiments, here of shape {problem.batch}",
            "Give y as (T, Y), and parameters without batch axes.",
        )
    if obstacle := problem.transition.obstacle or problem.likelihood.obstacle:
        raise _unsupported(f"this noise, as {obstacle}", "Give additive noise.")
    problem.follow()
    if problem.geometry is None:
        raise _unsupported(
            "a system with no geometry",
            "Give StateSpaceModel geometry=geometry.Euclidean(…) or geometry.Sphere(…).",
        )
    if method.localization is not None:
        check_lengths(method.localization, problem.state_dim)
    if problem.state_dim < ranks:
        raise _unsupported(
            f"{ranks} ranks for {problem.state_dim} variables", "Start fewer processes."
        )


def _unsupported(what: str, cure: str) -> ValueError:
    return ValueError(f"A distributed run cannot take {what}. {cure}")
