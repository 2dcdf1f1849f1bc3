"""The smoothers on a nonlinear model, against the papers' formulas."""

import functools

import numpy as np
import pytest
import torch

import torchda as da
from tests import oracles
from tests.helpers import NAN, close, random_cov, tensor

SITES = [0, 1, 1, 3, 4]  # variable 7 is out of reach of a taper that stays in place
INFLATION = np.linspace(1, 1.2, 10)
TAPERS = {"global": {}, "local": {"localization": da.GaspariCohn(1.4)}}
TAPERS["moving"] = TAPERS["local"] | {"velocity": 0.8}

tapers = pytest.mark.parametrize("taper", TAPERS)
noises = pytest.mark.parametrize("correlated", [False, True], ids=["diagonal", "correlated"])


def model(x):
    upstream = x[..., np.arange(10) - 1]
    return 0.5 * x + 0.6 * upstream + 0.1 * x * upstream


def observe(x):
    return x[..., SITES] + 0.1 * x[..., SITES] ** 2


def weights(taper, age):
    """An observation bears on the place from which the flow has come to it."""
    if taper == "global":
        return np.ones((5, 10))
    upstream = np.array(SITES) - age * TAPERS[taper].get("velocity", 0)
    return oracles.gaspari_cohn(oracles.ring_distance(upstream, range(10), 10), 1.4)


def problem(size, correlated, var=1.0, **changes):
    """The system, and the oracles' first arguments."""
    rng = np.random.default_rng(0)
    r, y = var * random_cov(rng, 5), 0.5 * rng.normal(size=(4, 5))
    members, r = 0.5 * rng.normal(size=(size, 10)), r if correlated else np.diag(np.diag(r))
    y[2, 3] = NAN
    geometry = da.geometry.Euclidean(range(10), SITES, period=10)
    parts = model, observe, da.Ensemble(members), da.Gaussian(cov=r)
    return da.StateSpaceModel(*parts, geometry=geometry, **changes), (members, model, observe, y, r)


def members_of(method, system, y):
    result = da.assimilate(method, system, y, record="ensemble", seed=0)
    return torch.stack([result.filtered.ensemble, result.ensemble])


def solver(mda):
    return functools.partial(oracles.anneal if mda else oracles.gauss_newton, iterations=3)


@tapers
@noises
def test_enks_equals_a_loop_over_rows_and_points(taper, correlated):
    system, given = problem(4, correlated)
    expected = oracles.enks(*given, functools.partial(weights, taper), 2, INFLATION)
    close(members_of(da.EnKS(4, 2, INFLATION, **TAPERS[taper]), system, given[3]), expected)


@tapers
@pytest.mark.parametrize("stochastic", [False, True])
def test_the_filtering_estimates_of_enks_are_its_filters(taper, stochastic):
    system, (*_, y, _) = problem(4, False, process_noise=da.Gaussian(var=0.1))
    options = {"inflation": INFLATION, "forecast_inflation": 1.1, "rotate": True} | TAPERS[taper]
    smoother = da.EnKS(4, 2, stochastic=stochastic, **options)
    options.pop("velocity", None)
    kind = da.EnKF if stochastic else da.ETKF if taper == "global" else da.LETKF
    close(members_of(smoother, system, y)[0], members_of(kind(4, **options), system, y)[0])


@tapers
@noises
@pytest.mark.parametrize("mda", [False, True], ids=["gauss-newton", "mda"])
@pytest.mark.parametrize("size", [3, 8, 13], ids=["N<Y", "N>Y", "N>X"])
def test_ienks_equals_the_explicit_transforms(taper, correlated, mda, size):
    system, given = problem(size, correlated)
    expected = oracles.ienks(*given, functools.partial(weights, taper), 2, solver(mda), 1.1)
    method = da.IEnKS(size, 2, 3, 1.1, mda=mda, **TAPERS[taper])
    close(members_of(method, system, given[3]), expected)
    close(members_of(method, system, tensor(given[3], torch.float32)), expected, 2e-4)


@tapers
@pytest.mark.parametrize("mda", [False, True], ids=["gauss-newton", "mda"])
def test_ienks_fits_the_process_noise_with_the_start(taper, mda):
    system, given = problem(4, False, process_noise=da.Gaussian(0.1, var=0.1))
    free = members_of(da.ETKF(4), system, NAN * given[3])[0].numpy()
    noise = free - model(np.roll(free, 1, 0))
    expected = oracles.ienks(*given, functools.partial(weights, taper), 2, solver(mda), 1.1, noise)
    method = da.IEnKS(4, 2, 3, 1.1, mda=mda, **TAPERS[taper])
    close(members_of(method, system, given[3]), expected)


@pytest.mark.parametrize("taper", ["global", "local"])
@pytest.mark.parametrize("size", [3, 8], ids=["N<Y", "N>Y"])
@pytest.mark.parametrize(
    ("dtype", "var", "tolerance"), [(torch.float32, 1e-4, 1e-3), (torch.float64, 1e-8, 1e-6)]
)
def test_ienks_equals_the_explicit_transforms_when_stiff(taper, size, dtype, var, tolerance):
    system, (members, *_, y, r) = problem(size, True, var)
    y[0], y[1] = NAN, observe(model(0.7 * members[0] + 0.3 * members[1]))
    given = members, model, observe, y[:2], r, functools.partial(weights, taper)
    found = members_of(da.IEnKS(size, 1, 3, **TAPERS[taper]), system, tensor(y[:2], dtype))
    close(found, oracles.ienks(*given, 1, solver(False)), tolerance)


def test_inflating_the_forecast_is_inflating_the_start_of_the_window():
    system, (members, *_, y, r) = problem(4, False)
    y[0], wide = NAN, members.mean(0) + INFLATION * (members - members.mean(0))
    taper = functools.partial(weights, "global")
    found = members_of(da.IEnKS(4, 1, 3, forecast_inflation=INFLATION), system, y[:2])
    close(found[1], oracles.ienks(wide, model, observe, y[:2], r, taper, 1, solver(False))[1])
