"""Call a user's module or function with the optional arguments that it names."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch import nn
from torch.autograd.graph import saved_tensors_hooks


def parameters_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter] | None:
    """The open parameters of a function or a module's `forward`; None if it hides them."""
    function = getattr(function, "_orig_mod", function)  # behind torch.compile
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
    return parameter is not None and parameter.default is parameter.empty


def finite_backward() -> saved_tensors_hooks:
    """A masked value's gradient is zero, and stays so if all that multiplies it is finite."""
    return saved_tensors_hooks(lambda x: x.detach().nan_to_num(nan=1), lambda x: x)


class Call:
    """A callable, with its signature read once.

    Its subject (a state, a distance) goes to the first parameter that is not called `t` or `dt`,
    so f(x, t), SciPy's f(t, x) and a state that is called `u` all work. A `subject` that is a
    string names its parameter.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        offered: tuple[str, ...],
        subject: bool | str = True,
    ) -> None:
        self.role, self.function = role, function
        parameters = parameters_of(function) or {}
        self._keyword: str | None = None
        if isinstance(subject, str):
            self._keyword = subject
            parameters.pop(subject)
        elif subject and parameters:
            first = next((name for name in parameters if name not in ("t", "dt")), None)
            if first is not None and first != next(iter(parameters)):
                self._keyword = first
            parameters.pop(first or next(iter(parameters)))
        self.names = tuple(name for name in offered if name in parameters)
        self._required = {
            name
            for name, p in parameters.items()
            if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        }
        if unknown := sorted(self._required - set(offered)):
            raise ValueError(
                f"{role} needs the argument {unknown[0]!r}, which nothing supplies. "
                f"It may name any of: {', '.join(offered)}."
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
            return self.function(**{self._keyword: subject[0]}, **named)
        return self.function(*subject, **named)
