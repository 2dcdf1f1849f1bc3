"""3D-Var and 4D-Var, against SciPy's least squares on the cost as it is written in textbooks."""

import numpy as np
import pytest
import torch
from scipy import linalg, optimize

import torchda as da
from tests.helpers import NAN, close, gradcheck_at_once, joined, local_level, random_cov, tensor
from tests.methods.test_nonlinear import MEAN, P, Q, Y, f, h, pendulum

B = 0.2 * random_cov(np.random.default_rng(3), 2)


def sliding(lag, weak, y=Y):
    """Each row's filtering estimate, its last estimate, and that one's covariance."""
    forecasts, filtered, final, covs = [MEAN], [], {}, {}
    for k in range(len(y)):
        first = max(0, k - lag)
        seen, start = y[first : k + 1].copy(), forecasts[first]
        if first and lag:
            seen[0], start = NAN, filtered[first]

        def states(x, count=k - first + 1):
            rows = list(x.reshape(-1, 2))
            while len(rows) < count:
                rows.append(f(rows[-1]))
            return np.array(rows)

        def residuals(x, first=first, seen=seen, start=start, states=states):
            rows = states(x)
            background = linalg.solve(linalg.sqrtm(B if first else P), rows[0] - start)
            model = linalg.solve(linalg.sqrtm(Q), (rows[1:] - f(rows[:-1])).T) if weak else []
            return np.concatenate(
                [background, np.ravel(model), np.nan_to_num(seen - h(rows)).ravel()]
            )

        start = states(start)[: None if weak else 1].ravel()
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
        fit = optimize.least_squares(residuals, start, **tight)
        slopes = np.stack([states(fit.x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(start))], -1)
        for row, (x, slope) in enumerate(zip(states(fit.x), slopes, strict=True), first):
            final[row], covs[row] = x, slope @ linalg.inv(fit.jac.T @ fit.jac) @ slope.T
        filtered.append(final[k])
        forecasts.append(f(final[k]))
    return np.array(filtered), np.array([*final.values()]), np.array([*covs.values()])


@pytest.mark.parametrize(("lag", "weak"), [(0, True), (2, True), (2, False), (9, True)])
def test_each_window_is_at_the_minimum_of_its_cost(lag, weak):
    y = Y.copy()
    y[1, 0] = NAN
    filtered, smoothed, cov = sliding(lag, weak, y)
    for variances in (True, False):
        method = da.Var4D(lag, da.Gaussian(cov=4 * B), 0.25, weak=weak, variances=variances)
        result = da.assimilate(method, pendulum(), y, record=["cov"] * variances)
        close(result.filtered.mean, filtered, 1e-6)
        close(result.mean, smoothed, 1e-6)
        close(*((result.cov, cov) if variances else (result.var[-1], B.diagonal())), 1e-6)


def test_3d_var_needs_no_derivative_of_the_dynamics():
    system = pendulum(dynamics=lambda x: torch.as_tensor(f(x.numpy())))
    close(da.assimilate(da.Var3D(da.Gaussian(cov=B)), system, Y).mean, sliding(0, True)[0], 1e-6)


@pytest.mark.parametrize("variances", [True, False])
def test_a_sliding_window_continues_and_its_experiments_are_independent(variances, tmp_path):
    method = da.Var4D(2, da.Gaussian(cov=B), variances=variances)
    y = tensor([Y, Y[::-1]])
    y[1, 3] = NAN
    first = da.assimilate(method, pendulum(), y[:, :3])
    first.state.save(tmp_path / "state")
    rest = da.assimilate(method, pendulum(), y[:, 3:], state=da.load_state(tmp_path / "state"))
    for k in range(2):
        alone = da.assimilate(method, pendulum(), y[k])
        for name in ("mean", "var"):
            close(joined([first, rest], name)[k], getattr(alone, name), 1e-7)
    close(alone.filtered.mean[3], f(alone.filtered.mean[2].numpy()))


@pytest.mark.parametrize("variances", [True, False])
@pytest.mark.parametrize("every", [None, 2])
def test_the_gradient_is_that_of_the_minimum(variances, every):
    def function(rate, scale):
        method = da.Var4D(1, scale=scale, variances=variances, tolerance=1e-11)
        system = pendulum(dynamics=lambda x: f(rate * x, torch))
        result = da.assimilate(method, system, Y[:3], checkpoint_every=every)
        return result.mean.sin().sum() + result.var.sum()

    values = [tensor(x).requires_grad_() for x in (0.9, 1.3)]
    assert gradcheck_at_once(function, values, 1e-5)


def test_without_variances_a_large_state_forms_no_matrix():
    size = 200_000  # one matrix would take 160 GB
    parts = {"dynamics": lambda x: x.roll(1, -1), "prior": da.Gaussian(torch.zeros(size), var=1.0)}
    system = local_level(**parts, process_noise=None)
    result = da.assimilate(da.Var4D(1, variances=False), system, torch.ones(2, size))
    close(result.mean, 2 / 3, 1e-3)


def test_a_hand_written_adjoint_is_enough():
    class Doubling(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return torch.as_tensor(2 * x.numpy())

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, cotangent):
            return torch.as_tensor(2 * cotangent.numpy())

    system = local_level(dynamics=lambda x: Doubling.apply(x), process_noise=None)
    for method in (da.Var4D(1), da.RTSSmoother(da.EKF())):
        close(da.assimilate(method, system, tensor([[1], [3]])).mean[0], 7 / 6)


@pytest.mark.parametrize(
    "options", [{"record": "cov"}, {"record": "log_likelihood"}, {"screen": 3}]
)
def test_what_needs_variances_says_so(options):
    with pytest.raises(ValueError, match="variances=False"):
        da.assimilate(da.Var3D(variances=False), local_level(), tensor([[1]]), **options)
