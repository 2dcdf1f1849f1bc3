"""The ranks of a job: how they meet, what they tell each other, and how they fail together.

A rank that raised while the others waited for its data would hang the job. So each exchange begins
with a roll call, and a rank that has failed answers the next one with its error.
"""

import atexit
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from jaxtyping import Float
from torch import Tensor

T = TypeVar("T")


class Team:
    """All ranks of the default process group. Outside `torchrun`, this process alone."""

    def __init__(self, device: torch.device, timeout: float) -> None:
        self.device, self._timeout, self._ended = device, timeout, False
        self.rank, self.size, self._group = 0, 1, None
        backend, patience = "nccl" if device.type == "cuda" else "gloo", timedelta(seconds=timeout)
        if dist.is_available() and not dist.is_initialized() and _is_launched():
            dist.init_process_group(backend, timeout=patience)
            atexit.register(_leave)
        if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            if device.type == "cuda":
                torch.cuda.set_device(device)  # where NCCL puts the objects that it sends
            self.rank, self.size = dist.get_rank(), dist.get_world_size()
            self._group = _own_group(dist.group.WORLD, backend, patience)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An exception on any rank in this block is one on all."""
        try:
            yield
        except Exception as error:
            if not self._ended:
                self._roll_call(error)
            raise
        self._roll_call()

    def each(self, value: T) -> list[T]:
        """Every rank's value, in their order. It must be small."""
        self._roll_call()
        return self._each(value)

    def total(self, x: Tensor) -> Tensor:
        """The sum over the ranks, in place."""
        self._roll_call()
        self._call(dist.all_reduce, x)
        return x

    def spread(self, x: Tensor, source: int) -> Tensor:
        """One rank's tensor, written into the others'."""
        self._roll_call()
        self._call(dist.broadcast, x, source)
        return x

    def trade(
        self, outgoing: list[Float[Tensor, "_ _"]], shapes: list[tuple[int, int]]
    ) -> list[Float[Tensor, "_ _"]]:
        """Send a matrix to each rank, and get one of a known shape from each."""
        if self.size == 1:
            return outgoing
        sent, sizes = torch.cat([x.flatten() for x in outgoing]), [a * b for a, b in shapes]
        received = sent.new_empty(sum(sizes))
        self._roll_call()
        self._call(dist.all_to_all_single, received, sent, sizes, [x.numel() for x in outgoing])
        return [x.view(shape) for x, shape in zip(received.split(sizes), shapes, strict=True)]

    def _each(self, value: Any) -> list[Any]:
        values = [value] * self.size
        self._call(dist.all_gather_object, values, value)
        return values

    def _roll_call(self, error: Exception | None = None) -> None:
        """Raise the error of the first rank that has one, unless this rank has its own."""
        if self.size == 1:
            return
        failures = torch.tensor([int(error is not None)], device=self.device)
        self._call(dist.all_reduce, failures)
        if not failures.item():
            return
        own = error and (isinstance(error, ValueError), f"{type(error).__name__}: {error}")
        reports, self._ended = self._each(own), True
        if error is None:
            rank, (bad_input, text) = next(x for x in enumerate(reports) if x[1])
            raise (ValueError if bad_input else RuntimeError)(f"Rank {rank} stopped with {text}")

    def _call(self, collective: Callable[..., Any], *arguments: Any) -> None:
        if self.size == 1:
            return
        try:
            collective(*arguments, group=self._group)
        except RuntimeError as error:
            self._ended = True
            _own_group.cache_clear()
            raise RuntimeError(
                f"Rank {self.rank} has lost another rank, which has died or has been silent for "
                f"timeout={self._timeout:g} seconds. Start the job again: with checkpoint=, it "
                "continues from the last one."
            ) from error


def _is_launched() -> bool:
    return "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


@functools.cache
def _own_group(world: object, backend: str, timeout: timedelta) -> Any:
    """The caller's group may have another timeout or backend. A new `world` needs a new one."""
    return dist.new_group(timeout=timeout, backend=backend)


def _leave() -> None:
    _own_group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()
