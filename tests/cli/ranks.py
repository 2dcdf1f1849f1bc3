"""Run a function in two processes, with the variables that torchrun would give them."""

import functools
import os
import socket
from concurrent.futures import ThreadPoolExecutor

from tests.cli import killing

LOOPBACK = "127.0.0.1"


def free_port():
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


def torchrun(rank):
    return {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": 2, "MASTER_ADDR": LOOPBACK}


def srun(rank):
    tasks = {"SLURM_NTASKS": 2, "SLURM_NTASKS_PER_NODE": 1, "SLURM_NODELIST": LOOPBACK}
    return tasks | {"SLURM_PROCID": rank, "SLURM_LOCALID": 0, "SLURM_JOB_NAME": "train"}


def both(main, words, cwd):
    """The `killing.Outcome` of each rank."""
    interface = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    shared = {"MASTER_PORT": free_port(), "GLOO_SOCKET_IFNAME": interface}

    def one(rank):
        seated = functools.partial(_with, torchrun(rank) | shared, main)
        return killing.run(seated, words, cwd)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(one, range(2)))


def _with(variables, main):
    os.environ.update({name: str(value) for name, value in variables.items()})
    main()
