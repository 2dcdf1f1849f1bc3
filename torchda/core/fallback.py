"""Tell the user, once, that a run with `compile=True` goes on uncompiled.

An attempt takes seconds, so what has failed is remembered. A training loop makes no second one.
"""

import warnings
import weakref
from typing import Any

import torch

from torchda.core.arrays import OnArrays
from torchda.core.method import Method
from torchda.core.step import Step

_without_compiler: set[str] = set()  # types of device
_failures: weakref.WeakKeyDictionary[Method, list[Any]] = weakref.WeakKeyDictionary()


class CompileWarning(RuntimeWarning):
    """A run with `compile=True` goes on uncompiled."""


def is_ruled_out(step: Step) -> bool:
    problem = step.problem
    if problem.like.device.type in _without_compiler or _parts(step) in _failures.get(
        step.method, ()
    ):
        return True
    obstacle = step.method.obstacle_to_compiling(step.constants)
    for operator in (problem.dynamics, problem.observation):
        if isinstance(operator.call.function, OnArrays):
            obstacle = f"`{operator.call.role}` is written in NumPy."
    if obstacle is not None:
        _give_up(step, obstacle)
    return obstacle is not None


def traces(step: Step) -> dict[str, Any]:
    """What a cycle must leave as it was, if it is to be made twice. Each key says why."""
    problem, generators = step.problem, [torch.get_rng_state()]
    if torch.cuda.is_initialized():
        generators += torch.cuda.get_rng_state_all()
    models = *problem.system.modules(), problem.system.dynamics, problem.system.observation
    held = (getattr(model, "__dict__", {}).values() for model in models)
    return {
        "A model changes its own attributes.": [
            x for xs in held for x in xs if type(x) in (int, float)
        ],
        "A model draws its own random numbers.": [state.numpy().tobytes() for state in generators],
    }


def require_unchanged(step: Step, before: dict[str, Any]) -> None:
    for cause, now in traces(step).items():
        if now != before[cause]:
            raise RuntimeError(cause)


def report(step: Step, error: Exception) -> None:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if lacking := [x for x in lines if "InvalidCxxCompiler" in x or "triton" in x.lower()]:
        _without_compiler.add(step.problem.like.device.type)
        _warn(f"No compiler works here, so compile=True runs uncompiled. {lacking[0]}")
        return
    places = [f" ({line})" for line in lines if line.startswith('File "')]
    inner = getattr(error, "inner_exception", error)  # PyTorch wraps what a backend raises
    cause = (str(inner).strip() or type(inner).__name__).splitlines()[0].rstrip(".")
    _give_up(step, f"{cause}{places[-1] if places else ''}.")


def _give_up(step: Step, cause: str) -> None:
    _failures.setdefault(step.method, []).append(_parts(step))
    _warn(f"This {type(step.method).__name__} cannot be compiled, and runs uncompiled. {cause}")


def _warn(message: str) -> None:
    warnings.warn(message, CompileWarning, stacklevel=2)


def _parts(step: Step) -> tuple[Any, ...]:
    system = step.problem.system
    return step.record, system.dynamics, system.observation, system.obs_noise, system.process_noise
