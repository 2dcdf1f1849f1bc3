"""What a distributed run cannot do."""

from typing import Any

from torchda.analysis.inflation import is_constant
from torchda.analysis.schemes import RelaxToPrior, RelaxToPriorSpread
from torchda.analysis.tiles import support_of
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.geometry import Euclidean, Sphere
from torchda.core.problem import Problem
from torchda.core.state import MAKERS, EnsembleBelief, State
from torchda.core.system import StateSpaceModel
from torchda.methods.ensemble.letkf import LETKF


def check_method(method: Any) -> float:
    """Raise unless a region can be analysed apart from the rest. Returns the taper's reach."""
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
    if (reach := support_of(method.localization)) is None:
        raise _unsupported(
            "a localization with no single known reach",
            "Use GaspariCohn, GaussianTaper or StepTaper, with one length for all variables.",
        )
    return reach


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


def check_problem(problem: Problem, ranks: int) -> None:
    if problem.batch:
        raise _unsupported(
            f"a batch of experiments, here of shape {problem.batch}",
            "Give y as (T, Y), and parameters without batch axes.",
        )
    if obstacle := problem.transition.obstacle or problem.likelihood.obstacle:
        raise _unsupported(f"this noise, as {obstacle}", "Give additive noise.")
    if type(problem.geometry) not in (Euclidean, Sphere):
        found = problem.geometry
        raise _unsupported(
            "a system with no geometry" if found is None else f"a {type(found).__name__}",
            "Give StateSpaceModel geometry=geometry.Euclidean(…) or geometry.Sphere(…).",
        )
    if problem.state_dim < ranks:
        raise _unsupported(
            f"{ranks} ranks for {problem.state_dim} variables", "Start fewer processes."
        )


def _unsupported(what: str, cure: str) -> ValueError:
    return ValueError(f"A distributed run cannot take {what}. {cure}")
