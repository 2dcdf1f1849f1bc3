"""What torchrun starts: FOLDER. If it holds `doomed`, rank 1 is killed in the fourth row."""

import os
import signal
import sys
from pathlib import Path

import torch

import torchda as da
from tests.distributed.problems import mixing, noisy, plane
from tests.distributed.ranks import outcome

folder, rank, forecasts = Path(sys.argv[1]), os.environ["RANK"], []


def dynamics(x, t, dt, u):
    if x.ndim > 1:
        forecasts.append(t)
    if len(forecasts) == 3 and rank == "1" and (folder / "doomed").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    return mixing(x, t, dt, u)


found = {"plane": outcome(da.distributed.assimilate(**plane()))}
saving = {"checkpoint": folder / "saved", "checkpoint_every": 2}
found["noisy"] = outcome(da.distributed.assimilate(**noisy(dynamics=dynamics), **saving))
torch.save(found | {"forecasts": len(forecasts)}, folder / f"{rank}.pt")
