import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchda as da
from tests.cli import killing
from tests.cli.particle_set_ups import EVERY_OVERRIDE
from torchda.cli.train import main

ROOT = Path(__file__).resolve().parents[2]
COMMAND = [sys.executable, str(ROOT / "scripts/train.py"), "debug=quick", "data.spin_up=10"]
SET_UPS = {
    "experiment=l96_sparse": da.LETKF,
    "experiment=l96_standard inflation=constant localization=width": da.LETKF,
    "experiment=l63_standard model.steps=5": da.ETKF,
    "experiment=ks_standard model.dim=32 model.length=25": da.LETKF,
    "method=enkf model=lorenz63 model.steps=5": da.EnKF,
    "method=enkf method.simulated=true localization=free dtype=float64": da.EnKF,
    "method=etkf observation=full inflation=fixed process_std=0.1": da.ETKF,
    "model=lorenz63 model.steps=5 method.inflation=1.0 method.forecast_inflation=${inflation}": (
        da.LETKF
    ),
    "inflation=none localization=gaspari_cohn model.dim=12": da.LETKF,
    "localization=gaussian observation.indices=[0,3,3,20]": da.LETKF,
    "localization=step method.exact=true tuning.half_width=null": da.LETKF,
}
SMOOTHERS = {
    "method=ienks model.dim=12": da.IEnKS,
    "method=ienks method.mda=false model=lorenz63": da.IEnKS,
    "method=enks estimate=smoothed model.dim=12": da.EnKS,
}


@pytest.fixture
def run(run):
    """The default spin-up would be most of a run's arithmetic."""

    def sooner(*overrides, name=None):
        named = any(word.startswith(("data.spin_up", "experiment=field")) for word in overrides)
        return run(*overrides, *["data.spin_up=10"] * (not named), name=name)

    return sooner


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def same_weights(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


def test_every_config_is_used_by_some_test():
    folders = (ROOT / "tests" / name for name in ("cli", "devices", "scripts"))
    tests = [p for folder in folders for p in folder.glob("*.py")]
    texts = (p.read_text() for p in [*tests, *(ROOT / "conf").rglob("*.yaml")])
    used = " ".join([EVERY_OVERRIDE, *texts]).replace(": ", "=")
    files = [f"{p.parent.name}={p.stem}" for p in (ROOT / "conf").glob("*/*.yaml")]
    assert files
    assert [name for name in files if name not in used] == []


@pytest.mark.pictures
@pytest.mark.parametrize("overrides", SET_UPS)
def test_a_set_up_trains_and_its_checkpoint_filters(run, overrides):
    metrics = run(*overrides.split(), "trainer.max_epochs=1", "data.spin_up=10")
    assert 0 < metrics["rmse"] < 5
    assert metrics["gain"] == pytest.approx(metrics["baseline_rmse"] - metrics["rmse"])
    assert Path(metrics["checkpoint"]).is_absolute()
    method, system = da.load_method(metrics["checkpoint"]), da.load_system(metrics["checkpoint"])
    assert type(method) is SET_UPS[overrides]
    _, y = da.simulate(system, 2, batch=(3,), seed=0)
    assert da.assimilate(method, system, y, seed=0).mean.isfinite().all()


@pytest.mark.parametrize("overrides", SMOOTHERS)
def test_a_smoother_trains_on_the_estimate_that_is_asked_for(run, overrides):
    metrics = run(*overrides.split(), "trainer.max_epochs=1", "data.spin_up=10", "model.steps=2")
    assert 0 < metrics["rmse"] < 5
    assert metrics["estimate"] == ("smoothed" if "smoothed" in overrides else "filtered")
    method = da.load_method(metrics["checkpoint"])
    assert type(method) is SMOOTHERS[overrides]
    assert method.velocity == (None if "lorenz63" in overrides else 6)
    assert method.inflation.head.weight.any()


def test_fixed_slots_score_exactly_as_the_baseline(run):
    metrics = run("inflation=fixed", "localization=gaspari_cohn")
    assert metrics["rmse"] == metrics["baseline_rmse"]
    assert metrics["steps"] == 0


def test_training_beats_a_badly_tuned_start(run):
    sizes = "data.windows=20 data.window=5 data.batch_size=8 data.val_cycles=40 data.test_cycles=60"
    start = "tuning.inflation=[1.6] tuning.half_width=[0.8] optimizer.direct_lr=0.01"
    slots = "experiment=l96_standard model.dim=12 inflation=constant localization=width"
    metrics = run(*f"{sizes} {start} {slots}".split())
    assert metrics["rmse"] < 0.7 * metrics["baseline_rmse"]
    method = da.load_method(metrics["checkpoint"])
    assert method.inflation() < 1.3
    assert method.localization.half_width() > 1.0


def test_training_that_does_harm_is_not_selected(run):
    slots = ["inflation=constant", "localization=width"]
    metrics = run(*slots, "optimizer.direct_lr=3", "select_untrained=true")
    assert (metrics["steps"], metrics["best_step"]) == (6, 0)
    assert metrics["rmse"] == pytest.approx(metrics["baseline_rmse"], rel=1e-3)


@pytest.mark.pictures
def test_the_run_is_in_tensorboard_and_ends_with_a_table(run, capsys):
    metrics = run("pictures_every=1")
    printed = capsys.readouterr().out
    assert f"{metrics['rmse']:#.4g}" in printed
    assert f"--logdir {metrics['folder'] / 'tensorboard'}" in printed
    events = EventAccumulator(str(metrics["folder"] / "tensorboard")).Reload()
    scalars = {f"train/{name}" for name in ("loss", "rmse", "spread", "gradient_norm", "diverged")}
    scalars |= {f"val/{name}" for name in ("rmse", "baseline_rmse", "spread", "diverged")}
    assert scalars <= set(events.Tags()["scalars"])
    pictures = {f"val/{name}" for name in ("taper", "inflation", "estimate", "ranks")}
    assert pictures <= set(events.Tags()["images"])
    baseline = EventAccumulator(str(metrics["folder"] / "tensorboard/baseline")).Reload()
    assert baseline.Scalars("val/rmse")[0].value == events.Scalars("val/baseline_rmse")[0].value
    assert events.PluginTagToContent("hparams")
    assert events.Scalars("test/rmse")[0].value == pytest.approx(metrics["rmse"])
    scores = events.Scalars("val/rmse")
    assert [s.step for s in scores] == [s.step for s in events.Scalars("val/baseline_rmse")]
    assert metrics["val_rmse"] == pytest.approx(min(score.value for score in scores[1:]))


def test_a_checkpoint_loads_in_a_fresh_process_without_running_code(run):
    """Case T2. The configuration holds lists."""
    metrics = run("+trainer.max_steps=1")
    script = (
        "import sys, torch; file = torch.load(sys.argv[1], weights_only=True);"
        "assert 'omegaconf' not in sys.modules;"
        "print(file['state_dict']['method.localization.log_weights'].tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, metrics["checkpoint"]])
    assert (
        json.loads(printed)
        == da.load_method(metrics["checkpoint"]).localization.log_weights.tolist()
    )


def test_a_resumed_run_ends_as_an_unbroken_one(run):
    """Case T3, with a stochastic filter."""
    common = ["method=enkf", "model.dim=12", "model.steps=1"]
    whole = run(*common, "trainer.max_epochs=4")
    for stop in ("trainer.max_epochs=2", "+trainer.max_steps=4"):
        half = run(*common, stop)
        rest = run(*common, "trainer.max_epochs=4", f"ckpt_path={half['last_checkpoint']}")
        assert rest["steps"] == whole["steps"] == 12
        assert not same_weights(weights(half["last_checkpoint"]), weights(whole["last_checkpoint"]))
        for key in ("last_checkpoint", "checkpoint"):
            assert same_weights(weights(rest[key]), weights(whole[key]))
        assert rest["rmse"] == whole["rmse"]


def test_a_resumed_run_keeps_an_earlier_best_epoch(run, refusal):
    first = run()
    again = run(f"ckpt_path={first['last_checkpoint']}")
    assert same_weights(weights(again["checkpoint"]), weights(first["checkpoint"]))
    message = refusal(f"ckpt_path={first['last_checkpoint']}", "method.members=12")
    assert "method.members=10 (now 12)" in message
    fixed = run("localization=gaspari_cohn", "trainer.max_epochs=1")
    assert "GaspariCohn" in refusal(f"ckpt_path={fixed['last_checkpoint']}", "localization=none")


def test_a_stored_checkpoint_of_format_1_resumes(run, refusal):
    sample = ROOT / "tests/io/samples/twin_v1.ckpt"
    assert "estimate" not in torch.load(sample, weights_only=True)["config"]
    sizes = ["inflation.hidden=2", "model.dim=8", "method.members=4", "trainer.max_epochs=3"]
    sizes += [f"data.spin_up={torch.load(sample)['config']['data']['spin_up']}"]
    assert run(*sizes, f"ckpt_path={sample}")["steps"] == 9
    message = refusal(*sizes, f"ckpt_path={sample}", "estimate=smoothed")
    assert "estimate=filtered (now smoothed)" in message
    message = refusal(*sizes, f"ckpt_path={sample}", "loss=likelihood")
    assert "loss=rmse (now likelihood)" in message


@killing.needs_fork
def test_jobs_of_a_sweep_and_simultaneous_runs_keep_apart(run, tmp_path):
    """Case T5."""
    launches = [[*COMMAND[2:], *x] for x in (["seed=1,2", "--multirun"], ["seed=2"], ["seed=2"])]
    with ThreadPoolExecutor(3) as pool:  # each thread waits for a process
        ended = pool.map(lambda words: killing.run(main, words, tmp_path), launches)
    assert [outcome.status for outcome in ended] == [0, 0, 0]
    swept = [json.loads(p.read_text()) for p in sorted(tmp_path.glob("outputs/*/*/metrics.json"))]
    alone = [json.loads(p.read_text()) for p in tmp_path.glob("outputs/*/metrics.json")]
    assert len({metrics["checkpoint"] for metrics in swept + alone}) == 4
    assert (tmp_path / "outputs" / Path(alone[0]["checkpoint"]).parent.name).is_dir()
    assert swept[0]["rmse"] != swept[1]["rmse"] == alone[0]["rmse"] == alone[1]["rmse"]
    assert same_weights(weights(swept[1]["checkpoint"]), weights(alone[0]["checkpoint"]))


def test_an_empty_folder_is_used_and_an_earlier_run_is_not_overwritten(run, refusal, tmp_path):
    (tmp_path / "mine").mkdir()
    run("trainer.max_epochs=0", name="mine")
    before = {
        path: path.read_bytes() for path in (tmp_path / "mine").rglob("*.*") if path.is_file()
    }
    assert "holds an earlier run" in refusal("seed=1", name="mine")
    other = run("trainer.max_epochs=1", name="other")
    resume = f"ckpt_path={other['last_checkpoint']}"
    assert "holds an earlier run" in refusal(resume, name="mine")
    assert run(resume, name="other")["steps"] == 6
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("method.members=1", "members must be an integer of at least 2"),
        ("observation.std=-1", "observation.std must be positive"),
        ("process_std=-1", "not negative"),
        ("model=lorenz63 model.steps=2 localization=width", "Localization needs a geometry"),
        ("prior.mean=[1,2]", r"expected a state of shape \(…, 40\)"),
        ("observation.indices=[40]", "at least 41 components"),
        ("model.dt=0.5", "overflows"),
        ("inflation.hidden=0", "hidden must be"),
        ("optimizer.lr=fast", "optimizer.lr"),
        ("ckpt_path=absent.ckpt", "absent.ckpt does not exist"),
        ("inflation=1.05", "method.inflation=1.05"),
        ("localization=null", "one of .*none"),
        ("trainer.max_epochs=1.5", "max_epochs must be an integer"),
        ("observation.indices=3", "indices must be"),
        ("estimate=best", "estimate must be filtered or smoothed"),
        ("method=abacus", "Available options"),
        ("method.member=3", "method.member"),
        ("+method.colour=3", "colour"),
        ("+data.colour=3", "colour"),
        ("+optimizer.colour=3", "colour"),
        ("trainer.accelerator=abacus", "abacus"),
        ("experiment=field", "data.path=FILE.nc"),
        ("experiment=field data.path=absent.nc", "absent.nc does not exist"),
    ],
)
def test_bad_input_stops_with_one_message(refusal, overrides, message):
    assert re.search(message, refusal(*overrides.split()))


def test_a_users_own_model_and_inflation_train_from_the_current_folder(run, tmp_path):
    source = """
import torch
class Decay(torch.nn.Module):
    def __init__(self, dim, **unused):
        super().__init__()
        self.dim = dim
    def forward(self, x):
        return 0.9 * x.roll(1, -1)
class Factor(torch.nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value, self.change = value, torch.nn.Parameter(torch.zeros(1))
    def forward(self, members):
        return self.value * self.change.exp()
"""
    (tmp_path / "own_parts.py").write_text(source)
    parts = "model._target_=own_parts.Decay inflation=constant inflation._target_=own_parts.Factor"
    metrics = run(*parts.split(), "localization=none", "process_std=0.5")
    assert da.load_method(metrics["checkpoint"], trust=True).inflation.change != 0


def test_an_interrupted_run_says_how_to_resume(run, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    # Lightning would leave this process deaf to Ctrl-C.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("torchda.training.module.FilterTraining.validation_step", interrupt)
    with pytest.raises(SystemExit) as stop:
        run()
    assert stop.value.code == 130
    assert Path(re.search(r"ckpt_path=(\S+)", capsys.readouterr().out)[1]).is_file()


def test_the_command_line_shows_no_traceback(tmp_path):
    """That the imports print nothing is checked on the wheel."""
    done = killing.script([*COMMAND, "method.members=1"], tmp_path)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: members must be")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize("key", ["method.members", "data.test_cycles", "data.windows", "model.dim"])
def test_a_run_that_cannot_fit_in_memory_is_refused(refusal, key):
    assert re.search(f"GiB of memory.*Lower .*{key}", refusal(f"{key}=1000000000000"))
