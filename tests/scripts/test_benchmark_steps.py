import json
import math
import mmap
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir

from scripts.benchmarks import peers, step_speed, step_timing
from scripts.benchmarks.config import BenchmarkError
from scripts.benchmarks.suites import run_suite

ROW = "suite.rows.esmda_float32"
JOB = step_timing.StepJob(8, 50, 12, {}, "float64", threads=1, repeats=1, seed=0)
TIMING = step_timing.StepTiming(1.0, [1.0], 1.0, 2.5, [3.0, 4.0], 1.0, "float32", 1)


def run(folder, *overrides):
    with initialize_config_dir(str(Path(__file__).parents[2] / "conf"), version_base="1.3"):
        config = compose("benchmark", ["suite=speed", "rows=esmda_float32", *overrides])
    run_suite(config, folder)
    return json.loads((folder / "speed.json").read_text(), parse_constant=pytest.fail)["rows"]


def kalman_step(problem):
    ensemble, outputs, y, var = problem
    cov = np.cov(outputs, ensemble, rowvar=False)[: len(y)]
    gain = np.linalg.solve(cov[:, : len(y)] + np.diag(var), cov[:, len(y) :])
    return (ensemble + (y - outputs) @ gain).astype(ensemble.dtype)


def test_torchdas_worker_shifts_the_mean_by_the_kalman_gain(tmp_path, monkeypatch, capsys):
    real = peers.Worker.run

    def work(worker, job):
        if worker.peer.name == "torchda":
            return real(worker, job)
        timing = step_timing.measure(kalman_step, job, members_last=True, overwriting=kalman_step)
        return asdict(timing)

    monkeypatch.setattr(peers, "prepare", lambda *_: Path(sys.executable))
    monkeypatch.setattr(peers.Worker, "run", work)
    sizes = [f"{ROW}.parameters=50", f"{ROW}.members=8", f"{ROW}.observations=12"]
    (row,) = run(tmp_path, *sizes, f"{ROW}.target=0", f"{ROW}.memory_target=null")
    assert (row["verdict"], row["ours"]["precision"]) == ("pass", "float32")
    assert row["difference"] < 1e-5
    assert "Overwriting" in capsys.readouterr().out


def test_torchda_is_still_reported_when_the_peer_is_missing(tmp_path, monkeypatch, capsys):
    real = peers.Worker.run
    monkeypatch.setattr(
        peers.Worker,
        "run",
        lambda worker, job: asdict(TIMING) if worker.python else real(worker, job),
    )
    (row,) = run(tmp_path, f"suite.peers_dir='{tmp_path}'", "suite.peers.ies.python=no-such-python")
    assert (row["verdict"], row["ours"]["peak_ensembles"]) == ("not run", 2.5)
    assert "no-such-python is not a working" in capsys.readouterr().out


@pytest.mark.parametrize("override", ["members=1", "dtype=half", "memory_target=-1"])
def test_bad_input_is_refused(tmp_path, override):
    with pytest.raises(BenchmarkError, match=f"{ROW}.{override.partition('=')[0]}"):
        run(tmp_path, f"{ROW}.{override}")


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "pass"),
        ({"microseconds": 1.1}, "FAIL"),
        ({"peak_ensembles": 3.1}, "FAIL"),
        ({"peak_ensembles": math.nan}, "no peak"),
        ({"shift": [3.0, 4.01]}, "differs"),
        ({"shift": [3.0, math.nan]}, "differs"),
        ({"precision": "float64"}, "differs"),
    ],
)
def test_a_pass_needs_the_speed_the_memory_and_the_same_update(change, verdict):
    assert step_speed.compare(replace(TIMING, **change), TIMING, 1, 3)["verdict"] == verdict


def test_each_layout_holds_the_same_problem():
    ours, theirs = (step_timing.make_problem(JOB, members_last) for members_last in (False, True))
    assert all(map(np.array_equal, ours, theirs))
    assert all(array.flags.c_contiguous for array in (*ours, *(array.T for array in theirs)))


def test_a_step_that_overwrites_the_ensemble_is_refused():
    with pytest.raises(ValueError, match="overwrote"):
        step_timing.measure(lambda p: np.negative(p.ensemble, out=p.ensemble), JOB)


@pytest.mark.skipif(sys.platform != "linux", reason="memory is measured on Linux only")
def test_the_peak_outlasts_the_memory_that_made_it():
    array = np.frombuffer(mmap.mmap(-1, 2**26))  # the allocator might keep what it is given back
    array[:] = 1
    held, size = step_timing.resident_bytes("VmRSS"), array.nbytes
    del array
    assert held - step_timing.resident_bytes("VmRSS") == pytest.approx(size, rel=0.1)
    assert step_timing.resident_bytes("VmHWM") > held - 0.1 * size
