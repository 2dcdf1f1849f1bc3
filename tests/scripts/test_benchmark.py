import json
import os
import subprocess
import sys
import venv
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from scripts.benchmarks import cycle_speed, peers, scores, setups, timing
from scripts.benchmarks.config import BenchmarkError, select_rows
from scripts.benchmarks.suites import SUITES, run_suite
from scripts.benchmarks.workers.dapper_worker import MeanRecorder
from tests.cli import killing

ROOT = Path(__file__).parents[2]
SMALL_L63 = ["suite.experiments=16", "suite.cycles=100"]
SMALL_SPEED = [
    "suite=speed",
    "rows=etkf",
    "suite.cycles=410",
    "suite.warmup_cycles=2",
    "suite.repeats=1",
    "suite.rows.etkf.batches=[{size:2,target:3},{size:1}]",
]
posix = pytest.mark.skipif(os.name == "nt", reason="the stand-in programs are shell scripts")


def configure(*overrides):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        return compose("benchmark", list(overrides))


def run(folder, *overrides):
    config = configure(*overrides)
    passed = run_suite(config, folder)
    text = (folder / f"{config.suite.name}.json").read_text()
    return passed, json.loads(text, parse_constant=pytest.fail)["rows"]


def command(folder, *overrides, start=subprocess.run):
    return start(
        [sys.executable, ROOT / "scripts/benchmark.py", *overrides],
        cwd=folder,
        capture_output=True,
        text=True,
    )


def program(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def timed(microseconds, rmse):
    return timing.Timing(microseconds, [microseconds], 1.0, rmse, "float64", 1)


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize("name", SUITES)
def test_every_row_builds(name):
    suite = OmegaConf.to_container(configure(f"suite={name}").suite, resolve=True)
    assert suite["name"] == name
    SUITES[name].check(suite)


def test_an_override_changes_the_work_on_both_sides():
    config = configure("suite=speed", "suite.rows.letkf.method.members=13")
    assert config.suite.rows.letkf.peer_options.N == 13


def test_rows_are_chosen_by_name_or_pattern():
    rows = {"l96_a": {}, "l96_b": {}, "l63_a": {}, "nile": {}}
    assert list(select_rows(rows, ["nile", "l96_*"])) == ["l96_a", "l96_b", "nile"]
    assert list(select_rows(rows, "l63_a")) == ["l63_a"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["rows=[nile,typo]"], "No row matches.*typo.*l96_letkf"),
        (["suite.experiments=4"], "at least 16"),
        (["suite.cycles=400"], "l96_standard's burn-in"),
        (["suite.dtype=half"], "float32, float64"),
        (["seed=abc"], "seed should be a whole number"),
        (["suite.rows.l96_etkf.method.members=1"], "l96_etkf.method.*members"),
        (["suite.rows.l96_etkf.method._target_=torchda.Typo"], "l96_etkf.method.*Typo"),
        (["suite.rows.l96_etkf.setup=typo"], "l96_standard, l63_standard"),
        (["suite=speed", "suite.repeats=0"], "suite.repeats"),
        (["suite=speed", "+suite.peers.dapper.typo=1"], "python_version.*typo"),
        (["suite=speed", "suite.rows.enkf.peer=typo"], "dapper, cuthbert"),
        (["suite=speed", "suite.rows.enkf.batches=[8]"], "lacks size"),
        (["suite.rows.l96_ienks_lag1.interval=0.07"], "lag1.interval.*whole steps of 0.05"),
        (["suite.rows.l96_ienks_lag1.interval=0"], "one or more whole steps"),
        (["suite=speed", "suite.rows.ienks.cycles=400"], "ienks.cycles.*burn-in"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, overrides, message):
    with pytest.raises(BenchmarkError, match=message):
        run_suite(configure(*overrides), tmp_path)
    assert not list(tmp_path.iterdir())


def test_command_reports_bad_input_in_one_line(tmp_path):
    done = command(tmp_path, "rows=typo", start=killing.script)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "No row matches" in line


def test_command_gives_the_nile_figures(tmp_path):
    done = command(tmp_path, "suite=accuracy", "rows=nile", "strict=true")
    assert done.returncode == 0, done.stderr
    (path,) = tmp_path.glob("outputs/benchmarks/*/accuracy.json")
    record = json.loads(path.read_text())
    values = [row["value"] for row in record["rows"]]
    assert values == pytest.approx([-641.5856, 798.370, 4032.158], abs=5e-4)
    assert record["versions"]["numpy"] == np.__version__
    assert "-641.585" in done.stdout


def test_score_is_the_time_mean_of_the_rms_after_the_burn_in():
    estimate = np.array([[[99.0, 99.0], [1.0, 7.0], [1.0, 1.0]], [[0, 0], [0, 0], [np.nan, 0]]])
    assert scores.rmse(estimate, np.zeros((2, 3, 2)), burn_in=1) == [3.0, np.inf]


def test_failures_are_counted_and_weigh_on_the_median():
    summary = scores.summarize([1.0, 2.0, 9.0, np.inf, np.inf], lost_above=4.0)
    assert summary == {"median": 9.0, "mean": 4.0, "lost": 1, "diverged": 2}


def test_verdict_follows_the_limit(tmp_path, capsys):
    passed, (climatology, interpolation) = run(
        tmp_path, *SMALL_L63, "rows=[l63_climatology,l63_oi]", "suite.rows.l63_oi.published=0.2"
    )
    assert not passed
    assert climatology["median"] == pytest.approx(7.6, rel=0.05)
    assert (climatology["verdict"], climatology["lost"]) == ("pass", 0)
    assert (interpolation["verdict"], interpolation["lost"]) == ("FAIL", 16)
    assert interpolation["limit"] == pytest.approx(0.215)
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("l63_oi") and line.endswith("FAIL") for line in lines)


@pytest.mark.parametrize(("interval", "steps", "burn_in"), [(None, 1, 400), (0.6, 12, 34)])
def test_the_burn_in_lasts_20_time_units_at_any_interval(interval, steps, burn_in):
    row = {"setup": "l96_standard", "interval": interval}
    twin, _ = setups.twin_of("row", row, {"cycles": 1000})
    assert (twin.parameters["steps"], twin.burn_in) == (steps, burn_in)


def test_a_smoother_is_judged_by_its_filtering_estimate(tmp_path, capsys):
    name = "suite.rows.l96_ienks_lag4"
    overrides = [f"+{name}.cycles=115", f"{name}.method.iterations=2", f"{name}.method.lag=1"]
    _, (row,) = run(tmp_path, "suite.experiments=16", "rows=l96_ienks_lag4", *overrides)
    assert row["smoothed_median"] < row["median"] < 1
    assert "runs 115 cycles" in capsys.readouterr().out


def test_dappers_recorder_keeps_only_the_analyses():
    recorder = MeanRecorder()
    calls = [(0,), (1, 0, "f"), (1, 0, "a"), (1, 0, "s"), (1, None, "i"), (2, 1), (2, 1, "is")]
    for index, call in enumerate(calls):
        recorder.assess(*call, E=np.full(2, index))
    assert recorder.means == [2, 5]


def test_diverged_experiments_reach_the_record(tmp_path):
    overrides = ["rows=l63_etkf", "suite.rows.l63_etkf.method.inflation=1000000.0"]
    passed, (row,) = run(tmp_path, *SMALL_L63, *overrides)
    assert not passed
    assert (row["diverged"], row["median"], row["scores"]) == (16, None, [None] * 16)


def test_stopwatch_takes_the_median_and_leaves_out_the_warm_up(monkeypatch):
    clock, durations = [0.0], iter([1000.0, 8.0, 80.0, 16.0])
    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])

    def echo(ensemble, y):
        clock[0] += next(durations)
        return y

    y = np.arange(5.0).reshape(5, 1, 1) * np.ones((5, 4, 3))
    data = timing.Data(np.zeros((5, 2, 3)), np.zeros_like(y), y)
    job = timing.Job("", {}, 1.0, 0, "", {}, "", batch=2, repeats=3, warmup_cycles=2, seed=0)
    result = timing.measure(echo, data, job, dtype="float32", threads=1)
    assert result.microseconds == 2e6
    assert result.scores == [0, 1, 2, 3, 4]
    assert result.precision == "float32"


def test_a_peer_with_another_model_is_refused():
    data = timing.Data(None, np.arange(6.0).reshape(1, 6, 1), None)
    timing.check_model(lambda x: x + 1, data)
    with pytest.raises(ValueError, match="does not reproduce"):
        timing.check_model(lambda x: x + 1.01, data)


@pytest.mark.parametrize(("target", "verdict"), [(4, "pass"), (4.1, "FAIL"), (None, None)])
def test_comparison_uses_the_experiments_that_both_sides_ran(target, verdict):
    row = cycle_speed.compare(timed(10.0, [1.0, 3.0, 50.0, 50.0]), timed(40.0, [2.0, 4.0]), target)
    assert (row["ratio"], row["verdict"]) == (4.0, verdict)
    assert (row["ours"]["rmse"], row["theirs"]["rmse"]) == (2.0, 3.0)


def test_a_diverged_run_cannot_meet_a_target():
    row = cycle_speed.compare(timed(1.0, [1.0, np.inf]), timed(40.0, [1.0]), target=2)
    assert row["verdict"] == "diverged"


def test_a_peer_without_batches_is_timed_once(tmp_path, monkeypatch, capsys):
    jobs = []

    def work(worker, job, **arrays):
        jobs.append(job)
        return asdict(timed(1e9, [0.5]))

    monkeypatch.setattr(peers, "prepare", lambda *_: Path(sys.executable))
    monkeypatch.setattr(peers.Worker, "run", work)
    passed, rows = run(tmp_path, *SMALL_SPEED)
    assert passed
    assert [job.batch for job in jobs] == [1]
    assert [row["batch"] for row in rows] == [2, 1]
    # Data that were one cycle out of step with the truth would score about 1.
    assert all(row["ours"]["rmse"] < 0.4 for row in rows)
    assert "dapper" in capsys.readouterr().out


def test_torchda_is_still_timed_when_the_peer_is_missing(tmp_path, capsys):
    overrides = [f"suite.peers_dir='{tmp_path}'", "suite.peers.dapper.python=no-such-python"]
    passed, rows = run(tmp_path, *SMALL_SPEED, *overrides)
    assert not passed
    assert [(row["verdict"], row["ours"]["precision"]) for row in rows] == [
        ("not run", "float32")
    ] * 2
    assert "no-such-python is not a working Python 3.12" in capsys.readouterr().out


@posix
@pytest.mark.parametrize("manager", ["pyenv", "uv", None])
def test_a_failing_shim_is_passed_over(tmp_path, monkeypatch, manager):
    program(tmp_path / "bin/python3.99", "exit 127")
    real = program(tmp_path / "versions/3.99.1/bin/python", "echo 3.99")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    peer = peers.Peer("toy", [], batched=False, python_version="3.99")
    if manager is None:
        with pytest.raises(peers.PeerError, match=r"needs Python 3\.99.*suite\.peers\.toy\.python"):
            peers.find_python(peer)
        assert peers.find_python(replace(peer, python=str(real))) == str(real)
    else:
        program(tmp_path / "bin" / manager, f"echo '{tmp_path if manager == 'pyenv' else real}'")
        assert peers.find_python(peer) == str(real)


@posix
def test_an_environment_is_reused_only_with_the_pinned_version(tmp_path):
    # Having no pip, this environment fails any installation without reaching for the network.
    venv.create(tmp_path / "toy", with_pip=False, symlinks=True)
    (packages,) = tmp_path.glob("toy/lib/*/site-packages")
    (packages / "toy-1.0.dist-info").mkdir()
    (packages / "toy-1.0.dist-info/METADATA").write_text("Name: toy\nVersion: 1.0\n")
    peer = peers.Peer("toy", ["toy==1.0"], batched=False)
    assert peers.prepare(peer, tmp_path, pytest.fail) == tmp_path / "toy/bin/python"
    with pytest.raises(peers.PeerError, match=r"Installing it failed.*No module named pip"):
        peers.prepare(replace(peer, requirements=["toy==2.0"]), tmp_path, print)


def test_a_folder_that_is_no_environment_is_left_alone(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/notes.txt").touch()
    with pytest.raises(peers.PeerError, match="not a usable environment"):
        peers.prepare(peers.Peer("toy", ["toy==1.0"], batched=False), tmp_path, print)
    assert [path.name for path in (tmp_path / "toy").iterdir()] == ["notes.txt"]
