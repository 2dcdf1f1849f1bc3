"""Run jobs on several ranks that are forked from this process, and so import nothing anew."""

import multiprocessing
import os
import sys

import pytest
import torch
import torch.distributed as dist

import torchda as da
from tests.helpers import close

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it forks, or sends SIGKILL")


def outcome(share):
    """What a test needs of a rank's share."""
    whole = share.gather()
    return {
        "whole": None if whole is None else (whole.mean, whole.var),
        "own": (share.variables, share.mean, share.var),
        "members": (list(share.members), share.state.belief.ensemble),
    }


def agree(outcomes, mean, var, members):
    """Assert that the ranks' outcomes make up these values, each number once."""
    tolerance = 1e-8 if mean.dtype == torch.float64 else 1e-3
    first, *others = (x["whole"] for x in outcomes)
    assert others == [None] * len(others)
    close(torch.stack(first), torch.stack([mean, var]), tolerance)
    variables, *own = (torch.cat(x, -1) for x in zip(*(x["own"] for x in outcomes), strict=True))
    assert sorted(variables.tolist()) == list(range(mean.shape[-1]))
    close(torch.stack(own), torch.stack([mean, var])[..., variables], tolerance)
    assert [i for x in outcomes for i in x["members"][0]] == list(range(len(members)))
    close(torch.cat([x["members"][1] for x in outcomes]), members, tolerance)


def plainly(arguments):
    result = da.assimilate(**arguments)
    return result.mean, result.var, result.state.belief.ensemble


def alone(arguments):
    share = da.distributed.assimilate(**arguments)
    return share.mean, share.var, share.state.belief.ensemble


def on_ranks(count, jobs, folder):
    """For each job, a function of the rank, what it returned or raised on every rank."""

    def work(rank):
        os.environ.update(LOOPBACK)
        dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=count)
        found = {}
        for name, job in jobs.items():
            try:
                found[name] = job(rank)
            except Exception as error:
                found[name] = f"{type(error).__name__}: {error}"
        torch.save(found, folder / f"{rank}.pt")

    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=work, args=(rank,)) for rank in range(count)]
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(240)
        assert [process.exitcode for process in processes] == [0] * count
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
    found = [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(count)]
    return {name: [x[name] for x in found] for name in jobs}
