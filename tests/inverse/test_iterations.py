"""EnRML and RML on a nonlinear model, against the papers' formulas and SciPy's minimiser."""

import numpy as np
import pytest
import torch
from scipy import optimize, special

import torchda as da
from tests.helpers import close, random_cov, tensor

RNG = np.random.default_rng(0)
H, R, Y = 0.4 * RNG.normal(size=(4, 8)), 0.1 * random_cov(RNG, 4), RNG.normal(size=4)
PRIOR, NOISE = RNG.normal(size=(6, 8)), 0.3 * RNG.normal(size=(6, 4))
inv, pinv = np.linalg.inv, lambda a: np.linalg.pinv(a, 1e-10)


def g(x):
    linear = x @ H[:, : x.shape[-1]].T
    return linear + 0.3 * np.sin(linear)


def model(x):
    linear = x @ tensor(H[:, : x.shape[-1]].T).to(x)
    return linear + 0.3 * linear.sin()


def iterates(prior, count, **options):
    method = da.EnRML(count, perturbations=NOISE, tolerance=0, **options)
    inversion = da.Inversion(method, prior, Y, da.Gaussian(cov=R))
    for _ in range(count):
        inversion.tell(g(inversion.ask().numpy()))
        yield inversion.ask()


@pytest.mark.parametrize("dim", [2, 5, 6, 8])
def test_enrml_follows_the_subspace_algorithm(dim):
    # Evensen, Raanes, Stordal & Hove (2019), with members as columns.
    prior, w = PRIOR[:, :dim].T, np.zeros((6, 6))
    centring, x = (np.eye(6) - 1 / 6) / 5**0.5, PRIOR[:, :dim].T
    for found in iterates(prior.T, 4, step_length=0.6):
        outputs, a = g(x.T).T, x @ centring
        s = outputs @ centring @ pinv(a) @ a @ inv(np.eye(6) + w @ centring)
        innovations = s @ w + (Y + NOISE).T - outputs
        w = w - 0.6 * (w - s.T @ inv(s @ s.T + R) @ innovations)
        x = prior + prior @ centring @ w
        close(found, x.T)


@pytest.mark.parametrize("dim", [2, 8])
@pytest.mark.parametrize("damping", [5.0, None])
def test_damped_enrml_follows_levenberg_marquardt(dim, damping):
    # Chen & Oliver (2013), with the prior's covariance in the Hessian.
    x = prior = PRIOR[:, :dim]
    cov, misfit = np.cov(prior.T), g(prior) - Y
    lam = damping or (misfit @ inv(R) * misfit).mean()
    for found in iterates(prior, 3, step_length=1, damping=damping):
        slopes = (pinv(x - x.mean(0)) @ (g(x) - g(x).mean(0))).T
        hessian = (1 + lam) * np.eye(dim) + cov @ slopes.T @ inv(R) @ slopes
        gradient = (x - prior).T + cov @ slopes.T @ inv(R) @ (g(x) - Y - NOISE).T
        x, lam = x - np.linalg.solve(hessian, gradient).T, lam / 3
        close(found, x)


@pytest.mark.parametrize("kind", [da.EnRML, da.RML])
@pytest.mark.parametrize(("damping", "first", "second"), [(0, 1 / 2, 1 / 4), (1, 1 / 3, 1 / 5)])
def test_a_step_that_raises_the_cost_is_taken_back_and_shortened(kind, damping, first, second):
    members, jacobian = tensor([[-1], [0], [1]]), [np.ones((3, 1, 1))] * kind.needs_jacobian
    method = kind(step_length=1, damping=damping, perturbations=np.zeros((3, 1)))
    inversion = da.Inversion(method, members, [2], da.Gaussian(var=1.0))
    for outputs, share in [(members, first), (members + 1e200, second)]:
        inversion.tell(outputs, *jacobian)
        close(inversion.ensemble, members)
        close(inversion.ask(), members + share * (2 - members))
    close(inversion.result().mismatch, [14 / 3, 14 / 3])


class Adjoint(torch.autograd.Function):
    """The model in NumPy, with a hand-written adjoint that autograd cannot see into."""

    @staticmethod
    def forward(ctx, x):
        ctx.x = x.detach().numpy()
        return tensor(g(ctx.x))

    @staticmethod
    def backward(ctx, grad):
        h = H[:, : ctx.x.shape[-1]]
        return tensor(grad.detach().numpy() * (1 + 0.3 * np.cos(ctx.x @ h.T)) @ h)


def minimisers(prior, cov, bound=lambda z: z):
    white_prior, white_data = (np.linalg.cholesky(inv(x)) for x in (cov, R))

    def residuals(z, start, data):
        return np.r_[(z - start) @ white_prior, (g(bound(z)) - data) @ white_data]

    exact = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "method": "lm"}
    pairs = zip(prior, Y + NOISE, strict=True)
    return bound(
        np.array([optimize.least_squares(residuals, p[0], args=p, **exact).x for p in pairs])
    )


def rml(forward, members, prior=None, **options):
    method = da.RML(60, prior=prior, perturbations=NOISE, tolerance=1e-6)
    result = da.invert(method, forward, members, Y, da.Gaussian(cov=R), **options)
    assert result.converged
    return result.ensemble


MODELS = {
    "autograd": model,
    "adjoint": Adjoint.apply,
    "a small adjoint term": lambda x: 0.9999 * model(x) + 0.0001 * Adjoint.apply(x),
}


@pytest.mark.parametrize("forward", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("dim", [2, 5])  # the Jacobian by columns, and by rows
def test_rml_finds_each_members_minimum(forward, dim):
    prior = PRIOR[:, :dim]
    close(rml(forward, prior), minimisers(prior, np.cov(prior.T)), 3e-6)


def test_rml_with_a_stated_prior_leaves_the_members_subspace():
    close(rml(model, PRIOR, da.Gaussian(var=0.5)), minimisers(PRIOR, 0.5 * np.eye(8)), 3e-6)


def test_rml_finds_the_minima_through_bounds():
    def bound(z):
        return np.stack(
            [np.exp(z[..., 0]) - 1, 2 - np.exp(-z[..., 1]), 3 * special.expit(z[..., 2])], -1
        )

    prior, limits = 0.5 * PRIOR[:, :3], {"lower": [-1, -np.inf, 0], "upper": [np.inf, 2, 3]}
    close(rml(model, bound(prior), **limits), minimisers(prior, np.cov(prior.T), bound), 3e-6)


def test_a_wild_member_does_not_hold_back_the_others_in_rml():
    members, noise = tensor([[-1], [0], [1], [60]]), da.Gaussian(var=1.0)
    method = da.RML(12, prior=noise, perturbations=np.zeros((4, 1)))
    with_it = da.invert(method, lambda x: x + (x - 30).exp(), members, [2], noise)
    close(with_it.ensemble[:3, 0], [0.5, 1, 1.5], 1e-2)


@pytest.mark.parametrize("kind", [da.EnRML, da.RML])
def test_the_defaults_converge_in_float32_and_in_inference_mode(kind):
    arguments = Y, da.Gaussian(cov=R)
    expected = da.invert(kind(), model, PRIOR[:, :3], *arguments, seed=0)
    with torch.inference_mode():
        found = da.invert(kind(), model, tensor(PRIOR[:, :3]).float(), *arguments, seed=0)
    assert found.converged & expected.converged
    close(found.ensemble, expected.ensemble, 2e-3)


@pytest.mark.parametrize("method", [da.EnRML(), da.RML()], ids=["enrml", "rml"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_unobserved_parameters_and_rounding_do_not_decide_when_it_stops(method, dtype):
    members = tensor(np.random.default_rng(1).normal(size=(40, 30)), dtype)
    result = da.invert(method, lambda x: x[..., :1], members, [1], da.Gaussian(std=1e-4), seed=0)
    assert result.converged
    close((result.mean[0] - 1) / 1e-4, 0, 0.1)
    close(result.var[0].sqrt() / 1e-4, 1, 0.2)


@pytest.mark.filterwarnings("ignore::torchda.FailureWarning")
@pytest.mark.parametrize("dim", [3, 120])
def test_enrml_stops_although_members_fail_in_every_run(dim):
    rng = np.random.default_rng(2)
    h = rng.normal(size=(dim, 8)) / dim**0.5

    def flaky(x):
        return np.where(rng.random((len(x), 1)) < 0.05, np.nan, x.numpy() @ h)

    members, y = rng.normal(size=(100, dim)), np.ones(dim) @ h
    result = da.invert(da.EnRML(), flaky, members, y, da.Gaussian(std=0.1), seed=0)
    assert result.converged
    assert len(result.ensemble) > 45
    assert result.mismatch[-1] < 1.3
