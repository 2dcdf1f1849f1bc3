"""Under `torch.autocast`, only networks take the lower precision. All else keeps the data's."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

Autocast = tuple[str, torch.dtype]  # the type of device, and the precision of its products


class _Asked(threading.local):
    def __init__(self) -> None:
        self.autocast: Autocast | None = None


_asked = _Asked()


def asked() -> Autocast | None:
    """What the caller of this run has asked for."""
    if _asked.autocast is not None or torch.compiler.is_compiling():
        return _asked.autocast
    on = (kind for kind in ("cuda", "xpu", "mps", "cpu") if torch.is_autocast_enabled(kind))
    return next(((kind, torch.get_autocast_dtype(kind)) for kind in on), None)


@contextlib.contextmanager
def networks_only(autocast: Autocast | None = None) -> Iterator[None]:
    """Switch autocast off, but for the calls of networks that are prepared inside this context."""
    autocast, before = autocast or asked(), _asked.autocast
    _asked.autocast = autocast
    try:
        with torch.autocast(autocast[0], enabled=False) if autocast else contextlib.nullcontext():
            yield
    finally:
        _asked.autocast = before


def autocast_for(function: Any) -> Autocast | None:
    """A network is a module with one of PyTorch's own layers, or a method of such a module."""
    owner = getattr(function, "__self__", function)
    if _asked.autocast is None or not isinstance(owner, nn.Module):
        return None
    layers = (x for x in owner.modules() if type(x).__module__.startswith("torch.nn.modules"))
    return _asked.autocast if any(hasattr(x, "reset_parameters") for x in layers) else None
