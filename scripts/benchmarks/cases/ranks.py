"""One large assimilation on two processes, beside the same on one."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .files import WORKER

TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
LOOPBACK = ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


def memory(seed: int, unknowns: int, rows: int) -> dict[str, list[float]]:
    """Peaks are of resident memory, above that of the interpreter with its libraries loaded."""
    interface = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def measured(door: str, *launcher: str) -> list[dict[str, float]]:
            (own := folder / f"{door}{len(launcher)}").mkdir()
            job = [WORKER.with_name("ranks_worker.py"), door, unknowns, rows, seed, own]
            words = [sys.executable, *launcher, *map(str, job)]
            subprocess.run(words, check=True, env=os.environ | interface)
            files = sorted(own.glob("*.json"))
            return [json.loads(x.read_text()) | {"members": x.with_suffix(".npy")} for x in files]

        (plain,), (alone,) = measured("plain"), measured("distributed")
        pair = measured("distributed", *TORCHRUN, *LOOPBACK)
        members = np.concatenate([np.load(x["members"]) for x in pair])
        difference = float(np.abs(members - np.load(plain["members"])).max())
    return {
        "ensemble_gib": [members.nbytes / 2**30],
        "plain_gib": [plain["added"] / 2**30],
        "one_rank_gib": [alone["added"] / 2**30],
        "each_of_two_gib": [x["added"] / 2**30 for x in pair],
        "over_plain": [x["added"] / plain["added"] for x in pair],
        "over_one_rank": [x["added"] / alone["added"] for x in pair],
        "difference": [difference],
    }
