"""Posteriors with two modes, against closed forms and quadrature."""

import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import close, local_level, tensor
from tests.oracles import filter_on_a_grid
from torchda import resampling
from torchda.analysis.mixture import mixture_update

pytestmark = pytest.mark.filterwarnings("ignore::torchda.CollapseWarning")

B4 = local_level(prior=da.Mixture([0.5, 0.5], [da.Gaussian(-2, var=1), da.Gaussian(2, var=1)]))
WEIGHTS, MEANS = np.array([0.119203, 0.880797]), np.array([-0.5, 1.5])
B4_MOMENTS = [WEIGHTS @ MEANS, 0.5 + WEIGHTS.prod() * 2**2, -2.081731]


def test_each_component_is_updated_and_reweighed_b4():
    y = tensor([[1]])
    prior, noise = (part.factored("", 1, y) for part in (B4.prior, B4.obs_noise))
    posterior, log_evidence = mixture_update(prior, lambda x: x, y, noise, 1)
    close(posterior.log_weights.exp(), WEIGHTS, 1e-6)
    close(posterior.means[:, 0], MEANS)
    close(log_evidence, -2.081731, 1e-6)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(da.GaussianMixtureFilter(3), 1e-5), (da.ParticleFilter(50_000), 0.015)],
    ids=["mixture", "particle"],
)
def test_a_mixture_prior_b4(method, tolerance):
    result = da.assimilate(method, B4, tensor([[[1]], [[-1]]]), seed=0)
    for found, sign in zip(torch.arange(2), (1, -1), strict=True):
        moments = sign * result.mean[found], result.var[found], result.log_likelihood[found]
        close([x.item() for x in moments], B4_MOMENTS, tolerance)


def test_the_mixture_filter_draws_its_members_from_the_posterior_b4():
    result = da.assimilate(da.GaussianMixtureFilter(20_000), B4, tensor([[1]]), seed=0)
    members = result.state.belief.ensemble[:, 0]
    below = torch.distributions.Normal(tensor(MEANS), 0.5**0.5).cdf(tensor([[-1], [0], [1], [2]]))
    close([(members < x).double().mean() for x in (-1, 0, 1, 2)], below @ tensor(WEIGHTS), 0.008)


# Each with the error that is allowed in the share, the place and the width of the modes.
FILTERS = {
    "bootstrap": (da.ParticleFilter(1000), 0.04, 0.01, 0.01),
    "optimal": (da.ParticleFilter(1000, proposal=da.OptimalProposal()), 0.04, 0.01, 0.01),
    "kernel": (da.ParticleFilter(1000, resampling.KernelMixture(0.3)), 0.04, 0.02, 0.02),
    "transport": (da.ParticleFilter(400, resampling.OptimalTransport()), 0.06, 0.02, 0.02),
    "etpf": (da.ETPF(400), 0.06, 0.02, 0.08),  # averaging leaves a member between the modes
    "mixture": (da.GaussianMixtureFilter(1000, bandwidth=0.1), 0.04, 0.03, 0.02),
    "mixture-default": (da.GaussianMixtureFilter(1000), 0.05, 0.08, 0.04),
    "flow": (da.ParticleFlowFilter(300), 0.08, 0.08, 0.04),  # its prior is one Gaussian
}


def mode_errors(method):
    """For y = x² + noise: the share of x > 0, and the mean and the spread of |x|."""
    y = [4.0, 3.5, 4.2, 3.6]
    model = da.StateSpaceModel(
        lambda x: 0.95 * x,
        torch.square,
        da.Gaussian(0.2, var=2.0),
        da.Gaussian(var=0.25),
        da.Gaussian(var=0.05),
    )

    def describe(x, w):
        place = (w * abs(x)).sum(-1, keepdims=True)
        width = (w * (abs(x) - place) ** 2).sum(-1) ** 0.5
        return np.stack([(w * (x > 0)).sum(-1), place[..., 0], width], -1)

    copies = tensor(y)[:, None].expand(12, -1, -1)
    result = da.assimilate(method, model, copies, record="ensemble", seed=0)
    x = result.ensemble[..., 0].numpy()
    found = describe(x, 1 / x.shape[-1] if result.weights is None else result.weights.numpy())
    exact = describe(*filter_on_a_grid(0.2, 2, 0.95, 0.05, np.square, 0.25, y)[:2])
    return abs(found.mean(0) - exact).max(0), abs(found[..., 0] - exact[:, 0]).max()


@pytest.mark.parametrize("name", FILTERS)
def test_both_modes_are_kept(name):
    method, *allowed = FILTERS[name]
    on_average, worst_share = mode_errors(method)
    assert (on_average < allowed).all()
    assert worst_share < 0.3


def test_an_ensemble_kalman_filter_fails_that_check():
    assert mode_errors(da.ETKF(100))[0][1] > 0.5


def test_the_etpf_gives_its_even_members_the_weighted_moments_and_keeps_a_constraint():
    members = tensor(np.random.default_rng(0).normal(size=(30, 2)))
    members = torch.cat([members, 1 - members.sum(-1, keepdim=True)], -1)
    model, y = local_level(prior=da.Ensemble(members)), tensor([[1, -1, 0]])
    new = da.assimilate(da.ETPF(30), model, y).state.belief.ensemble
    weights = (-(members - y).square().sum(-1) / 2).softmax(0)
    close(new.mean(0), weights @ members)
    close(new.T.cov(correction=0), np.cov(members.T, aweights=weights, ddof=0), 0.002)
    close(new.sum(-1), 1)


@pytest.mark.parametrize(("observe", "y"), [(lambda x: (3 * x).atan(), 1.0), (torch.exp, 30.0)])
def test_the_flow_finds_a_precise_nonlinear_observation(observe, y):
    model = local_level(observation=observe, obs_noise=da.Gaussian(std=0.05))
    result = da.assimilate(da.ParticleFlowFilter(500), model, tensor([[y]]), seed=0)
    grid = torch.linspace(-5, 5, 200_001, dtype=torch.float64)
    weights = (-(grid**2 + (observe(grid) - y) ** 2 / 0.05**2) / 2).softmax(0)
    mean = weights @ grid
    std = (weights @ (grid - mean) ** 2).sqrt()
    close((result.mean - mean) / std, 0, 0.5)
    close(result.var.sqrt() / std, 1, 0.15)
