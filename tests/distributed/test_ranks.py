"""Three ranks give what one process does, and fail together."""

import time

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchda as da
from tests.distributed.problems import PLAIN, N, T, X, Y, mixing, moving, noisy, plane
from tests.distributed.ranks import agree, alone, on_linux, on_ranks, outcome, plainly
from torchda.analysis import tiles
from torchda.distributed import local, transposition

pytestmark = [on_linux, pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")]
RANKS = 3
OWN = [slice(0, 1), slice(1, 1), slice(1, N)]


def run(arguments, **changes):
    return outcome(da.distributed.assimilate(**arguments | changes))


def rows(arguments, chosen):
    return arguments | {name: arguments[name][chosen] for name in ("y", "times", "inputs")}


def members():
    return plane()["system"].prior.members


def by_tiles(rank):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "DENSE_PAIRS", 0)
        patch.setattr(transposition, "CHUNK", 1)
        return run(moving())


def in_two_calls(rank):
    state = da.distributed.assimilate(**rows(noisy(), slice(2))).state
    return run(rows(noisy(), slice(2, T)), state=state, seed=None)


class Largest(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, arguments=(), named=None):
        result = function(*arguments, **named or {})
        if isinstance(result, torch.Tensor) and result.is_floating_point():
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


def largest_tensor(folder):
    """With many members, no other array is as large as a rank's share of them."""
    method = da.LETKF(60, 1.1, localization=da.GaspariCohn(1.5), forecast_inflation=1.1)
    with Largest() as largest:
        for count in (1, 2):
            run(rows(noisy(), slice(count)), method=method, checkpoint=folder)
    return largest.size / (60 * X)


def fetched(rank):
    with pytest.MonkeyPatch.context() as patch:
        seen, update = [], local.Region.update
        patch.setattr(local.Region, "update", lambda *x: seen.append(x[2]) or update(*x))
        run(rows(plane(), slice(1)))
    return seen[0].shape[-1]


def after_the_first_row(trouble):
    """A run whose model does this on rank 1 alone, once it is given members."""

    def job(rank, **changes):
        def dynamics(x, t, dt, u):
            return trouble(x) if rank == 1 and x.ndim > 1 else mixing(x, t, dt, u)

        return run(plane(dynamics=dynamics), **changes)

    return job


def overflow(x):
    return x.index_fill(-1, torch.tensor(5), torch.inf)


DIFFERENT = {
    "y": lambda rank: plane(y=plane()["y"] + (rank == 2)),
    "seed": lambda rank: plane(seed=rank // 2),
    "method.localization.half_width": lambda rank: plane(
        localization=da.GaspariCohn(1 + rank // 2)
    ),
    "the prior": lambda rank: plane(prior=da.Ensemble(members() + (rank == 2))),
    "process_noise": lambda rank: plane(process_noise=da.Gaussian(std=1.0) if rank == 2 else None),
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    da.distributed.assimilate(**rows(noisy(), slice(1)), checkpoint=folder / "saved")
    whole_state = da.assimilate(**rows(plane(), slice(2))).state
    jobs = {name: lambda rank, make=make: run(make()) for name, make in PLAIN.items()}
    jobs |= {
        f"other {name}": lambda rank, make=make: run(make(rank)) for name, make in DIFFERENT.items()
    }
    jobs |= {
        "one refuses": lambda rank: run(plane(), checkpoint_every=3 if rank == 1 else None),
        "too few": lambda rank: run(plane(prior=da.Ensemble(members()[:2]))),
        "twins": lambda rank: run(
            plane(prior=da.distributed.OwnMembers(members()[: 3 if rank else 1]))
        ),
        "own folders": lambda rank: run(plane(), checkpoint=folder / f"own{rank}"),
        "raises": after_the_first_row(lambda x: {}["depth"]),
        "diverges": after_the_first_row(overflow),
        "tiles": by_tiles,
        "own": lambda rank: run(plane(prior=da.distributed.OwnMembers(members()[OWN[rank]]))),
        "noisy": lambda rank: run(noisy()),
        "two calls": in_two_calls,
        "whole state": lambda rank: run(rows(plane(), slice(2, T)), state=whole_state),
        "no seed": lambda rank: da.distributed.assimilate(**noisy(seed=None)).state.seed,
        "to the last": lambda rank: da.distributed.assimilate(**plane()).gather(2) is not None,
        "continued": lambda rank: run(rows(noisy(), slice(4)), checkpoint=folder / "saved"),
        "largest": lambda rank: largest_tensor(folder / "large"),
        "fetched": fetched,
        "silent": lambda rank: after_the_first_row(lambda x: time.sleep(5) or x)(rank, timeout=3),
    }
    return on_ranks(RANKS, jobs, folder) | {"folder": folder}


@pytest.mark.parametrize("name", PLAIN)
def test_the_ranks_give_what_plain_assimilate_does(found, name):
    agree(found[name], *plainly(PLAIN[name]()))


def test_so_they_do_by_tiles_in_small_chunks_and_from_their_own_members(found):
    agree(found["tiles"], *plainly(moving()))
    agree(found["own"], *plainly(plane()))


def test_process_noise_depends_on_neither_the_ranks_nor_the_calls(found):
    mean, var, last = alone(noisy())
    agree(found["noisy"], mean, var, last)
    agree(found["two calls"], mean[2:], var[2:], last)
    assert len(set(found["no seed"])) == 1


def test_a_plain_run_is_continued(found):
    mean, var, last = plainly(plane())
    agree(found["whole state"], mean[2:], var[2:], last)


def test_a_checkpoint_passes_from_one_rank_to_three_and_back(found):
    agree(found["continued"], *alone(rows(noisy(), slice(4))))
    manifest = torch.load(found["folder"] / "saved" / "manifest", weights_only=True)
    assert [ranks for *_, ranks in manifest["stretches"]] == [1, 3, 3, 3]
    agree([run(noisy(), checkpoint=found["folder"] / "saved")], *alone(noisy()))


def test_no_rank_makes_more_than_its_share_or_fetches_far_observations(found):
    assert max(found["largest"]) < 0.4
    assert max(found["fetched"]) < 0.7 * Y


def test_any_rank_can_gather(found):
    assert found["to the last"] == [False, False, True]


@pytest.mark.parametrize("name", DIFFERENT)
def test_different_problems_are_refused_on_all_ranks(found, name):
    for message in found[f"other {name}"]:
        assert message.startswith("ValueError: Ranks 0 and 2 were given different problems")
        assert f"they differ in {name}." in message


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("one refuses", "ValueError", "checkpoint_every needs checkpoint="),
        ("too few", "ValueError", "has 7 members, but the prior has [2, 2, 2] on the ranks"),
        ("twins", "ValueError", "Ranks 1 and 2 were given the same members of the prior"),
        ("own folders", "ValueError", "do not see the same files"),
        ("diverges", "RuntimeError", "diverged at cycle 1. Try less inflation"),
        ("silent", "RuntimeError", "silent for timeout=3 seconds"),
    ],
)
def test_trouble_on_one_rank_ends_all(found, name, kind, words):
    for message in found[name]:
        assert message.startswith(kind)
        assert words in message


def test_a_models_error_keeps_its_type_and_the_others_name_its_rank(found):
    told = "RuntimeError: Rank 1 stopped with KeyError: 'depth'"
    assert found["raises"] == [told, "KeyError: 'depth'", told]
