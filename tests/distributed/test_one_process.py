"""What needs no second rank: the noise, the checkpoints, and what is refused."""

import dataclasses
import functools
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchda as da
from tests.distributed.problems import PLAIN, N, T, X, Y, moving, noisy, plane, ring
from tests.distributed.ranks import agree, alone, outcome, plainly
from tests.helpers import NAN, close, tensor
from tests.helpers import ring as lorenz
from torchda.core import storage

SAMPLES = Path(__file__).with_name("samples")
SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


@pytest.mark.parametrize("name", ["plane", "ring", "drawn in float32"])
def test_one_process_gives_what_plain_assimilate_does(name):
    agree([outcome(da.distributed.assimilate(**PLAIN[name]()))], *plainly(PLAIN[name]()))
    assert not torch.distributed.is_initialized()


def test_process_noise_is_centred_new_in_each_row_and_of_the_stated_variance():
    start, std = torch.zeros(N, X, dtype=torch.float64), tensor(np.linspace(1, 3, X))
    parts = {"prior": da.Ensemble(start), "process_noise": da.Gaussian(0.5, std=std)}
    arguments = plane(dynamics=lambda x, u: x, y=torch.full((T, Y), NAN).double(), **parts)
    before = torch.get_rng_state()
    mean, var, _ = alone(arguments)
    close(mean, 0.5 * torch.arange(T)[:, None].expand(T, X))
    close((var / std**2).mean(-1)[1:] / torch.arange(1, T), 1, 0.05)
    assert not torch.equal(alone(arguments | {"seed": 4})[1], var)
    assert not start.any()
    assert torch.equal(torch.get_rng_state(), before)


def test_a_set_counts_only_when_it_is_complete(tmp_path, monkeypatch):
    write = storage.write

    def fill_the_disk(contents, path):
        if contents.get("stretches", [[0, 0]])[-1][1] == 4:
            raise OSError("No space left on device")
        write(contents, path)

    (tmp_path / "members-and-notes").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(storage, "write", fill_the_disk)
        with pytest.raises(OSError, match="No space"):
            alone(noisy(checkpoint=tmp_path, checkpoint_every=2))
    assert (tmp_path / "members-4").exists()
    shutil.copy(tmp_path / "members-4" / "0", tmp_path / "members-4" / "1")

    for _ in range(2):  # the second time, nothing is left to do
        found = alone(noisy(checkpoint=tmp_path, checkpoint_every=3, seed=None))
        assert all(map(torch.equal, found, alone(noisy())))
    sets = ["estimates-0-2", "estimates-2-3", "estimates-3-5", "manifest", "members-5"]
    assert sorted(x.name for x in tmp_path.iterdir()) == [*sets, "members-and-notes"]


def sample(rows):
    """Its numbers are exact in binary, so that every machine makes the same marks."""
    members = tensor(np.arange(24).reshape(3, 8) % 7 / 4)
    y = tensor(np.arange(16).reshape(4, 4) % 5 / 2)
    method = da.LETKF(3, 1.25, localization=da.GaspariCohn(2.0))
    return {"method": method, "system": lorenz(prior=da.Ensemble(members)), "y": y[:rows]}


def test_the_first_format_is_still_continued(tmp_path):
    """Two ranks wrote the sample, after two rows."""
    folder = shutil.copytree(SAMPLES / "checkpoint_v1", tmp_path / "saved")
    share = da.distributed.assimilate(**sample(4), checkpoint=folder)
    agree([outcome(share)], *plainly(sample(4)))
    assert share.state.seed == 12


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 1}, "differs in seed"),
        ({"y": sample(4)["y"] + 1}, "differs in y"),
        ({"times": [1, 2, 3, 4]}, "differs in times"),
        ({"method": da.LETKF(3, 1.5, localization=da.GaspariCohn(2.0))}, "in method.inflation"),
        ({"system": lorenz(prior=da.Ensemble(torch.eye(3, 8).double()))}, "in the prior"),
        ({"system": lorenz()}, "differs in start"),
        ({"y": sample(1)["y"]}, "is after 2 rows, but y has only 1"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(tmp_path, changes, words):
    folder = shutil.copytree(SAMPLES / "checkpoint_v1", tmp_path / "saved")
    with pytest.raises(ValueError, match=words):
        alone(sample(4) | changes | {"checkpoint": folder})


def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLES / "checkpoint_v1", tmp_path / "saved")
    member = folder / "members-2" / "1"
    member.write_bytes(member.read_bytes()[:300])
    with pytest.raises(ValueError, match=r"members-2.1 is not .* truncated"):
        alone(sample(4) | {"checkpoint": folder})
    storage.write(storage.header("distributed manifest", 2), folder / "manifest")
    with pytest.raises(ValueError, match="format version 2"):
        alone(sample(4) | {"checkpoint": folder})


def diverged():
    return da.assimilate(**ring()).state._replace(diverged=torch.tensor(2))


REFUSED = {
    "cannot take ETKF. Use LETKF": lambda: plane(method=da.ETKF(N)),
    "no known reach": lambda: plane(localization=lambda distance: (-distance).exp()),
    r"half_width has shape \(5,\)": lambda: plane(localization=da.GaspariCohn(torch.ones(5))),
    "has no place for it then": lambda: moving() | {"y": torch.ones(T, Y).double()},
    "take correction=": lambda: plane(correction=lambda x: x),
    "Additive as inflation": lambda: plane(inflation=da.inflation.Additive(da.Gaussian(std=1.0))),
    r"inflation has shape \(5,\)": lambda: plane(inflation=torch.ones(5)),
    r"parameters have the batch shape \(2,\)": lambda: plane(inflation=torch.ones(2, 1)),
    r"experiments, here of shape \(2,\)": lambda: plane(y=torch.ones(2, T, Y).double()),
    r"members of shape \(2, 7": lambda: plane(prior=da.Ensemble(torch.ones(2, N, X))),
    "take constraints": lambda: plane(constraints=da.Bounds([0], lower=0.0)),
    "a Laplace as the prior": lambda: plane(prior=torch.distributions.Laplace(0.0, 1.0)),
    "obs_noise depends on the state": lambda: plane(
        obs_noise=lambda x: da.Gaussian(std=1 + x[..., :Y].abs())
    ),
    "a system with no geometry": lambda: plane(geometry=None),
    "y has 3 components": lambda: plane(y=torch.ones(T, 3).double()),
    "a run that has diverged": lambda: ring() | {"state": diverged()},
    "timeout must be a number": lambda: plane(timeout=0),
    "checkpoint_every must be an integer": lambda: plane(checkpoint="x", checkpoint_every=0),
    "must be a folder": lambda: plane(checkpoint=__file__),
    r"expected \(n, X\)": lambda: da.distributed.OwnMembers(torch.ones(X)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_the_message_names_what_is_refused(words):
    with pytest.raises(ValueError, match=words):
        alone(REFUSED[words]())


def test_gather_needs_a_rank_that_exists():
    with pytest.raises(ValueError, match=r"from 0 to 0; got \[1\]"):
        da.distributed.assimilate(**ring()).gather(1)


def test_the_example_tracks_its_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["distributed.py", "--side=24", f"--checkpoint={tmp_path}"])
    runpy.run_path(str(SCRIPTS / "distributed_example.py"), run_name="__main__")
    errors = [float(line.split()[2]) for line in capsys.readouterr().out.splitlines()[2:]]
    assert errors[-1] < 0.7 * errors[0]


@dataclasses.dataclass(slots=True)
class Rate:
    k: float


class Decay:
    def __init__(self, options):
        self.options, self.itself = options, self

    def __call__(self, x, u):
        return x / 2


@pytest.mark.parametrize(
    "holding",
    [
        Decay,
        lambda k: Decay({"k": k}),
        lambda k: Decay([Rate(k)]),
        lambda k: Decay(k).__call__,
        lambda k: functools.partial(lambda x, u, k: k * x, k=k),
    ],
)
def test_a_changed_number_is_found_wherever_a_model_holds_it(holding, tmp_path):
    for _ in range(2):
        da.distributed.assimilate(**plane(dynamics=holding(0.2)), checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"another run, which differs in dynamics\."):
        da.distributed.assimilate(**plane(dynamics=holding(0.8)), checkpoint=tmp_path)
