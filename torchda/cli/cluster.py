"""How many processes a training run asks for, and which of them this one is."""

import logging
import os
import warnings
from typing import NamedTuple

from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from omegaconf import DictConfig

from torchda.cli.children import LOOPBACK
from torchda.core.values import require_count
from torchda.training.ranks import Ranks

# The variables that hold a process's rank, the number of ranks, and its rank on its machine.
TORCHRUN = ("RANK", "WORLD_SIZE", "LOCAL_RANK")
SLURM = ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID")
SUBMITIT = ("SUBMITIT_LOCAL_GLOBALID", "SUBMITIT_LOCAL_NTASKS", "SUBMITIT_LOCAL_LOCALID")


class Hardware(NamedTuple):
    kind: str  # of device, as torch names it
    devices: int  # on each machine
    nodes: int

    @property
    def processes(self) -> int:
        return self.devices * self.nodes


class Seat(NamedTuple):
    """A process among those that were started together, and where rank 0 listens."""

    ranks: Ranks
    address: str
    port: int


def hardware(cfg: DictConfig) -> Hardware:
    """Only Lightning knows what settings such as devices=auto come to."""
    # Its tips about devices and data loaders do not apply to data that is made in memory.
    for package in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(package).setLevel(logging.WARNING)
    given = cfg.trainer.get("num_nodes")
    nodes = 1 if given is None else require_count("trainer.num_nodes", given, 1)
    settings = {key: cfg.trainer.get(key, "auto") for key in ("accelerator", "devices")}
    try:
        with warnings.catch_warnings(action="ignore"):  # the run's own trainer gives them
            probe = Trainer(**settings, plugins=[LightningEnvironment()], barebones=True)
    except (MisconfigurationException, TypeError, ValueError) as error:
        shown = " ".join(f"trainer.{key}={value}" for key, value in settings.items())
        raise ValueError(f"{shown}: {error}") from error
    return Hardware(probe.strategy.root_device.type, probe.num_devices, nodes)


def has_company() -> bool:
    """Whether other processes were started with this one, for whatever purpose."""
    return any(_ranks(*names) for names in (TORCHRUN, SLURM, SUBMITIT))


def seat(asked: Hardware) -> Seat | None:
    """Where torchrun, srun or submitit has put this process. None if it was started alone."""
    found = from_torchrun()
    if found is None and asked.processes > 1:  # otherwise, each of a job's tasks is its own run
        found = _from_slurm() or _from_local_submitit()
    if found is None:
        if asked.nodes > 1:
            raise ValueError(
                f"trainer.num_nodes={asked.nodes}, but this process was started alone. Start one "
                "for each device on all machines, with torchrun or srun."
            )
    elif found.ranks.size != asked.processes or found.ranks.local >= asked.devices:
        raise ValueError(
            f"{found.ranks.size} processes were started, but trainer.devices={asked.devices} on "
            f"trainer.num_nodes={asked.nodes}. Give trainer.devices the number of processes on "
            "each machine, and trainer.num_nodes the number of machines."
        )
    return found


def from_torchrun() -> Seat | None:
    ranks = _ranks(*TORCHRUN)
    if ranks is None:
        return None
    return Seat(ranks, os.environ.get("MASTER_ADDR", LOOPBACK), _number("MASTER_PORT"))


def _from_slurm() -> Seat | None:
    ranks = _ranks(*SLURM)
    if ranks is None or not SLURMEnvironment.detect():
        return None
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", LOOPBACK)
    address = os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)
    return Seat(ranks, address, _port_of_job("SLURM_JOB_ID"))


def _from_local_submitit() -> Seat | None:
    ranks = _ranks(*SUBMITIT)
    return None if ranks is None else Seat(ranks, LOOPBACK, _port_of_job("SUBMITIT_LOCAL_JOB_ID"))


def _ranks(rank: str, size: str, local: str) -> Ranks | None:
    if rank not in os.environ or size not in os.environ or _number(size) < 2:
        return None
    return Ranks(_number(rank), _number(size), _number(local))


def _port_of_job(job: str) -> int:
    """All tasks come to the same one, and jobs that share a machine to different ones."""
    return _number("MASTER_PORT") if "MASTER_PORT" in os.environ else 15000 + _number(job) % 10000


def _number(variable: str) -> int:
    value = os.environ.get(variable)
    if value is None or not value.isdecimal():
        raise ValueError(
            f"This process is one of several, so the variable {variable} must hold a number; got "
            f"{value!r}. torchrun and srun set all that is needed."
        )
    return int(value)
