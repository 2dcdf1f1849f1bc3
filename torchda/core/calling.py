"""Call a user's module or function with the optional arguments that it names."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.autograd.graph import saved_tensors_hooks

from torchda.core.precision import autocast_for
from torchda.linalg.autograd import outer_hooks


class StandIn(nn.Module):
    """A module that takes another's place, and states the parameters that it passes on."""

    _signature: dict[str, inspect.Parameter]


def parameters_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter] | None:
    """The open parameters of a function or a module's `forward`; None if it hides them."""
    function = getattr(function, "_orig_mod", function)  # behind torch.compile
    if isinstance(function, StandIn):
        return dict(function._signature)
    bound = function.keywords if isinstance(function, functools.partial) else {}
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function
        )
    except (TypeError, ValueError):
        return None
    return {name: p for name, p in signature.parameters.items() if name not in bound}


def requires(function: Any, name: str) -> bool:
    """Whether it names this parameter and gives it no default."""
    parameter = (parameters_of(function) or {}).get(name) if callable(function) else None
    return parameter is not None and _is_required(parameter)


def subject_of(function: Callable[..., Any]) -> str | None:
    """The parameter that takes a model's state: the first that is not called `t` or `dt`."""
    return next((name for name in parameters_of(function) or () if name not in ("t", "dt")), None)


def _is_required(parameter: inspect.Parameter) -> bool:
    starred = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not starred


def finite_backward() -> saved_tensors_hooks:
    """A masked value's gradient is zero, and stays so if all that multiplies it is finite."""
    # Only the innermost hooks run, so these must call those of `checkpoint_every` themselves.
    pack, unpack = outer_hooks() or (lambda x: x, lambda x: x)
    return saved_tensors_hooks(lambda x: pack(x.detach().nan_to_num(nan=1)), unpack)


class Call:
    """A callable, with its signature read once.

    Its subject (a state, a distance) goes to the first parameter that is not called `t` or `dt`,
    so f(x, t), SciPy's f(t, x) and a state that is called `u` all work. A `subject` that is a
    string names its parameter. A noise has none, unless it names `x`.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        offered: tuple[str, ...],
        subject: bool | str = True,
    ) -> None:
        self.role, self.function = role, function
        self._autocast = autocast_for(function)
        parameters = parameters_of(function) or {}
        self._keyword: str | None = None
        if subject and parameters:
            first = next(iter(parameters))
            name = subject if isinstance(subject, str) else subject_of(function) or first
            parameter = parameters.pop(name)
            if name != first or parameter.kind is parameter.KEYWORD_ONLY:
                self._keyword = name
        self.names = tuple(name for name in offered if name in parameters)
        self._required = {name for name, p in parameters.items() if _is_required(p)}
        if unknown := sorted(self._required - set(offered)):
            names = offered if subject or "x" in offered else ("x", *offered)
            raise ValueError(
                f"{role} needs the argument {unknown[0]!r}, which nothing supplies. "
                f"It may name any of: {', '.join(names)}."
            )

    def needs(self, name: str) -> bool:
        return name in self._required

    def __call__(self, *subject: Any, **available: Any) -> Any:
        named = {
            name: available[name]
            for name in self.names
            if available[name] is not None or name in self._required
        }
        if self._keyword is not None:
            named[self._keyword] = subject[0]
            subject = ()
        if self._autocast is None:
            return self.function(*subject, **named)
        with torch.autocast(*self._autocast):
            return self.function(*subject, **named)
