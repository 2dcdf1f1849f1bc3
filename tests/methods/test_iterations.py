"""How the iterative smoother stops, is damped, meets rounding and is learned."""

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchda as da
from tests.helpers import close, local_level, random_cov, ring, tensor

forms = pytest.mark.parametrize("mda", [False, True], ids=["gauss-newton", "mda"])


def fitted(observe, members, y, iterations, var=0.1, **options):
    """The members after one observation, and how often they were observed."""
    calls = []

    def counted(x):
        calls.append(x.shape[:1] == (len(members),))
        return observe(x)

    parts = {"prior": da.Ensemble(tensor(members)[:, None]), "obs_noise": da.Gaussian(var=var)}
    method = da.IEnKS(len(members), 0, iterations, **options)
    result = da.assimilate(method, local_level(observation=counted, **parts), tensor(y))
    return result.state.belief.ensemble[..., 0], sum(calls)


def test_a_linear_problem_stops_once_its_second_step_is_nil():
    members, calls = fitted(lambda x: x, [-1, 0, 1], [[2]], 9, var=1, tolerance=1e-6)
    close(members, [0.292893, 1, 1.707107], 1e-6)
    assert calls == 2
    assert fitted(lambda x: x, [-1, 0, 1], [[2]], 9)[1] == 9


def test_each_experiment_stops_on_its_own():
    problem, y = (torch.exp, [-0.5, 0, 0.5]), [[[1.1]], [[6.0]]]
    together, calls = fitted(*problem, y, 30, tolerance=0.02)
    alone = [fitted(*problem, one, 30, tolerance=0.02) for one in y]
    assert alone[0][1] < alone[1][1] == calls < 30
    for members, one, (expected, steps) in zip(together, y, alone, strict=True):
        close(members, expected)
        close(members, fitted(*problem, one, steps)[0])
    close(together, fitted(*problem, y, 30)[0], 0.01)


def test_damping_converges_where_gauss_newton_oscillates():
    def ends(damping):
        problem = torch.square, [0.9, 1.1], [[-2]]
        return [fitted(*problem, n, var=0.04, damping=damping)[0].mean().item() for n in (40, 41)]

    assert abs(np.diff(ends(0))) > 0.1
    # The cost (x − 1)² / 0.02 + (x² + 2)² / 0.04 is least at the root of x³ + 3x − 1.
    close(ends(0.6), [0.322, 0.322], 0.002)


@forms
@pytest.mark.parametrize("taper", [None, da.GaspariCohn(1e9)], ids=["global", "local"])
@pytest.mark.parametrize("correlated", [False, True])
def test_members_that_fit_to_within_rounding_do_not_mislead_the_next_iteration(
    mda, taper, correlated
):
    rng = np.random.default_rng(0)
    members, h, r = 8 + rng.normal(size=(6, 4)), rng.normal(size=(2, 4)), random_cov(rng, 2)
    y, r = h @ members[0], r if correlated else np.diag(np.diag(r))
    mean, cov = members.mean(0), np.cov(members.T)
    gain = np.linalg.solve(h @ cov @ h.T, h @ cov).T
    for var in (1e-10, 1e-13, 1e-20):
        model = local_level(
            observation=da.models.Linear(h),
            prior=da.Ensemble(members),
            obs_noise=da.Gaussian(cov=var * r),
            geometry=da.geometry.Euclidean(range(4), range(2)),
        )
        method = da.IEnKS(6, 0, 4, localization=taper, mda=mda)
        result = da.assimilate(method, model, tensor([y], torch.float32))
        close(result.mean[0].numpy() - mean, gain @ (y - h @ mean), 0.01)
        close(result.var[0], np.diag(cov - gain @ h @ cov), 0.01)


@pytest.mark.parametrize(
    ("slot", "options"),
    [
        ("inflation", {"mda": True}),
        ("forecast_inflation", {"damping": 0.3, "tolerance": 1e-3}),
    ],
)
def test_learned_slots_get_their_gradients_through_the_iterations_and_are_saved(
    slot, options, tmp_path
):
    system, rng = ring(process_noise=da.Gaussian(var=0.1)), np.random.default_rng(0)
    truth, y = da.simulate(system, 3, seed=0)
    slots = {slot: da.learned.InflationNetwork(1.1, hidden=3, layers=1)}
    slots |= {"localization": da.learned.FreeTaper(1.5, axes=1), "velocity": da.learned.Positive(6)}
    method = da.IEnKS(5, 2, 3, **slots, **options).double()
    size = len(parameters_to_vector(method.parameters()))
    start = parameters_to_vector(method.parameters()).detach() + 0.2 * tensor(rng.normal(size=size))

    def loss(weights):
        vector_to_parameters(weights, method.parameters())
        return da.rmse(da.assimilate(method, system, y, seed=0).mean, truth).mean()

    gradients = torch.autograd.grad(loss(start), list(method.parameters()))
    assert all(gradient.any() for gradient in gradients)
    step = 1e-6 * tensor(rng.normal(size=size))
    change = loss(start + step) - loss(start - step)
    close(1e6 * change, 2e6 * parameters_to_vector(gradients) @ step, 1e-5)

    da.save_method(method, tmp_path / "method.ckpt")
    both = method, da.load_method(tmp_path / "method.ckpt")
    assert torch.equal(*(da.assimilate(one, system, y, seed=0).mean for one in both))


@pytest.mark.parametrize(
    ("dtype", "offset", "std"),
    [(torch.float64, 0, 1e-2), (torch.float32, 0, 1e-3), (torch.float32, 1e5, 0.1)],
)
def test_many_members_find_a_narrow_peak_whatever_the_offset(dtype, offset, std):
    model = local_level(
        observation=lambda x: x**3 + offset,
        prior=da.Ensemble(torch.linspace(-0.3, 1.3, 20)[:, None]),
        obs_noise=da.Gaussian(std=std),
    )
    result = da.assimilate(da.IEnKS(20, 0, 20), model, tensor([[3 + offset]], dtype))
    width = std / (3 * 3 ** (2 / 3))  # Laplace's, where the prior hardly counts
    close((result.mean - 3 ** (1 / 3)) / width, 0, 0.15)
    close(result.var.sqrt() / width, 1, 0.05)


def test_inflation_does_not_compound_on_the_noise_in_the_window():
    model = local_level(dynamics=da.models.Linear(0.5))
    result = da.assimilate(da.IEnKS(40, 10, 1, 1.1), model, tensor([[0]] * 30), seed=0)
    # Without inflation, smoothing would lower the variance.
    assert result.var[10:20].mean() < 1.1**2 * result.filtered.var[10:20].mean()
