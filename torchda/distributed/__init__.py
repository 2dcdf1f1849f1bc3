"""One large assimilation, shared among the processes that `torchrun` starts."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchda.distributed.driver import assimilate
    from torchda.distributed.members import OwnMembers
    from torchda.distributed.share import Share

__all__ = ["OwnMembers", "Share", "assimilate"]

_HOMES = {"OwnMembers": "members", "Share": "share", "assimilate": "driver"}


def __getattr__(name: str) -> Any:
    if home := _HOMES.get(name):
        return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
