"""The processes that train together, and how they come to one decision."""

from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")

# A process that ends closes its sockets, so this limit is not what reveals a dead one.
PATIENCE = timedelta(days=30)


class Ranks:
    """One process's view of them all. By default it is alone, and exchanges nothing.

    Attributes:
        local: Its number on its own machine, which chooses its device.
    """

    def __init__(self, rank: int = 0, size: int = 1, local: int = 0) -> None:
        self.rank, self.size, self.local = rank, size, local
        self._patient: Any = None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def connected(self) -> bool:
        return self._patient is not None

    def connect(self, address: str, port: int) -> None:
        """Decisions are Python objects, so they go through gloo whatever the device."""
        url = f"tcp://[{address}]:{port}" if ":" in address else f"tcp://{address}:{port}"
        dist.init_process_group("gloo", url, world_size=self.size, rank=self.rank)
        self._patient = dist.new_group(timeout=PATIENCE)

    def disconnect(self) -> None:
        if self.connected:
            self._patient = None
            dist.destroy_process_group()

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in their order."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def first(self, value: T) -> T:
        """The value of rank 0, for which the others wait as long as it tunes or validates."""
        values = [value]
        if self.size > 1:
            dist.broadcast_object_list(values, 0, self._patient)
        return values[0]


ALONE = Ranks()
