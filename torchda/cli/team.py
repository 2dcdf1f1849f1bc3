"""The processes of a training run. Rank 0 does it all, and the others join in its steps."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, read_write

from torchda.cli import cluster
from torchda.cli.children import LOOPBACK, children
from torchda.cli.launch import BAD_INPUT, KeepEarlierRuns, stop
from torchda.training.ranks import Ranks
from torchda.training.tuning import Tuned

log = logging.getLogger(__name__)

LOST = (
    "Another process of this run has ended or cannot be reached, so this one stops too. Unless "
    "that one gave a cause, repeat the command with the run's folder to continue it."
)


class Orders(NamedTuple):
    """All that the other ranks need to build what rank 0 has built."""

    cfg: DictConfig  # before the run filled anything in but the seed and the loss
    hydra: dict[str, Any]
    name: str
    searches: dict[str, Tuned]
    digest: str | None
    checkpoints: Path
    resumed: str | None


def hydras_settings() -> dict[str, Any]:
    """As plain containers, because the classes of a plugin's settings cannot be pickled."""
    settings: Any = OmegaConf.to_container(HydraConfig.get())
    return settings


class Team:
    """This process, and any others that were started with it or that it starts for training."""

    def __init__(self, cfg: DictConfig) -> None:
        self.hardware = cluster.hardware(cfg)
        self.seat = cluster.seat(self.hardware)
        self.ranks = self.seat.ranks if self.seat else Ranks(0, self.hardware.processes)

    @contextmanager
    def meeting(self) -> Iterator[None]:
        """Connect at once to those that run already, so that they notice any end of this one."""
        if self.seat is None:
            yield
            return
        if self.ranks.leads:
            log.info(f"Waiting for all {self.ranks.size} processes")
        with connection(self.seat):
            yield
            if self.ranks.leads and self.ranks.connected:  # there was nothing to train
                self.ranks.first(None)

    @contextmanager
    def training(self, orders: Orders) -> Iterator[None]:
        """On rank 0. The others take part for as long as this lasts, and are then let go."""
        ranks = self.ranks
        with ExitStack() as stack:
            if ranks.size > 1:
                log.info(f"{ranks.size} processes share each training batch")
                stack.enter_context(_own_threads())
            if ranks.size > 1 and self.seat is None:
                started = children("torchda.cli.follower", ranks.size, f"Error: {LOST}")
                port = stack.enter_context(started)
                stack.enter_context(connection(cluster.Seat(ranks, LOOPBACK, port)))
            ranks.first(orders)
            yield
            ranks.disconnect()


@contextmanager
def connection(seat: cluster.Seat) -> Iterator[None]:
    try:
        seat.ranks.connect(seat.address, seat.port)
        yield
    except RuntimeError as error:
        # gloo's errors have no class of their own, least of all from within a backward pass.
        if isinstance(error, torch.distributed.DistError) or "gloo" in str(error).lower():
            if not seat.ranks.connected:
                where = f"{seat.address}:{seat.port}"
                raise OSError(f"The processes could not meet at {where}: {error}") from None
            raise ConnectionError(LOST) from None
        raise
    finally:
        seat.ranks.disconnect()


@contextmanager
def _own_threads() -> Iterator[None]:
    """Lightning shares the cores out for good, but the test and a sweep's next job run alone."""
    threads, given = torch.get_num_threads(), "OMP_NUM_THREADS" in os.environ
    try:
        yield
    finally:
        if not given:
            os.environ.pop("OMP_NUM_THREADS", None)
            torch.set_num_threads(threads)


class OneFolder(KeepEarlierRuns):
    """Under torchrun or srun every rank runs Hydra. Only that of rank 0 may write."""

    def on_run_start(self, config: DictConfig, **run: Any) -> None:
        seat = _seat(config)
        if seat is not None and not seat.ranks.leads:
            with read_write(config.hydra):
                config.hydra.run.dir, config.hydra.output_subdir = ".", None
                config.hydra.job_logging.root = None
            return
        try:
            super().on_run_start(config, **run)
        except SystemExit:
            if seat is not None:  # or the others would go on waiting for this one
                with suppress(OSError), connection(seat):
                    pass
            raise

    def on_multirun_start(self, config: DictConfig, **run: Any) -> None:
        if cluster.from_torchrun() is not None:
            stop(ValueError("A sweep starts its own processes. Run it without torchrun."))
        super().on_multirun_start(config, **run)


def _seat(config: DictConfig) -> cluster.Seat | None:
    try:
        return cluster.seat(cluster.hardware(config)) if cluster.has_company() else None
    except BAD_INPUT as error:
        stop(error)  # Hydra would turn an exception from a callback into a warning
