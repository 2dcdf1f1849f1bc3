"""Online estimates of Q and R, against the noises that made the data."""

import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import NAN, close, local_level, tensor

Q, R = np.array([[1, 0.4], [0.4, 0.5]]), np.array([[0.6, -0.2], [-0.2, 0.8]])
BOTH = ("process_cov", "obs_cov")


def system(q, r, full=True):
    noises = [da.Gaussian(cov=x) if full else da.Gaussian(var=x.diagonal().copy()) for x in (r, q)]
    linear = da.models.Linear([[0.9, 0.3], [-0.3, 0.8]]), da.models.Linear([[1, 0.3], [0, 1]])
    return da.StateSpaceModel(*linear, da.Gaussian(tensor([0, 0]), var=1.0), *noises)


@pytest.mark.parametrize(
    ("inner", "full", "pooled"),
    [(da.KalmanFilter(), True, False), (da.UKF(), False, False), (da.EnKF(200), True, True)],
    ids=["full", "diagonal", "pooled"],
)
def test_both_noises_are_found_from_a_start_ten_times_off(inner, full, pooled):
    _, y = da.simulate(system(Q, R, full), 350, (48,), seed=0)
    y[np.random.default_rng(0).random(y.shape) < 0.05] = NAN
    method = da.AdaptiveNoise(inner, pooled=pooled)
    result = da.assimilate(method, system(Q / 10, 10 * R, full), y, record=BOTH, seed=0)
    for found, true in [(result.process_cov, Q), (result.obs_cov, R)]:
        close(found[:, -1].mean(0) - tensor(true if full else np.diag(true.diagonal())), 0, 0.1)
        assert (torch.linalg.eigvalsh(found) > 0).all()


def test_a_memory_follows_a_change_and_a_fixed_noise_stays():
    _, y = da.simulate(local_level(), 300, (64,), seed=0)
    y[:, 100:] += 3**0.5 * torch.randn(64, 200, 1, generator=torch.Generator().manual_seed(0))
    method = da.AdaptiveNoise(da.KalmanFilter(), memory=30, process=False)
    result = da.assimilate(method, local_level(), y, record=BOTH)
    close(result.obs_cov[:, [99, -1]].mean(0).flatten() / tensor([1, 4]), 1, 0.1)
    close(result.process_cov, 1)


def test_a_vague_prior_does_not_swamp_the_estimates():
    _, y = da.simulate(local_level(), 100, (64,), seed=0)
    vague = local_level(prior=da.Gaussian(var=1e9))
    result = da.assimilate(da.AdaptiveNoise(da.KalmanFilter()), vague, y + 1e4, record=BOTH)
    close([result.process_cov[:, -1].mean(), result.obs_cov[:, -1].mean()], 1, 0.1)


def test_with_nothing_to_estimate_it_is_its_filter(tmp_path):
    inner, y = da.EnKF(5, da.inflation.Anderson()), np.random.default_rng(0).normal(size=(4, 2))
    method = da.AdaptiveNoise(inner, process=False, observation=False)
    da.assimilate(method, system(Q, R), y[:2], seed=0).state.save(tmp_path / "state")
    found = da.assimilate(method, system(Q, R), y[2:], state=da.load_state(tmp_path / "state"))
    expected = da.assimilate(inner, system(Q, R), y, seed=0)
    close(found.mean, expected.mean[2:])
    close(found.inflation, expected.inflation[2:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process_noise": None}, "first guesses"),
        ({"process_noise": da.Gaussian(var=0.0)}, "not identifiable"),
        (
            {"dynamics": da.models.Linear(np.eye(2)), "observation": da.models.Select([1])},
            "not identifiable.*pooled=True",
        ),
        ({"obs_noise": da.Gaussian(var=0.0)}, "positive variance"),
    ],
)
def test_what_it_cannot_estimate_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        da.assimilate(da.AdaptiveNoise(da.KalmanFilter()), local_level(**changes), tensor([[1]]))
