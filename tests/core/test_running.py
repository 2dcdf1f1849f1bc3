"""simulate, assimilate and forecast, as they are used."""

import functools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchda as da
from tests.helpers import NAN, close, local_level, ring, tensor

KALMAN = da.KalmanFilter()


def test_the_front_door():
    system = da.StateSpaceModel(
        dynamics=da.models.Lorenz96(dim=40, forcing=8.0, dt=0.05, steps=1),
        observation=da.models.Select(range(0, 40, 2)),
        prior=da.Gaussian(torch.full((40,), 8.0), std=1.0),
        obs_noise=da.Gaussian(var=1.0),
    )
    truth, y = da.simulate(system, steps=10, batch=(3,), seed=0)
    half_width = nn.Parameter(torch.tensor(7.0))
    method = da.LETKF(members=10, inflation=1.04, localization=da.GaspariCohn(half_width))
    errors = da.rmse(da.assimilate(method, system, y, seed=1).mean, truth)
    errors.mean().backward()
    assert (truth.shape, y.shape, errors.shape) == ((3, 10, 40), (3, 10, 20), (3, 10))
    assert errors.dtype == torch.float32
    assert 0 < half_width.grad.abs() < 1


def test_importing_loads_no_heavy_library():
    code = "import sys, torchda; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torchda" in loaded
    assert not {"lightning", "pytorch_lightning", "hydra", "xarray", "matplotlib"} & set(loaded)


@pytest.mark.parametrize(
    ("spread", "cov"),
    [
        ({"std": [2, 0.5]}, [[4, 0], [0, 0.25]]),
        ({"var": 2}, [[2, 0], [0, 2]]),
        ({"cov": [[2, 1], [1, 3]]}, [[2, 1], [1, 3]]),
        ({"cov": [[1, 2], [2, 4]]}, [[1, 2], [2, 4]]),
        ({"factor": [[1, 2]]}, [[1, 2], [2, 4]]),
    ],
)
def test_simulate_draws_each_noise_independently(spread, cov):
    noise = da.Gaussian([1.0, -1.0], **spread)
    model = local_level(prior=noise, obs_noise=noise, process_noise=noise)
    truth, y = da.simulate(model, 2, batch=40_000, seed=0)
    draws = torch.cat([truth[:, 0], truth[:, 1] - truth[:, 0], (y - truth).flatten(1)], -1)
    close(draws.mean(0), [1, -1] * 4, 0.03)
    close(draws.T.cov(), np.kron(np.eye(4), cov), 0.08)


def test_simulate_follows_its_seed_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    a, b, c, d = (da.simulate(ring(), 2, seed=seed)[1] for seed in (0, 0, 1, None))
    assert [torch.equal(a, other) for other in (b, c, d)] == [True, False, False]
    assert torch.equal(torch.get_rng_state(), before)


def test_with_one_seed_for_both_no_member_starts_as_the_truth():
    truth, y = da.simulate(ring(), 1, seed=0)
    members = da.assimilate(da.ETKF(2), ring(), NAN * y, seed=0).state.belief.ensemble
    assert not torch.isin(truth, members).any()


def test_simulate_reports_a_truth_that_diverges():
    model = ring(dynamics=da.models.Lorenz96(8, dt=tensor([[0.01], [3]])))
    with pytest.warns(da.DivergenceWarning, match=r"1 of 2 .* experiment \[1\] at cycle"):
        da.simulate(model, 10, seed=0)


def test_a_lone_experiment_that_diverges_is_reported():
    model = local_level(dynamics=lambda x, t: x * (2 - t).log())
    with pytest.warns(da.DivergenceWarning, match="The experiment diverged at cycle 2") as caught:
        result = da.assimilate(da.ETKF(3), model, np.ones((4, 1)), seed=0)
    assert result.mean.isnan().flatten().tolist() == [False, False, True, True]
    assert caught[0].filename == __file__


def test_forecast_spreads_the_last_estimate():
    state = da.assimilate(KALMAN, local_level(), tensor([[1]])).state
    ahead = da.forecast(KALMAN, local_level(), state, 3)
    close(torch.cat([ahead.mean, ahead.var], -1), [[0.5, 1.5], [0.5, 2.5], [0.5, 3.5]])
    close(ahead.times, [1, 2, 3])
    close(ahead.log_likelihood, 0)


def test_an_ensemble_forecast_is_the_model_alone():
    method, model = da.ETKF(4, inflation=2, rotate=True), ring()
    state = da.assimilate(method, model, np.ones((2, 1, 4)), seed=0).state
    ahead = da.forecast(method, model, state, 2, record="ensemble")
    close(ahead.ensemble[:, 1], model.dynamics(model.dynamics(state.belief.ensemble)))


@pytest.mark.parametrize("method", [KALMAN, da.ETKF(3)])
def test_each_experiment_has_its_own_times_and_inputs_across_chunks(method):
    model = local_level(
        dynamics=lambda x, t, dt, u: x * torch.exp(-dt) + u * t,
        observation=lambda x, u: x - u,
        prior=da.Ensemble([[-1.0], [0], [1]]),
        obs_noise=lambda t, u: da.Gaussian(var=1 + t + u**2),
        process_noise=None,
    )
    rng = np.random.default_rng(0)
    (y, u), times = rng.normal(size=(2, 3, 4, 1)), rng.random((3, 4)).cumsum(-1)
    head = da.assimilate(method, model, y[:, :2], times=times[:, :2], inputs=u[:, :2])
    tail = da.assimilate(
        method, model, y[:, 2:], times=times[:, 2:], inputs=u[:, 2:], state=head.state
    )
    mean, var = np.zeros(3), np.ones(3)
    for k, (t, push, value) in enumerate(zip(times.T, u.T[0], y.T[0], strict=True)):
        if k:
            decay = np.exp(times[:, k - 1] - t)
            mean, var = mean * decay + push * t, var * decay**2
        gain = var / (var + 1 + t + push**2)
        mean, var = mean + gain * (value - mean + push), var * (1 - gain)
    close(tail.mean[:, -1, 0], mean)
    close(tail.var[:, -1, 0], var)


def test_the_input_of_a_row_with_no_forecast_may_be_missing():
    model = local_level(dynamics=lambda x, u: x + u)
    result = da.assimilate(KALMAN, model, tensor([[1]]), inputs=[[NAN]])
    close(result.mean, [[0.5]])
    with pytest.raises(ValueError, match="inputs must be finite"):
        da.assimilate(KALMAN, model, tensor([[1]]), inputs=[[NAN]], state=result.state)


def test_the_axis_of_a_torch_layer_is_not_taken_for_a_size():
    model = local_level(dynamics=nn.Softmax(dim=-1), process_noise=None)
    close(da.assimilate(da.ETKF(3), model, np.full((2, 4), NAN)).mean[1].sum(), 1)


def test_large_times_keep_their_gaps_in_float32():
    model = local_level(process_noise=lambda dt: da.Gaussian(var=dt))
    y, times = torch.tensor([[1.0], [2], [0]]), 1.7e9 + np.array([0, 0.5, 3])
    close(da.assimilate(KALMAN, model, y, times=times).mean[:, 0], [0.5, 1.25, 0.3125], 1e-6)


@pytest.mark.parametrize(
    ("y", "dtype"),
    [
        (np.array([[3], [NAN], [1]])[::-1], torch.float64),
        (np.array([[1], [NAN], [3]], np.float32), torch.float32),
        (np.array([[1], [NAN], [3]], ">f8"), torch.float64),
        (np.ma.masked_equal([[1.0], [-99], [3]], -99), torch.float64),
        (np.ma.masked_equal(np.float32([[1], [-99], [3]]), -99), torch.float32),
        (pd.DataFrame({"level": [1, NAN, 3]}), torch.float64),
        ([[1], [NAN], [3]], torch.float32),
    ],
    ids=["reversed", "single", "big-endian", "masked", "masked-single", "table", "list"],
)
def test_observations_in_any_container(y, dtype):
    mean = da.assimilate(KALMAN, local_level(), y).mean
    assert mean.dtype == dtype
    close(mean[:, 0], [0.5, 0.5, 2.285714], 1e-6)


def test_a_system_of_plain_numbers_follows_to():
    model = local_level().to(torch.float64)
    assert da.simulate(model, 2)[0].dtype == torch.float64
    assert da.assimilate(KALMAN, model, [[1]]).mean.dtype == torch.float64


@pytest.mark.parametrize(
    ("mean", "observation"),
    [(20, da.models.Select([0, 0])), ([20], lambda x: x[..., [0, 0]])],
    ids=["select", "function"],
)
def test_two_observations_do_not_make_a_scalar_state_a_pair_b1(mean, observation):
    model = local_level(prior=da.Gaussian(mean, var=3), observation=observation)
    close(da.assimilate(KALMAN, model, tensor([[19, 23]])).mean, [[20.857143]], 1e-6)


def test_a_scalar_prior_takes_the_size_of_directly_observed_data():
    close(da.assimilate(KALMAN, local_level(), tensor([[2, 4, 6]])).mean, [[1, 2, 3]])


def doubling_layer():
    layer = nn.Linear(1, 1, bias=False, dtype=torch.float64)
    nn.init.constant_(layer.weight, 2)
    return layer


@pytest.mark.parametrize(
    "dynamics",
    [
        functools.partial(torch.mul, other=2),
        functools.partial(lambda x, dt: x * dt, dt=2),
        lambda t, x: 2 * x,
        lambda u: 2 * u,
        lambda x, factor=2, **unused: factor * x,
        nn.Sequential(nn.Identity(), doubling_layer()),
    ],
)
def test_any_callable_is_a_model(dynamics):
    result = da.assimilate(KALMAN, local_level(dynamics=dynamics), tensor([[2], [NAN]]))
    close([result.mean[1, 0].item(), result.var[1, 0].item()], [2, 3])


@pytest.mark.parametrize("form", ["std", "var", "cov", "factor"])
def test_a_learned_noise_is_factored_anew_after_an_optimiser_step(form):
    value = nn.Parameter(tensor([[2.0]] if form in ("cov", "factor") else 2.0))
    model = local_level(obs_noise=da.Gaussian(**{form: value}))
    optimiser = torch.optim.SGD(model.parameters(), lr=1)
    for _ in range(2):
        r = value.item() ** (2 if form in ("std", "factor") else 1)
        mean = da.assimilate(KALMAN, model, tensor([[1]])).mean
        close(mean, 1 / (1 + r))
        mean.sum().backward()
        optimiser.step()
    assert value.item() > 2.1


def test_a_covariance_that_starts_diagonal_has_gradients_off_the_diagonal():
    def mean(cov):
        model = local_level(obs_noise=da.Gaussian(cov=(cov + cov.T) / 2))
        return da.assimilate(KALMAN, model, tensor([[1, 2]])).mean

    assert torch.autograd.gradcheck(mean, tensor(np.eye(2)).requires_grad_())


def test_detach_cuts_the_gradient_between_windows():
    y = torch.ones(2, 1, requires_grad=True)
    state = da.assimilate(KALMAN, local_level(), y[:1]).state
    for start, expected in [(state.detach(), [0, 0.6]), (state, [0.2, 0.6])]:
        mean = da.assimilate(KALMAN, local_level(), y[1:], state=start).mean
        close(torch.autograd.grad(mean.sum(), y)[0].flatten(), expected, 1e-6)


def test_only_what_is_recorded_is_returned():
    result = da.assimilate(da.ETKF(3), ring(), np.ones((2, 5, 4)), record=["ensemble"])
    assert (result.cov, result.log_likelihood) == (None, None)
    close(result.var, result.ensemble.numpy().var(-2, ddof=1))


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(True, False, True), (False, True, False), (None, False, False), (None, True, True)],
)
def test_the_progress_bar(progress, terminal, shown, monkeypatch, capsys):
    module = sys.modules["torchda.core.assimilate"]
    bar = module.tqdm
    monkeypatch.setattr(module, "tqdm", lambda *a, **k: bar(*a, **k | {"delay": 0}))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    da.assimilate(KALMAN, local_level(), np.ones((7, 1)), progress=progress)
    assert ("0/7" in capsys.readouterr().err) == shown
