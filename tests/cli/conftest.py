import json
import logging
import sys

import numpy as np
import pytest
import xarray as xr

from tests.cli import shortcuts
from torchda.cli import assimilate as assimilation
from torchda.cli.train import main
from torchda.io import plots
from torchda.training.board import Board

SMALL = ["debug=quick", "trainer.enable_progress_bar=false"]


DRAWN = set()


def _once_for_each_kind(figures):
    def new_ones(board, module, window):
        slots = (getattr(module.method, name, None) for name in ("inflation", "localization"))
        kind = tuple(map(type, (module.method, module.data, module.system.dynamics, *slots)))
        if kind in DRAWN:
            return {}
        DRAWN.add(kind)
        return figures(board, module, window)

    return new_ones


RENDERED = {}


def _once_for_each_layout(render):
    def pixels(figure):
        layout = tuple(
            (axes.get_xscale(), axes.get_yscale(), *dict.fromkeys(map(type, axes.get_children())))
            for axes in figure.axes
        )
        if layout not in RENDERED:
            RENDERED[layout] = render(figure)
        return RENDERED[layout]

    return pixels


@pytest.fixture
def run(request, tmp_path, monkeypatch):
    """Run the training command in this process and in an empty folder; return its metrics.

    Figures are half of a small run. Unless the test is marked `pictures`, their pixels are blank,
    and they are built only once for each kind of method, inflation, taper, model and data. In a
    marked test all are built, and those with the same axes and kinds of marks are rendered once.
    """
    if request.node.get_closest_marker("pictures") is None:
        monkeypatch.setattr(Board, "figures", _once_for_each_kind(Board.figures))
        monkeypatch.setattr(plots, "error_comparison", lambda _: None)
        monkeypatch.setattr("torchda.io.plots.render", lambda _: np.zeros((2, 2, 3), np.uint8))
    else:
        monkeypatch.setattr(plots, "render", _once_for_each_layout(plots.render))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shortcuts.take(monkeypatch.setattr)
    root = logging.getLogger()
    monkeypatch.setattr(root, "handlers", [])  # Hydra replaces them

    def train(*overrides, name=None):
        folder = tmp_path / (name or f"run{len(list(tmp_path.glob('run*')))}")
        monkeypatch.setattr(
            sys, "argv", ["train.py", *SMALL, f"hydra.run.dir={folder}", *overrides]
        )
        main()
        return json.loads((folder / "metrics.json").read_text()) | {"folder": folder}

    return train


@pytest.fixture
def refusal(run, capsys):
    """The message with which the training command stops."""
    return lambda *overrides, name=None: _message(run, overrides, name, capsys)


@pytest.fixture
def waves():
    """Two drifting waves on a small grid with a corner of land, as (time, lat, lon)."""
    rng = np.random.default_rng(0)
    lat, lon = np.arange(-9.0, 10, 3), np.arange(165.0, 200, 4)
    phase = rng.normal(0.2, 0.4, size=(2, 60, 1, 1)).cumsum(1)
    values = np.sin(lon / 9 + phase[0]) + np.cos(lat[:, None] / 6 + phase[1])
    values += 0.1 * rng.normal(size=values.shape)
    values[:, :2, :3] = np.nan
    return xr.DataArray(values, {"time": np.arange(60), "lat": lat, "lon": lon}, name="height")


@pytest.fixture
def assimilate(request, run, tmp_path, monkeypatch):
    """Run the assimilate command as `run` runs training. Only `pictures` tests draw any."""
    drawn = request.node.get_closest_marker("pictures") is not None

    def command(*overrides, name=None):
        folder = tmp_path / (name or f"result{len(list(tmp_path.glob('result*')))}")
        words = [*map(str, overrides), f"plots={drawn}", f"hydra.run.dir={folder}"]
        monkeypatch.setattr(sys, "argv", ["assimilate.py", *words])
        assimilation.main()
        metrics = json.loads((folder / "metrics.json").read_text())
        result = xr.load_dataset(metrics["netcdf"]) if "netcdf" in metrics else None
        return metrics | {"folder": folder, "result": result}

    return command


@pytest.fixture
def refused(assimilate, capsys):
    """The message with which the assimilate command stops."""
    return lambda *overrides, name=None: _message(assimilate, overrides, name, capsys)


def _message(command, overrides, name, capsys):
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        command(*overrides, name=name)
    message = capsys.readouterr().err
    assert stop.value.code == 1
    assert "Traceback" not in message
    return message
