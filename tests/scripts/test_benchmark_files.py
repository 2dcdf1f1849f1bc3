"""The cases of suite=files and suite=scale, at small sizes."""

import importlib

import pytest
from omegaconf import OmegaConf

from scripts.benchmarks.cases import files, training
from tests.cli import killing
from torchda.cli.launch import config_folder


def test_the_ratios_are_those_of_the_times_that_were_taken(monkeypatch):
    monkeypatch.setattr("subprocess.run", killing.script)
    found = files.reading(seed=0, rows=2000, dated=True, repeats=1)
    ratio = found["seconds"][0] / found["pandas_seconds"][0]
    assert found["time_over_pandas"] == [pytest.approx(ratio)]
    assert found["time_growth"][0] > 0


def test_the_plane_is_analysed_as_its_exact_solver_does(monkeypatch):
    monkeypatch.syspath_prepend(files.WORKER.parent)
    found = importlib.import_module("plane_worker").analysis(10_000, seed=0)
    assert 0 < found["error"] < 1e-4


def test_the_training_row_times_a_run_of_each_kind_and_gives_every_figure(monkeypatch):
    """Nothing is compiled here, which tests/core covers. So the two runs must score the same."""

    def uncompiled(command, **options):
        words = [word.replace("compile=True", "compile=False") for word in command]
        asked.append(words != command)
        return killing.script(words, capture_output=True, check=True, **options).stdout

    asked = []
    monkeypatch.setattr("subprocess.check_output", uncompiled)
    monkeypatch.setattr("torchda.core.loop.known_plans", lambda step: None)
    words = "debug=quick data.windows=5 data.spin_up=2 tuning.inflation=[1.05] trainer.max_epochs=1"
    found = training.compiling(0, words.split(), windows=1)
    row = OmegaConf.load(config_folder() / "suite/scale.yaml").rows.training
    assert found.keys() == row.figures.keys()
    assert asked == [False, True]
    assert found["rmse"][0] == found["rmse"][1]
    assert found["compile_seconds"] == [0]
