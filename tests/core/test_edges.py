"""Inputs at which rounding, or a guess, could decide the result."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.helpers import NAN, close, local_level, members_with, same, tensor
from tests.methods.catalogue import methods

TAPERS = {
    "gaspari-cohn": lambda h: da.GaspariCohn(2 * h),
    "gaussian": lambda h: da.GaussianTaper(h),
    "step": lambda h: da.StepTaper(3 * h),
    "free": lambda h: da.learned.FreeTaper(h),
}


@pytest.mark.parametrize("taper", TAPERS.values(), ids=TAPERS)
@pytest.mark.parametrize("spacing", [0.1, 0.3, 0.7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_variable_on_a_tapers_edge_is_treated_alike_in_all_units(taper, spacing, dtype):
    def variances(h):
        places = h * torch.arange(20, dtype=dtype)
        system = local_level(
            observation=da.models.Select([7]),
            prior=da.Gaussian(torch.zeros(20), var=1.0),
            geometry=da.geometry.Euclidean(places, places[7:8], period=20 * h),
        )
        method = da.LETKF(5, 1.2, localization=taper(h))
        return da.assimilate(method, system, torch.ones(1, 1, dtype=dtype), seed=0).var

    close(variances(spacing), variances(1.0), 1e-4)


def test_an_operator_that_is_undefined_at_a_gap_leaves_the_gradient_alone():
    def gradient(components, y):
        a = tensor(1.0).requires_grad_()
        system = local_level(
            observation=lambda x: (a * x[..., :components]).sqrt(),
            prior=da.Ensemble(tensor([[1, -1], [2, 0.5], [3, 1]])),
        )
        return torch.autograd.grad(da.assimilate(da.ETKF(3), system, tensor(y)).mean.sum(), a)[0]

    close(gradient(2, [[1.5, NAN]]), gradient(1, [[1.5]]))


@pytest.mark.parametrize("twice", [lambda x: x[..., [0, 0]], lambda x: torch.cat([x, x], -1)])
def test_a_scalar_prior_observed_twice_stays_a_scalar(twice):
    """Case B1."""
    system = local_level(observation=twice, prior=da.Gaussian(20.0, var=3.0))
    close(da.assimilate(da.KalmanFilter(), system, tensor([[19, 23]])).mean, [[146 / 7]])


def test_the_kalman_filter_refuses_a_model_that_becomes_nonlinear():
    system = local_level(dynamics=lambda x, u: x + u * x**2)
    with pytest.raises(ValueError, match="dynamics is not linear"):
        da.assimilate(da.KalmanFilter(), system, torch.ones(3, 1), inputs=[[0], [0], [0.1]])


@methods(lambda entry: entry.uses == "inflation" and not entry.weighted)
def test_observations_whose_precision_overflows_float32_are_still_fitted(entry):
    prior = da.Ensemble(members_with([0, 0], [[1, 0], [0, 1]], 6).float())
    system = local_level(prior=prior, obs_noise=da.Gaussian(std=1e-10))
    close(da.assimilate(entry(), system, torch.tensor([[1.0, 2.0]]), seed=0).mean, [[1, 2]], 1e-5)


def test_a_prior_given_as_a_list_takes_the_precision_of_the_model():
    system = local_level(dynamics=nn.Linear(2, 2), prior=da.Gaussian([0.0, 0.0], var=1.0))
    assert da.simulate(system, 3, seed=0)[0].dtype == torch.float32


def test_a_period_has_a_gradient():
    period = nn.Parameter(torch.tensor(10.0))
    ring = da.geometry.Euclidean([0.0], [9.0], period)
    distance = ring.distances(ring.state, ring.obs)
    close(distance, [[1]])
    close(torch.autograd.grad(distance, period)[0], 1)


def test_times_that_a_model_would_misread_are_warned_of():
    system = local_level(dynamics=lambda x, t: same(x))
    with pytest.warns(UserWarning, match="the same `t`"):
        da.assimilate(da.KalmanFilter(), system, torch.ones(2, 1), times=[1.7e9, 1.7e9 + 10])
    state = da.assimilate(da.KalmanFilter(), system, torch.ones(2, 1), times=[0, 0.1]).state
    with pytest.warns(UserWarning, match="Pass times="):
        da.forecast(da.KalmanFilter(), system, state, 2)
