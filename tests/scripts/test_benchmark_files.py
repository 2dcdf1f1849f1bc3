"""The cases of suite=files and suite=scale, at small sizes."""

import importlib

import pytest

from scripts.benchmarks.cases import files
from tests.cli import killing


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
