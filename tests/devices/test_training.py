"""The whole training command on another device: tuning, steps, selection, test and pictures."""

import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

import torchda as da
from tests.cli.test_ranks import KINDS, RING, SMALL, write_data
from torchda.cli import fitting
from torchda.training.board import Board

FIGURES, PICTURED = Board.figures, ("twin", "particle")
SHORT = "dtype=float64 trainer.max_epochs=1 data.val_cycles=2 data.test_cycles=2"
SHORT += " forecast.free_steps=1"
RUNS = {
    "twin": f"{RING} loss=crps checkpoint_every=1 +learn.process_std.start=0.2",
    **{kind: KINDS[kind] for kind in ("field", "file", "trajectory", "particle")},
}


@pytest.mark.parametrize("kind", RUNS)
def test_a_run_gives_the_numbers_of_the_cpu(kind, gpu, run, waves, tmp_path, monkeypatch):
    write_data(tmp_path, waves, 10)
    words = f"{SMALL} {RUNS[kind]} {SHORT}".split()
    with gpu() as device, monkeypatch.context() as patch:
        patch.setattr(Board, "figures", FIGURES if kind in PICTURED else lambda *_: {})
        if device.type == "meta":  # which Lightning has no accelerator for
            patch.setattr(fitting, "_strategy", lambda *_: SingleDeviceStrategy(device))
            patch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
        found = run(*words, *["trainer=gpu"] * (device.type == "cuda"))
    assert (found["steps"], found["skipped_steps"]) == (2, 0)
    assert all(p.is_cpu for p in da.load_method(found["checkpoint"]).parameters())
    if device.type == "cuda" or kind == "particle":  # the imitation computes on the CPU anyway
        expected = run(*words)
        assert found["tuned"] == expected["tuned"]
        for key in ("rmse", "baseline_rmse", "val_rmse"):
            assert found[key] == pytest.approx(expected[key], rel=1e-5)


@pytest.mark.skipif(torch.cuda.is_available(), reason="There is a GPU.")
def test_asking_for_a_gpu_that_is_not_there_is_refused(refusal):
    assert "trainer.accelerator=cuda trainer.devices=1: " in refusal("trainer.accelerator=cuda")
    assert "trainer.accelerator=gpu trainer.devices=1: " in refusal("trainer=gpu")
