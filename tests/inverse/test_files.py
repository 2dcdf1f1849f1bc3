"""Saved inversions."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchda as da
from tests.helpers import close, tensor
from tests.inverse.catalogue import METHODS, finish, model

SAMPLES = Path(__file__).parent / "samples"
ENTRY = METHODS["esmda"]
CONTINUE = """
import sys, torchda as da
inversion = da.load_inversion(sys.argv[1])
while not inversion.done:
    inversion.tell(inversion.ask().numpy()[:, :4] ** 2)
da.save_inversion(inversion, sys.argv[1])
"""


def save(path, method=None, **changes):
    inversion = da.Inversion(method or ENTRY(), **ENTRY.arguments(**changes))
    inversion.tell(inversion.ask()[:, :4] ** 2)
    da.save_inversion(inversion, path)
    return inversion


@pytest.fixture
def saved(tmp_path):
    save(tmp_path / "new folder" / "saved")
    return tmp_path / "new folder" / "saved"


def test_an_unseeded_inversion_continues_in_a_new_process(tmp_path):
    inversion = save(tmp_path / "saved", seed=None)
    subprocess.run([sys.executable, "-c", CONTINUE, tmp_path / "saved"], check=True)
    found, expected = (
        da.load_inversion(tmp_path / "saved"),
        finish(inversion, ENTRY(), lambda x: x[:, :4] ** 2),
    )
    assert found.done
    close(found.ensemble, expected.ensemble, 1e-13)


@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("esmda", da.ESMDA, [0.292893, 1, 1.707107]),
        ("enrml", da.EnRML, [0.75, 0.5, 1.75]),
        ("rml", da.RML, [0.75, 0.5, 1.75]),
    ],
)
def test_an_inversion_of_format_1_continues(name, kind, expected):
    # The logarithms [-1, 0, 1, 7] of a positive parameter, observed as y = [2, NaN] with R = 1,
    # after a first run in which the last member failed. The perturbations are [0.5, -1, 0.5].
    # Never write the samples again: users have such files.
    inversion = da.load_inversion(SAMPLES / f"{name}_v1.inversion")
    result = finish(inversion, kind(), lambda x: x[:, [0, 0]].log())
    close(result.ensemble[:, 0].log(), expected, 1e-5)
    close(result.mismatch[0], 14 / 3)
    assert result.failed.tolist() == [-1, -1, -1, 0]


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_file_is_refused(saved, share):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated"):
        da.load_inversion(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a torchda inversion"),
        ({"format": "torchda checkpoint"}, "but a torchda checkpoint"),
        ({"format_version": 2}, "Upgrade torchda"),
        ({"progress": {}}, "incomplete"),
        ({"modules": {"method": {"class": "Future", "arguments": {}}}}, "needs a newer torchda"),
    ],
)
def test_a_foreign_or_newer_file_is_refused(saved, change, message):
    torch.save(torch.load(saved) | change, saved)
    with pytest.raises(ValueError, match=message):
        da.load_inversion(saved)


def test_loading_runs_no_code(saved, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    torch.save(torch.load(saved) | {"seed": Touch()}, saved)
    with pytest.raises(ValueError, match="not a torchda inversion"):
        da.load_inversion(saved)
    assert not (tmp_path / "touched").exists()


class Squared(nn.Module):
    def forward(self, correlation):
        return correlation.square()


def test_your_own_localization_needs_trust(saved):
    method = da.ESMDA(2, Squared())
    expected = finish(save(saved, method), method)
    with pytest.raises(ValueError, match="trust=True"):
        da.load_inversion(saved)
    close(finish(da.load_inversion(saved, trust=True), method).ensemble, expected.ensemble)


def test_what_could_not_be_loaded_is_not_saved(saved):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match="could not be loaded again"):
        save(saved, da.ESMDA(2, lambda distance: 1 / (1 + distance)))
    with pytest.raises(ValueError, match="must be an Inversion; got InversionResult"):
        da.save_inversion(ENTRY.run(), saved)
    assert saved.read_bytes() == before


def test_a_file_holds_the_members_once_and_not_the_array_they_were_cut_from(saved):
    members = tensor(range(10 * 6 * 1000)).view(10, 6, 1000)[3]
    inversion = da.Inversion(ENTRY(), **ENTRY.arguments(ensemble=members, geometry=None))
    for _ in range(2):
        da.save_inversion(inversion, saved)
        assert saved.stat().st_size < 1.3 * members.nbytes
        inversion.tell(model(inversion.ask()[:, :7]))
