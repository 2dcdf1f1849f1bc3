"""Two ranks take the steps that one process would take on their windows together."""

import json
import math
import sys
import warnings
from pathlib import Path

import pytest
import torch
from lightning import Trainer

import torchda as da
from tests.cli import killing, ranks
from tests.helpers import ring, tensor
from torchda.cli import cluster
from torchda.cli.team import connection
from torchda.training.guard import Guard, TrainingFailure
from torchda.training.module import FilterTraining
from torchda.training.objectives import Error
from torchda.training.optimizer import Schedule
from torchda.training.parallel import Together
from torchda.training.twin import TwinExperiments
from torchda.training.windows import Windows

pytestmark = killing.needs_fork

# What is wrong with each rank's window, step by step.
STEPS = [
    ("", ""),
    ("gaps", ""),  # nothing learned has a say on one rank
    ("gaps", "gaps"),  # or on both
    ("", "diverged"),
    ("diverged", "diverged"),
    ("", ""),
    ("", "loss"),
    ("", "buffer"),
    ("", ""),
]
SKIPPED = [4, 6, 7]
CASES = {"steps": (STEPS, 1), "accumulated": (STEPS[:1] + STEPS[2:3] + STEPS[:2], 2)}
CASES["failing"] = [("", "loss")] * 5, 1
SCHEDULE = Schedule(0.05, 0.05, 10, 1.0)


class Faulty(FilterTraining):
    def __init__(self, *arguments):
        sizes = dict.fromkeys(("val_experiments", "val_cycles", "test_experiments", "windows"), 1)
        sizes |= {"batch_size": 4, "window": 2, "test_cycles": 1, "spin_up": 0, "burn_in": 0}
        places = da.geometry.Euclidean(range(4), [0, 2])
        system = ring(4, dynamics=lambda x, u=1: u * x.roll(1, -1), geometry=places).double()
        data = TwinExperiments(system, 0, initial_std=1.0, **sizes)
        taper = da.GaspariCohn(da.learned.Positive(2.0))
        method = da.LETKF(5, da.learned.Positive(1.1), localization=taper).double()
        super().__init__(method, data.system, data, Error(), SCHEDULE, {}, *arguments)
        self.unused = torch.nn.Parameter(torch.ones(2))
        self.register_buffer("total", torch.zeros(()))
        self.register_buffer("view", torch.ones(1).expand(3))

    def batch(self, rank, step, fault):
        window = next(self.data.share(rank, 2).draw(step))
        y = window.y * (math.nan if fault == "gaps" else 1)
        inputs = tensor([[1], [1e308 if fault == "diverged" else 1]])
        return window._replace(y=y, inputs=inputs), fault

    def training_step(self, batch):
        window, fault = batch
        self.total += math.inf if fault == "buffer" else 0
        return super().training_step(window) + (math.nan if fault == "loss" else 0)

    def values(self):
        return torch.nn.utils.parameters_to_vector(self.parameters()).tolist()


def train_on_each_case():
    warnings.simplefilter("ignore")
    seat, found = cluster.from_torchrun(), {}
    own = seat.ranks
    with connection(seat):
        for name, (steps, accumulated) in CASES.items():
            module, guard = Faulty(own), Guard(3, own)
            batches = [module.batch(own.rank, k, x[own.rank]) for k, x in enumerate(steps)]
            off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
            trainer = Trainer(
                accelerator="cpu",
                devices=2,
                strategy=Together(own, 2),
                max_epochs=1,
                limit_val_batches=0,
                accumulate_grad_batches=accumulated,
                callbacks=guard,
                **dict.fromkeys(off, False),
            )
            try:
                trainer.fit(module, Windows(batches.__iter__, len(batches)))
                loss = trainer.callback_metrics["train/loss"].item()
            except TrainingFailure:
                loss = None
            found[name] = {"weights": module.values(), "skipped": guard.skipped, "loss": loss}
    Path(sys.argv[1], f"{own.rank}.json").write_text(json.dumps(found))


def by_hand(steps, accumulated, skipped):
    """Adam on the mean loss of both ranks' windows. Returns the weights and the last loss."""
    module = Faulty()
    optimizer = SCHEDULE.optimizer(module)
    for step, faults in enumerate(steps):
        windows = [module.batch(rank, step, fault)[0] for rank, fault in enumerate(faults)]
        results = [module.data.run(module.method, module.system, x) for x in windows]
        errors = torch.cat([*map(module.data.score, results, windows)])
        loss = errors.mean() / module.data.scale
        if loss.requires_grad and step not in skipped:
            (loss / accumulated).backward()
        if (step + 1) % accumulated == 0:
            optimizer.step()
            optimizer.zero_grad()
    return module.values(), loss.item()


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for outcome in ranks.both(train_on_each_case, [folder], folder):
        assert outcome.status == 0, outcome.output
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


def test_both_ranks_take_the_steps_of_one_process_and_skip_the_same_ones(found):
    assert found[0] == found[1]
    for name, skipped in {"steps": SKIPPED, "accumulated": []}.items():
        weights, loss = by_hand(*CASES[name], skipped)
        assert found[0][name]["weights"] == pytest.approx(weights, rel=1e-9)
        assert found[0][name]["loss"] == pytest.approx(loss, rel=1e-6)
        assert found[0][name]["skipped"] == len(skipped)
        assert weights != Faulty().values()
    assert found[0]["failing"] == {"weights": Faulty().values(), "skipped": 3, "loss": None}
