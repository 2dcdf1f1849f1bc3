"""Two processes under torchrun, on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import torch

from tests.distributed.problems import T, noisy, plane
from tests.distributed.ranks import LOOPBACK, agree, alone, on_linux, plainly

ROOT = Path(__file__).resolve().parents[2]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
HERE = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


@on_linux
def test_a_killed_rank_ends_the_job_and_the_same_command_continues_it(tmp_path):
    def launch():
        command = [*TORCHRUN, *HERE, "-m", "tests.distributed.job", tmp_path]
        options = {"capture_output": True, "text": True, "timeout": 240}
        return subprocess.run(command, cwd=ROOT, env=os.environ | LOOPBACK, **options)

    (tmp_path / "doomed").touch()
    killed = launch()
    assert killed.returncode == 1
    assert "SIGKILL" in killed.stderr
    assert not list(tmp_path.glob("*.pt"))

    (tmp_path / "doomed").unlink()
    again = launch()
    assert again.returncode == 0, again.stderr
    found = [torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in range(2)]
    assert [x["forecasts"] for x in found] == [T - 2] * 2
    agree([x["noisy"] for x in found], *alone(noisy()))
    agree([x["plane"] for x in found], *plainly(plane()))
