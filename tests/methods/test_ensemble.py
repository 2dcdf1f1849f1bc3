"""The ensemble analyses against plain loops, and the fast LETKF against the exact one."""

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import torchda as da
from tests import oracles
from tests.helpers import NAN, close, local_level, random_cov, ring, tensor
from torchda.analysis import letkf

SITES = [0, 1, 1, 3, 4, 11]  # variables 7 and 8 are far from all of them
DISTANCE = oracles.ring_distance(SITES, range(12), 12)
TAPERS = {
    "gaspari-cohn": (da.GaspariCohn(1.4), oracles.gaspari_cohn(DISTANCE, 1.4)),
    "gaussian": (da.GaussianTaper(0.7), np.exp(-(DISTANCE**2) / 0.98) * (DISTANCE <= 2.8)),
    "step": (da.StepTaper(2), 1.0 * (DISTANCE <= 2)),
    "function": (lambda distance: 1 / (1 + distance), 1 / (1 + DISTANCE)),
    "per-variable": (
        da.GaspariCohn(np.linspace(1, 3, 12)),
        oracles.gaspari_cohn(DISTANCE, np.linspace(1, 3, 12)),
    ),
    "none": (None, np.ones_like(DISTANCE)),
}
TAPER, WEIGHTS = TAPERS["gaspari-cohn"]
solvers = pytest.mark.parametrize("exact", [False, True], ids=["fast", "exact"])


def select(x):
    return x[..., SITES]


def problem(size=5, correlated=False):
    rng = np.random.default_rng(0)
    r, y = random_cov(rng, 6), rng.normal(size=6)
    y[4] = NAN
    return 1 + rng.normal(size=(size, 12)), y, r if correlated else np.diag(np.diag(r))


def analyse(method, members, y, r, observe=select):
    noise = da.Gaussian(cov=r) if r[0, 1] else da.Gaussian(var=np.diag(r))
    geometry = da.geometry.Euclidean(range(12), SITES, period=12)
    model = ring(
        12, observation=observe, prior=da.Ensemble(members), obs_noise=noise, geometry=geometry
    )
    return da.assimilate(method, model, y[None], record=("ensemble", "log_likelihood"), seed=0)


@solvers
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("size", [3, 9])
@pytest.mark.parametrize(("taper", "weights"), TAPERS.values(), ids=TAPERS)
def test_letkf_equals_a_loop_over_points(exact, correlated, size, taper, weights):
    members, y, r = problem(size, correlated)
    inflations = {"inflation": np.linspace(1, 1.3, 12), "forecast_inflation": 1.2}

    def observe(x):
        return select(x) + 0.2 * select(x) ** 2

    method = da.LETKF(size, localization=taper, exact=exact, **inflations)
    expected = oracles.letkf(members, observe, y, r, weights, **inflations)
    close(analyse(method, members, y, r, observe).ensemble[0], expected)


@given(st.integers(0, 2**16), st.integers(2, 9), st.floats(-4, 2), st.booleans())
def test_etkf_equals_hunts_formulas_at_any_precision(seed, size, exponent, correlated):
    rng = np.random.default_rng(seed)
    members, y, r = rng.normal(size=(size, 12)), rng.normal(size=6), problem(2, correlated)[2]
    y[rng.random(6) < 0.3], r = NAN, r * 10**exponent
    expected = oracles.letkf(members, select, y, r, np.ones((6, 12)), 1.1, 1.2)
    method = da.ETKF(size, 1.1, forecast_inflation=1.2)
    close(analyse(method, members, y, r).ensemble[0], expected, 1e-7)


@solvers
@pytest.mark.parametrize("correlated", [False, True])
def test_the_hybrid_uses_the_blended_covariance(exact, correlated):
    members, y, r = problem(4, correlated)
    first, second = 5 + np.random.default_rng(1).normal(size=(2, 7, 12))
    hybrid = da.Hybrid([da.Climatology(first, 0.5), da.Climatology(second, 0.2)], 0.7)
    cov = 0.7 * np.cov(members.T) + 0.5 * np.cov(first.T) + 0.2 * np.cov(second.T)
    result = analyse(da.LETKF(4, localization=TAPER, hybrid=hybrid, exact=exact), members, y, r)
    h, seen = np.eye(12)[SITES], ~np.isnan(y)
    close(result.ensemble[0], oracles.hybrid_letkf(members, cov, h, y, r, WEIGHTS))
    predictive = (h @ members.mean(0))[seen], (h @ cov @ h.T + r)[np.ix_(seen, seen)]
    close(result.log_likelihood, stats.multivariate_normal(*predictive).logpdf(y[seen]))


@pytest.mark.parametrize("kind", [da.EnKF, da.LETKF])
def test_variables_out_of_reach_are_neither_moved_nor_inflated(kind):
    members, y, r = problem()
    result = analyse(kind(5, 1.5, localization=TAPER, forecast_inflation=1.5), members, y, r)
    # Variable 6 is out of reach only because of the gap.
    untouched = np.isclose(result.ensemble[0], members, rtol=1e-13).all(0)
    assert np.flatnonzero(untouched).tolist() == [6, 7, 8]


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("size", [3, 9])
@pytest.mark.parametrize("local", [False, True])
def test_the_enkf_mean_moves_by_the_schur_product_gain(correlated, size, local):
    members, y, r = problem(size, correlated)
    seen, mean = ~np.isnan(y), members.mean(0)
    cov = np.cov(members.T)
    if local:
        cov *= oracles.gaspari_cohn(oracles.ring_distance(range(12), range(12), 12), 1.4)
    h = np.eye(12)[SITES][seen]
    shift = cov @ h.T @ np.linalg.solve(h @ cov @ h.T + r[np.ix_(seen, seen)], y[seen] - h @ mean)
    result = analyse(da.EnKF(size, localization=TAPER if local else None), members, y, r)
    close(result.mean[0], mean + shift)


@pytest.mark.parametrize("kind", [da.EnKF, da.ETKF, da.LETKF])
def test_an_inflation_module_is_given_the_cycle_and_scales_the_analysis(kind):
    (members, y, r), seen = problem(), {}

    def inflation(analysis, forecast, innovation, present, geometry):
        seen.update(locals())
        return 1 + analysis.var(-2)

    plain = analyse(kind(5), members, y, r).ensemble[0]
    expected = plain.mean(0) + (1 + plain.var(0)) * (plain - plain.mean(0))
    close(analyse(kind(5, inflation), members, y, r).ensemble[0], expected)
    close(seen["forecast"], members)
    close(seen["innovation"], np.nan_to_num(y - select(members).mean(0)))
    assert seen["present"].tolist() == (~np.isnan(y)).tolist()
    assert seen["geometry"].obs.flatten().tolist() == SITES


@pytest.fixture
def calls(monkeypatch):
    """The names of the solvers that the LETKF has chosen."""
    chosen = []
    for solver in (letkf.chebyshev_gains, letkf.exact_gains):

        def spy(*arguments, solver=solver, **options):
            chosen.append(solver.__name__)
            return solver(*arguments, **options)

        monkeypatch.setattr(letkf, solver.__name__, spy)
    return chosen


def value_and_gradient(exact, dtype, var, every, size=8):
    """One analysis on a ring of 24, and its derivatives in members, y, log R and half-width."""
    rng = np.random.default_rng(0)
    sites = range(0, 24, every)
    # Rounded alike, so that both precisions solve the same problem.
    drawn = 8 + rng.normal(size=(size, 24)), 8 + rng.normal(size=(1, len(sites))), 0, 3.3
    free = [tensor(x, torch.float32).to(dtype).requires_grad_() for x in drawn]
    members, y, log_var, width = free
    model = ring(
        24,
        observation=da.models.Select(sites),
        prior=da.Ensemble(members),
        obs_noise=da.Gaussian(var=var * log_var.exp()),
    )
    method = da.LETKF(size, localization=da.GaspariCohn(width), exact=exact)
    value = da.assimilate(method, model, y).state.belief.ensemble
    score = (value * tensor(rng.normal(size=value.shape), dtype)).sum()
    return value.detach() - 8, torch.cat([g.flatten() for g in torch.autograd.grad(score, free)])


def relative(found, expected):
    return ((found - expected).norm() / expected.norm()).item()


@pytest.mark.parametrize("every", [1, 4], ids=["ensemble-space", "observation-space"])
@pytest.mark.parametrize("var", [100, 1, 0.05, 1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_fast_equals_exact_in_value_and_gradient(every, var, dtype, tolerance, calls):
    value, gradient = value_and_gradient(False, dtype, var, every)
    assert calls == ["chebyshev_gains" if var >= 0.05 else "exact_gains"]
    expected = value_and_gradient(True, torch.float64, var, every)
    assert relative(value, expected[0]) < tolerance
    assert relative(gradient, expected[1]) < 10 * tolerance


def test_a_diagonal_covariance_matrix_takes_the_fast_path(calls):
    method, var = da.LETKF(5, localization=TAPER), [1, 2, 3, 4]
    found, expected = (
        da.assimilate(method, ring(obs_noise=noise), np.ones((1, 4)), seed=0).mean
        for noise in (da.Gaussian(cov=np.diag(var)), da.Gaussian(var=var))
    )
    assert calls == ["chebyshev_gains"] * 2
    close(found, expected)


@pytest.mark.parametrize("kind", [da.EnKF, da.ETKF, da.LETKF])
@pytest.mark.parametrize("size", [4, 9])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_very_precise_observations_against_sixty_digits(kind, size, dtype, tolerance):
    rng = np.random.default_rng(0)
    members, y = (tensor(8 + rng.normal(size=(n, 6)), torch.float32) for n in (size, 1))
    with mpmath.workdps(60):
        x = mpmath.matrix(members.tolist())
        mean = mpmath.ones(1, size) * x / size
        anomalies = x - mpmath.ones(size, 1) * mean
        cov = anomalies.T * anomalies / (size - 1)
        gain = (cov + mpmath.mpf("1e-12") * mpmath.eye(6)) ** -1 * cov
        expected = np.array((mean + (mpmath.matrix(y.tolist()) - mean) * gain).tolist(), float)
    model = local_level(prior=da.Ensemble(members), obs_noise=da.Gaussian(var=1e-12))
    close(da.assimilate(kind(size), model, y.to(dtype), seed=0).mean - 8, expected - 8, tolerance)


def test_the_hybrid_keeps_its_digits_in_float32_with_very_precise_observations():
    rng = np.random.default_rng(0)
    members, past, y = (tensor(8 + rng.normal(size=(n, 12)), torch.float32) for n in (3, 4, 1))
    model = local_level(prior=da.Ensemble(members), obs_noise=da.Gaussian(var=1e-12))
    result = da.assimilate(da.LETKF(3, hybrid=da.Hybrid(da.Climatology(past))), model, y)
    # Exact observations project the innovation on the span of both sets of anomalies.
    span = np.vstack([np.diff(x.double(), axis=0) for x in (members, past)])
    mean = members.double().mean(0).numpy()
    close(result.mean, mean + (y.numpy() - mean) @ np.linalg.pinv(span) @ span, 1e-5)


def test_the_exact_solver_gives_the_same_in_chunks(monkeypatch):
    members, y, r = problem(correlated=True)
    monkeypatch.setattr(letkf, "EXACT_CHUNK", 1)
    result = analyse(da.LETKF(5, localization=TAPER), members, y, r)
    close(result.ensemble[0], oracles.letkf(members, select, y, r, WEIGHTS))


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.parametrize("kind", [da.EnKF, da.ETKF, da.LETKF])
@pytest.mark.parametrize(("size", "observed"), [(3000, 2), (4, 3000)])
@pytest.mark.parametrize("var", [1e3, 1e-6])
def test_no_square_matrix_of_the_long_side_is_formed(kind, size, observed, var):
    rng = np.random.default_rng(0)
    members, h = rng.normal(size=(size, 2)), rng.normal(size=(observed, 2))
    y = rng.normal(size=(1, observed))
    y[0, 0] = NAN
    model = local_level(
        observation=da.models.Linear(h), prior=da.Ensemble(members), obs_noise=da.Gaussian(var=var)
    )
    with Largest() as largest:
        result = da.assimilate(kind(size), model, y, record="log_likelihood", seed=0)
    assert largest.entries < 100_000
    h, mean = h[1:], members.mean(0)
    precision = np.linalg.inv(np.cov(members.T)) + h.T @ h / var
    close(
        result.mean[0], mean + np.linalg.solve(precision, h.T @ (y[0, 1:] - h @ mean) / var), 1e-7
    )


@pytest.mark.parametrize(
    ("method", "published"),
    [
        (da.EnKF(40, 1.06), 0.22),
        (da.ETKF(24, 1.013, rotate=True), 0.18),
        (da.LETKF(7, 1.04, rotate=True, localization=da.GaspariCohn(7.28)), 0.22),
    ],
    ids=["enkf", "etkf", "letkf"],
)
def test_the_scores_of_sakov_and_oke_on_lorenz96(method, published):
    prior = da.Gaussian(torch.eye(40)[0], var=0.001)
    model = ring(40, observation=da.models.Select(range(40)), prior=prior)
    truth, y = da.simulate(model, 500, batch=12, seed=0)
    errors = da.rmse(da.assimilate(method, model, y, seed=0).mean, truth)
    # The run is short, so the margin is wider than the benchmark's.
    assert errors[:, 200:].mean(-1).median() == pytest.approx(published, rel=0.12)
