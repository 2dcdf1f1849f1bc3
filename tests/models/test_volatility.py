import copy

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchda as da
from tests.helpers import tensor
from torchda.core import storage
from torchda.io import checkpoints
from torchda.learned import Bounded, Positive
from torchda.models import StochasticVolatility

Y = [0.3, -1.2, 2.0, np.nan, 0.1, -0.6]


def quadrature(mu, phi, sigma):
    """The exact filter of one component, on a grid: its means and its log-likelihood."""
    x = np.linspace(-12, 10, 500)
    transition = norm.pdf(x[:, None], mu + phi * (x - mu), sigma) * (x[1] - x[0])
    mass = norm.pdf(x, mu, sigma / np.sqrt(1 - phi**2)) * (x[1] - x[0])
    means, total = [], 0.0
    for y in Y:
        if not np.isnan(y):
            mass = mass * norm.pdf(y, 0, np.exp(x / 2))
        total += np.log(mass.sum())
        mass = mass / mass.sum()
        means.append(mass @ x)
        mass = transition @ mass
    return np.array(means), total


def test_simulations_have_the_stationary_moments():
    mu, phi, sigma = tensor([-1.0, 2.0]), tensor([0.9, -0.5]), 0.3
    x, y = da.simulate(StochasticVolatility(mu, phi, sigma), 3, batch=(40_000,), seed=0)
    assert (x.shape, x.dtype) == ((40_000, 3, 2), torch.float64)
    var = sigma**2 / (1 - phi**2)
    np.testing.assert_allclose(x.mean(0), mu.expand(3, 2), atol=0.015)
    np.testing.assert_allclose(x.var(0), var.expand(3, 2), rtol=0.03)
    np.testing.assert_allclose(((x[:, 0] - mu) * (x[:, 1] - mu)).mean(0), phi * var, rtol=0.04)
    np.testing.assert_allclose((y / (x / 2).exp()).var(0), 1, rtol=0.03)


def test_a_grid_of_parameters_is_filtered_as_by_quadrature():
    phis = [0.9, 0.2]
    system = StochasticVolatility(-0.5, tensor(phis)[:, None], 0.5)
    result = da.assimilate(da.ParticleFilter(20_000), system, tensor(Y)[:, None], seed=0)
    for index, phi in enumerate(phis):
        means, total = quadrature(-0.5, phi, 0.5)
        np.testing.assert_allclose(result.mean[index, :, 0], means, atol=0.04)
        assert result.log_likelihood[index].item() == pytest.approx(total, abs=0.06)


def test_the_score_reaches_all_three_parameters_through_prior_and_transition():
    point = np.array([0.5, 0.6, 0.8])
    parameters = [torch.nn.Parameter(tensor(value)) for value in point]
    method = da.ParticleFilter(500, da.resampling.StopGradient())
    y = tensor(Y)[:, None].expand(512, -1, -1)
    result = da.assimilate(method, StochasticVolatility(*parameters), y, seed=0)
    result.log_likelihood.mean().backward()
    exact = [
        (quadrature(*point + step)[1] - quadrature(*point - step)[1]) / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose([p.grad for p in parameters], exact, atol=0.05)


def test_a_loaded_or_copied_system_has_parameters_of_its_own(tmp_path):
    system = StochasticVolatility(Bounded(-1.0), Bounded(0.6, -1, 1), Positive(0.4), dim=3)
    storage.write(checkpoints.contents(system=system), tmp_path / "system.ckpt")
    for other in (da.load_system(tmp_path / "system.ckpt"), copy.deepcopy(system)):
        assert len(list(other.parameters())) == 3
        assert torch.equal(da.simulate(other, 4, seed=0)[1], da.simulate(system, 4, seed=0)[1])
        other.sigma.log_value.data += np.log(2)
        assert (other.prior.std().item(), system.prior.std().item()) == pytest.approx((1.0, 0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phi": 1.0}, "phi must be strictly between -1 and 1"),
        ({"sigma": -0.1}, "sigma must be finite and not negative"),
        ({"mu": [0.0, 1.0], "dim": 3}, r"mu has shape \(2,\)"),
        ({"mu": [[0.0], [1.0]], "phi": [[0.1]] * 3}, "do not broadcast"),
    ],
)
def test_bad_parameters_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        StochasticVolatility(**arguments)
