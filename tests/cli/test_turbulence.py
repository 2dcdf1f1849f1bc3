"""The experiment on two-dimensional turbulence, at a toy size."""

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchda as da
from scripts.benchmarks import learned
from scripts.benchmarks.cases.turbulence import tracking
from torchda.cli.launch import config_folder
from torchda.io import plots
from torchda.training.twin import _is_plane_grid

TOY = "experiment=turbulence model.size=16 model.forcing_waves=2 model.steps=2 data.spin_up=5"
TOY += " observation.every=7 method.members=6 tuning.inflation=[1.05] tuning.half_width=[3,5]"


def test_the_benchmark_trains_draws_the_fields_and_gives_every_figure(run, monkeypatch, tmp_path):
    monkeypatch.setattr(learned, "train", lambda words, folder: run(*words, name=folder))
    found = tracking(
        0, [*TOY.split(), "trainer.max_epochs=1", "data.initial_std=4"], str(tmp_path), 1
    )
    row = OmegaConf.load(config_folder() / "suite/scale.yaml").rows.turbulence
    assert found.keys() == row.figures.keys()
    assert found["baseline_rmse"] < found["free_run_rmse"]
    assert found["tuned_inside_grid"] == [0]

    folder = tmp_path / "turbulence/seed0"
    assert (folder / "fields.png").exists()
    assert "test/fields" in EventAccumulator(str(folder / "tensorboard")).Reload().Tags()["images"]
    (checkpoint,) = folder.glob("*/best.ckpt")
    method, system = da.load_method(checkpoint), da.load_system(checkpoint)
    assert method.inflation.axes == 2
    assert method.inflation.head.weight.any()
    _, y = da.simulate(system, 2, seed=0)
    assert da.assimilate(method, system, y, seed=0).mean.isfinite().all()


def test_the_maps_put_each_value_at_its_place_and_show_a_lost_filter_as_blank():
    places = np.random.default_rng(0).permutation([(x, y) for x in (0, 2, 4) for y in (10, 20)])
    truth, lost = places.sum(1) - 15.0, np.full(6, np.nan)
    means, spreads = {"a": truth + places[:, 0], "b": lost}, {"a": places[:, 1], "b": lost}
    figure = plots.plane_maps(places, places[:2], truth, means, spreads)
    shown = [axes.collections[0].get_array() for axes in figure.axes[:8]]
    assert shown[0].tolist() == [[-5, -3, -1], [5, 7, 9]]
    assert shown[2].tolist() == [[0, 2, 4]] * 2
    assert shown[3].tolist() == [[10] * 3, [20] * 3]
    assert all(x.mask.all() for x in shown[5:])
    assert np.isfinite(figure.axes[2].collections[0].get_clim()).all()


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ([[0, 0], [0, 3], [1, 3], [1, 0]], True),
        ([[0, 0], [0, 0], [1, 3], [1, 3]], False),
        ([[0, 0], [0, 3], [1, 3], [1, 2]], False),
        ([[0, 0], [0, 1], [0, 2], [0, 3]], False),
        ([[0], [1], [2], [3]], False),
    ],
)
def test_only_a_full_grid_is_drawn_as_maps(places, expected):
    assert _is_plane_grid(torch.tensor(places), 4) == expected
