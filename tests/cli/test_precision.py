"""What the settings `trainer.precision` and `compile` reach, and what they leave alone."""

import functools
import json
from pathlib import Path

import pytest
import torch
from torch import nn

from tests.cli.test_ranks import KINDS, RING, SMALL
from torchda.training import data
from torchda.training.module import FilterTraining

TWIN = f"{SMALL} {RING} trainer.max_epochs=1"


@pytest.fixture
def seen(monkeypatch):
    """Whether a gradient was wanted, with the dtype of each layer's output and of each loss."""
    found, conclude = set(), FilterTraining._conclude

    def layer(product, *arguments):
        found.add(("layer", torch.is_grad_enabled(), (output := product(*arguments)).dtype))
        return output

    def step(module, loss, *more, **options):
        found.add(("loss", torch.is_autocast_enabled("cpu"), loss.dtype))
        return conclude(module, loss, *more, **options)

    for owner, name in [(nn.functional, "linear"), (torch, "addmm")]:
        monkeypatch.setattr(owner, name, functools.partial(layer, getattr(owner, name)))
    monkeypatch.setattr(FilterTraining, "_conclude", step)
    return found


@pytest.mark.parametrize(
    ("words", "name", "half"),
    [
        ("loss=energy", "bf16-mixed", torch.bfloat16),
        (KINDS["trajectory"], "16-mixed", torch.float16),
    ],
)
def test_only_the_networks_of_training_steps_run_in_half_precision(words, name, half, run, seen):
    # A step in float16 is skipped until the scale of its gradients has been found.
    metrics = run(*f"{TWIN} {words} trainer.precision={name} data.windows=6".split())
    assert {x for x in seen if x[2] == half} == {("layer", True, half)}
    assert {x for x in seen if x[0] == "loss"} == {("loss", False, torch.float32)}
    assert ("layer", False, torch.float32) in seen
    assert metrics["skipped_steps"] < metrics["steps"]
    weights = torch.load(metrics["checkpoint"])["state_dict"].values()
    assert {x.dtype for x in weights if x.is_floating_point()} == {torch.float32}


@pytest.mark.parametrize("words", ["16-true", "bf16-true", "bf16-mixed dtype=float64"])
def test_a_precision_that_would_reach_the_analysis_is_refused(words, refusal):
    message = refusal(*f"{TWIN} trainer.precision={words}".split())
    assert "The analysis needs float32 or better" in message


def test_only_steps_are_compiled_and_a_run_from_before_these_keys_goes_on(run, monkeypatch):
    calls, assimilate = [], data.assimilate

    def noted(*arguments, compile, **options):
        calls.append(compile)
        return assimilate(*arguments, **options)

    monkeypatch.setattr(data, "assimilate", noted)
    with monkeypatch.context() as patch:
        patch.setattr(FilterTraining, "validation_step", interrupt_at_second_epoch)
        with pytest.raises(SystemExit):
            run(*TWIN.split(), "trainer.max_epochs=2", name="old")
    assert not any(calls)

    record, last = (next(Path().glob(x)) for x in ("old/run.json", "checkpoints/*/last.ckpt"))
    contents, checkpoint = json.loads(record.read_text()), torch.load(last)
    for settings in (contents["settings"], checkpoint["config"]):
        del settings["compile"]
        for key in ("strategy", "precision", "num_nodes"):
            del settings["trainer"][key]
    record.write_text(json.dumps(contents))
    torch.save(checkpoint, last)
    assert run(*TWIN.split(), "trainer.max_epochs=2", "compile=true", name="old")["steps"] == 4
    assert sum(calls) == 2  # the steps of the second epoch


def interrupt_at_second_epoch(module, window):
    if module.current_epoch:
        raise KeyboardInterrupt
