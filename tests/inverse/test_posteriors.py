"""Linear Gaussian problems, whose posterior is known."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchda as da
from tests.helpers import NAN, close, members_with, random_cov, tensor


def posterior(members, h, r, y):
    """The mean and covariance of the members' Gaussian, given the components that are observed."""
    seen = ~np.isnan(y)
    h, mean, cov = h[seen], members.mean(0), np.atleast_2d(np.cov(members.T))
    gain = np.linalg.solve(h @ cov @ h.T + r[np.ix_(seen, seen)], h @ cov).T
    return mean + gain @ (y[seen] - h @ mean), cov - gain @ h @ cov


def moments(members):
    return members.mean(0), torch.atleast_2d(members.T.cov())


def noise_of(kind, rng, size, exact):
    """A noise and its covariance. A singular one leaves `exact` combinations without variance."""
    if kind == "full":
        cov = random_cov(rng, size)
        return da.Gaussian(cov=cov), cov
    if kind == "low-rank" and exact < size:
        factor = rng.normal(size=(size - exact, size))
        return da.Gaussian(factor=factor), factor.T @ factor
    var = rng.uniform(0.1, 2, size) * (np.arange(size) >= exact * (kind != "diagonal"))
    return da.Gaussian(var=var), np.diag(var)


problems = given(
    size=st.integers(2, 9),
    dim=st.integers(1, 11),
    gaps=st.lists(st.sampled_from([1, 1, 1, NAN]), min_size=1, max_size=11),
    kind=st.sampled_from(["diagonal", "full", "low-rank", "exact"]),
    schedule=st.lists(st.floats(0.01, 100), min_size=1, max_size=4),
    seed=st.integers(0, 999),
)


@settings(max_examples=60)
@problems
def test_square_roots_give_the_exact_posterior(size, dim, gaps, kind, schedule, seed):
    rng, count = np.random.default_rng(seed), len(gaps)
    members, h = rng.normal(size=(size, dim)), rng.normal(size=(count, dim))
    y = rng.normal(size=count) * gaps * (seed % 2)  # at 0, the outputs shrink to their rounding
    noise, r = noise_of(kind, rng, count, exact=min(2, size - 1, dim))
    result = da.invert(da.ESMDA(schedule, stochastic=False), da.models.Linear(h), members, y, noise)
    for pair in zip(moments(result.ensemble), posterior(members, h, r, y), strict=True):
        close(*pair, 1e-9)


@problems
def test_gauss_newton_gives_the_exact_mean_and_stays_there(size, dim, gaps, kind, schedule, seed):
    rng, count = np.random.default_rng(seed), len(gaps)
    members, h = rng.normal(size=(size, dim)), rng.normal(size=(count, dim))
    y = rng.normal(size=count) * gaps
    noise, r = noise_of(kind, rng, count, exact=min(2, size - 1, dim))
    for cls in (da.EnRML, da.RML) if kind in ("diagonal", "full") else (da.EnRML,):
        method = cls(len(schedule), step_length=1, damping=0, tolerance=0)
        result = da.invert(method, da.models.Linear(h), members, y, noise, seed=seed)
        close(result.mean, posterior(members, h, r, y)[0], 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("method", [da.ESMDA(3, stochastic=False), da.EnRML(2, step_length=1)])
def test_an_exact_observation_is_met_once_and_costs_no_other_spread(method, offset, dtype):
    members = members_with([0.3, 0.3], [[1, 0.5], [0.5, 1]], 5) + offset
    y, exact = [1.3 * offset], da.Gaussian(var=0.0)
    result = da.invert(method, lambda x: x[..., :1] + 0.3 * x[..., 1:], members.to(dtype), y, exact)
    expected = posterior(members.numpy(), np.array([[1, 0.3]]), np.zeros((1, 1)), np.array(y))
    for pair in zip(moments(result.ensemble), expected, strict=True):
        close(*pair, 1e-4)


@pytest.mark.parametrize("noise", [da.Gaussian(var=[1, 0]), da.Gaussian(factor=[[1, 2]])])
def test_a_noise_that_is_singular_only_at_a_gap_has_an_inverse(noise):
    method = da.ES([[1], [1]], stochastic=False)
    result = da.invert(method, lambda x: x.repeat(1, 2), [[-1], [0], [1]], [2, NAN], noise)
    close(torch.cat([result.mean, result.var]), [1, 0.5])


STOCHASTIC = {
    "es": (da.ES(), "full"),
    "esmda": (da.ESMDA([4, 2, 1]), "diagonal"),
    "esmda-low-rank": (da.ESMDA(2), "low-rank"),
    "enrml": (da.EnRML(1, step_length=1), "full"),
    "rml": (da.RML(1, damping=0), "diagonal"),
}


@pytest.mark.parametrize(("method", "kind"), STOCHASTIC.values(), ids=STOCHASTIC)
def test_stochastic_methods_converge_as_one_over_root_n(method, kind):
    rng = np.random.default_rng(0)
    h, y, (noise, r) = rng.normal(size=(3, 2)), rng.normal(size=3), noise_of(kind, rng, 3, 1)
    errors = []
    for size in (16, 400):
        members = members_with([1, -1], [[1, 0.5], [0.5, 2]], size)
        mean, cov = map(tensor, posterior(members.numpy(), h, r, y))
        result = da.invert(
            method, da.models.Linear(h), members.expand(40, -1, -1), y, noise, seed=0
        )
        scaled = (
            (result.mean - mean) / cov.diagonal() ** 0.5,
            result.var / cov.diagonal() - 1,
        )
        errors.append(torch.cat(scaled).square().mean().sqrt() * size**0.5)
    assert 0.6 < errors[1] / errors[0] < 1.5
    assert errors[1] < 2


def test_the_mismatch_is_the_mean_squared_distance_per_observation():
    rng = np.random.default_rng(0)
    members, r, y = rng.normal(size=(5, 3)), random_cov(rng, 3), np.array([1, NAN, 2])
    result = da.invert(da.ES(), torch.sin, members, y, da.Gaussian(0.5, cov=r), seed=0)
    for found, x in zip(result.mismatch, (members, result.ensemble.numpy()), strict=True):
        misfit = (np.sin(x) + 0.5 - y)[:, ::2]
        close(found, (misfit @ np.linalg.inv(r[::2, ::2]) * misfit).mean())


def test_an_exact_observation_does_not_switch_off_a_noisy_one():
    unrelated = torch.randn(50, generator=torch.Generator().manual_seed(0))
    members = torch.stack([torch.linspace(-20, 20, 50), unrelated], -1)

    def forward(x):
        return torch.stack([x[..., 0].exp(), x[..., 1]], -1)

    method, noise = da.ESMDA(32, stochastic=False), da.Gaussian(var=[0.01, 0])
    close(da.invert(method, forward, members, [2, 0.5], noise).mean, [np.log(2), 0.5], 0.05)
