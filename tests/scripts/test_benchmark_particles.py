import json
import math
import sys
import venv
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from scipy.stats import multivariate_normal

import torchda as da
from scripts.benchmarks import estimates, gradients, particle_speed, particle_timing, peers
from scripts.benchmarks.config import BenchmarkError
from scripts.benchmarks.suites import run_suite
from scripts.benchmarks.workers.dapper_worker import MeanRecorder
from scripts.benchmarks.workers.torchda_particle_worker import make_filter

SHORT = "suite.series.short"
SOFT = "suite.rows.pf_soft"


def run(folder, suite, *overrides):
    with initialize_config_dir(str(Path(__file__).parents[2] / "conf"), version_base="1.3"):
        config = compose("benchmark", [f"suite={suite}", *overrides])
    run_suite(config, folder)
    return json.loads((folder / f"{suite}.json").read_text(), parse_constant=pytest.fail)["rows"]


def joint_log_density(y, f, log_q, log_r):
    """Of one component's observations, from their covariance matrix."""
    steps = np.arange(len(y))
    response = np.tril(f ** np.abs(steps[:, None] - steps))
    shocks = np.where(steps == 0, 1.0, np.exp(log_q))
    cov = response * shocks @ response.T + np.exp(log_r) * np.eye(len(y))
    seen = ~np.isnan(y)
    return multivariate_normal(cov=cov[seen][:, seen]).logpdf(y[seen])


def test_the_exact_gradient_is_that_of_the_joint_density():
    series = {"steps": 12, "missing": [4, 5], "truth": {"F": 0.7, "Q": 0.5, "R": 0.1}}
    y = gradients.observe(series, seed=0)
    assert y.isnan().nonzero()[:, 0].tolist() == [4, 5]
    exact = gradients.differentiate(da.KalmanFilter(), {"F": 0.4, "Q": 2.0, "R": 0.3}, y, 2, 0)
    at, values = np.array([0.4, math.log(2.0), math.log(0.3)]), y[:, 0].numpy()
    slopes = [
        (joint_log_density(values, *at + step) - joint_log_density(values, *at - step)) / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(exact.gradients, [slopes, slopes], rtol=1e-6)
    np.testing.assert_allclose(exact.log_likelihoods, joint_log_density(values, *at))


def test_errors_of_a_gradient_worked_by_hand():
    errors = estimates.gradient_errors(np.array([[3.0, -5.0], [3.0, -7.0]]), np.array([3.0, -4.0]))
    assert errors.pop("component_bias") == [0, 0.5]
    assert errors.pop("component_error") == pytest.approx([0, 0.25])
    expected = {"bias": 0.4, "bias_error": 0.2, "std": 2**0.5 / 5, "rms": 5**0.5 / 5}
    assert errors == pytest.approx(expected)


@pytest.mark.parametrize(
    ("gradient", "ratios", "target", "verdict"),
    [
        ([102.0, 1.02], [0.9, 1.3], 0.03, "pass"),
        ([100.0, 0.96], [0.9, 1.3], 0.03, "FAIL"),  # the norm alone would pass
        ([100.0, 1.0], [0.7, 0.8], 0.03, "FAIL"),
        ([100.0, np.nan], [0.9, 1.3], None, "diverged"),
        ([50.0, 1.0], [0.7, 0.8], None, None),
    ],
)
def test_verdict_on_a_gradient(gradient, ratios, target, verdict):
    exact = gradients.Estimates(np.array([-50.0]), np.array([[100.0, 1.0]]), 1.0)
    found = gradients.Estimates(np.log(ratios) - 50, np.array([gradient] * 2), 1.0)
    assert gradients.judge(found, exact, target, standard_errors=3)["verdict"] == verdict


def test_the_suite_tells_a_biased_gradient_from_a_consistent_one(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")
    small = [f"{SHORT}.steps=12", f"{SHORT}.missing=[4]", "suite.use=[short]", "suite.runs=250"]
    plain, stopped = run(
        tmp_path,
        "gradients",
        *small,
        "suite.threshold=1.0",
        "suite.particles=300",
        "rows=[systematic,stop_gradient]",
        "+suite.rows.stop_gradient.target=10",
    )
    assert plain["runs"] == 250
    assert plain["gradient"]["bias"] > 5 * plain["gradient"]["bias_error"]
    assert stopped["gradient"]["bias"] < 3 * stopped["gradient"]["bias_error"]
    # The two differ in the backward pass alone.
    assert stopped["likelihood"] == pytest.approx(plain["likelihood"], abs=1e-3)
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("stop_gradient") and line.endswith("pass") for line in lines)


def test_no_two_runs_share_their_draws():
    method = {"_target_": "torchda.ParticleFilter", "particles": 8}
    suite = {"runs": 5, "batch": 2, "baseline": method}
    work = "row", {"method": method}, suite, {"F": 0.5, "Q": 1.0, "R": 1.0}, torch.ones(3, 1)
    found = [gradients.repeat(*work, seed)[0].log_likelihoods for seed in (1, 2)]
    assert len(np.unique(found)) == 10


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["gradients", "suite.runs=1"], "suite.runs.*standard error"),
        (["gradients", "suite.use=[typo]"], "short, long.*typo"),
        (["gradients", f"{SHORT}.steps=50"], "short.missing.*below 50"),
        (["gradients", f"{SHORT}.at.R=0"], "short.at.R should be above 0"),
        (["speed", "rows=pf_soft", f"{SOFT}.dim=0"], "pf_soft.dim"),
        (["speed", "rows=pf_soft", f"{SOFT}.batches=[]"], "pf_soft.batches should be a list"),
    ],
)
def test_bad_input_is_refused(tmp_path, overrides, message):
    with pytest.raises(BenchmarkError, match=message):
        run(tmp_path, *overrides)


def test_a_speed_row_times_the_filter_that_it_names(tmp_path, monkeypatch, capsys):
    seen = {}

    def work(worker, job, **arrays):
        if worker.peer.name == "pydpf":
            assert job.options == {"filter": "SoftDPF", "particles": 1000, "softness": 0.8}
            assert (arrays["y"] == seen["y"]).all()
            raise peers.PeerError("It is absent.")
        seen.update(arrays)
        problem = particle_timing.Problem(**arrays)
        return asdict(particle_timing.measure(make_filter(job), problem, job))

    monkeypatch.setattr(peers, "prepare", lambda *_: Path(sys.executable))
    monkeypatch.setattr(peers.Worker, "run", work)
    small = [f"{SOFT}.cycles=5", f"{SOFT}.dim=2", f"{SOFT}.batches=[{{size:3,target:1}}]"]
    rows = run(tmp_path, "speed", "rows=pf_soft", f"{SOFT}.method.resampler.alpha=0.8", *small)
    series = seen["y"].transpose(0, 2, 1).reshape(6, 5)
    exact = sum(joint_log_density(y, 0.7, math.log(0.5), 0.0) for y in series) / 3
    for row in rows:
        assert row["exact"]["log_likelihood"] == pytest.approx(exact)
        assert row["ours"]["log_likelihood"] == pytest.approx(exact, abs=0.2)
        assert row["verdict"] == "not run"
    assert [len(row["ours"]["gradient"]) for row in rows] == [0, 4 + 2 + 2]
    assert "pydpf was not timed. It is absent." in capsys.readouterr().out


def test_stopwatch_covers_the_backward_pass_and_not_the_warm_up(monkeypatch):
    clock, durations = [0.0], iter([1000.0, 8.0, 80.0, 16.0] * 2)
    monkeypatch.setattr(particle_timing.time, "perf_counter", lambda: clock[0])

    def spend(seconds):
        clock[0] += seconds

    def echo(parameters, y):
        spend(next(durations))
        total = sum(value.sum() for value in parameters)
        if total.requires_grad:
            total.register_hook(lambda _: spend(24.0))
        return y, total.expand(len(y))

    y = np.ones((5, 4, 1))
    problem = particle_timing.Problem(np.ones((1, 1)), np.ones(1), np.ones(1), 3 * y, y)
    job = particle_timing.ParticleJob({}, [2], "float32", torch.get_num_threads(), 3, 0)
    forward, backward = particle_timing.measure(echo, problem, job).passes
    assert (forward["microseconds"], backward["microseconds"]) == (2e6, 5e6)
    assert (backward["rmse"], backward["gradient"]) == (2, [1, 1, 1])


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "pass"),
        ({"microseconds": 2.1}, "FAIL"),
        ({"rmse": 1.1}, "worse"),
        ({"gradient": [math.nan]}, "diverged"),
    ],
)
def test_verdict_on_a_speed(change, verdict):
    side = {"microseconds": 2.0, "rmse": 1.0, "log_likelihood": -5.0, "gradient": [1.0]}
    row = particle_speed.compare(side | change, side | {"microseconds": 4.0}, target=2)
    assert row["verdict"] == verdict


def test_dappers_particles_are_weighted():
    recorder = MeanRecorder()
    recorder.assess(1, 0, "a", E=np.array([[0.0], [4.0]]), w=np.array([0.75, 0.25]))
    assert recorder.means == [1]


@pytest.mark.skipif(sys.platform == "win32", reason="the environment is made of links")
def test_a_sharing_peer_finds_our_pytorch(tmp_path):
    venv.create(tmp_path / "toy", with_pip=False, symlinks=True)
    peer = peers.Peer("toy", [], batched=True, shares_packages=True)
    python = peers.prepare(peer, tmp_path, pytest.fail)
    program = "from importlib.util import find_spec; print(find_spec('torch').origin)"
    assert peers.ask(python, "-I", "-c", program) == torch.__file__
