"""The Hudson's Bay pelts, against the posterior that Carpenter (2018) publishes."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchda as da

INTERVALS = {
    "alpha": (0.47, 0.63),
    "beta": (0.023, 0.033),
    "gamma": (0.69, 0.91),
    "delta": (0.020, 0.029),
}


def prior(size, seed):
    rng, mean, std = np.random.default_rng(seed), np.array([1, 0.05] * 2), np.array([0.5, 0.05] * 2)
    rates = stats.truncnorm(-mean / std, np.inf, mean, std).rvs((size, 4), rng)
    return np.hstack([rates, rng.lognormal(np.log(10), 1, (size, 2))])


@torch.inference_mode()
def log_populations(members):
    rates = dict(zip(INTERVALS, members[..., :4].split(1, -1), strict=True))
    year, states = da.models.LotkaVolterra(0.1, 10, **rates), [members[..., 4:]]
    for _ in range(20):
        states.append(year(states[-1]))
    return torch.cat(states, -1).log()


# Some of the prior's members are too wild for the integrator.
@pytest.mark.filterwarnings("ignore::torchda.FailureWarning")
@pytest.mark.parametrize(
    ("method", "size", "stuck"), [(da.ESMDA(steps=32), 500, 0), (da.EnRML(), 200, 1)]
)
def test_the_posterior_means_lie_in_the_published_intervals(method, size, stuck, data_file):
    pelts = np.loadtxt(data_file("hudson-bay-lynx-hare.csv"), delimiter=",", skiprows=3)
    y, noise = np.log(pelts[:, [2, 1]]).ravel(), da.Gaussian(std=0.25)
    priors = np.stack([prior(size, seed) for seed in range(3)])
    result = da.invert(method, log_populations, priors, y, noise, lower=0, seed=0)
    (low, high), rates = np.transpose(list(INTERVALS.values())), result.mean[:, :4].numpy()
    inside = ((low < rates) & (rates < high)).all(-1)
    # From the first of these priors, EnRML ends in a local minimum. Its mismatch must show that.
    assert (~inside).sum() <= stuck
    assert (result.mismatch[:, -1] < 1.5).tolist() == inside.tolist()
