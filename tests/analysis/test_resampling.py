import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from tests.helpers import close, tensor
from torchda import resampling
from torchda.analysis.particles import Kernel
from torchda.analysis.resampling.scores import kernel_score
from torchda.linalg.sinkhorn import transport

SCHEMES = [
    getattr(resampling, n)() for n in ("Multinomial", "Stratified", "Systematic", "Residual")
]
schemes = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
WEIGHTS = tensor([0.5, 0.3, 0.15, 0.05])
weight_lists = st.lists(
    st.sampled_from([0, 1e-30, 0.1, 1 / 3]) | st.floats(1e-6, 1), min_size=2, max_size=12
).filter(any)


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def counts(scheme, weights, copies=40_000):
    ancestors = scheme.ancestors(weights.expand(copies, -1), generator())
    return torch.nn.functional.one_hot(ancestors, len(weights)).sum(-2).double()


@schemes
def test_the_average_counts_are_n_times_the_weights_p3(scheme):
    close(counts(scheme, WEIGHTS).mean(0) - 4 * WEIGHTS, 0, 0.015)


def test_residual_draws_the_last_copy_from_what_is_left_p3():
    extra = counts(resampling.Residual(), WEIGHTS) - tensor([2, 1, 0, 0])
    assert (extra >= 0).all()
    close(extra.mean(0), [0, 0.2, 0.6, 0.2], 0.01)


def test_each_scheme_has_its_own_variance():
    # The third particle covers [0.55, 0.95): 0.8 of the third stratum and 0.8 of the fourth.
    weights = tensor([0.3, 0.25, 0.4, 0.05])
    found = [counts(scheme, weights)[:, 2].var() for scheme in SCHEMES]
    close(found, [4 * 0.4 * 0.6, 2 * 0.8 * 0.2, 0.6 * 0.4, 0.6 * 0.4], 0.015)


@schemes
@pytest.mark.parametrize("offset", [0.0, 1 - 2**-53])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(weights=weight_lists | st.just([0.1] * 10))
def test_no_offset_points_past_the_end_or_at_no_weight_p2(scheme, offset, dtype, weights):
    weights = tensor(np.divide(weights, sum(weights)), dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            torch, "rand", lambda shape, dtype, **_: torch.full(shape, offset, dtype=dtype)
        )
        ancestors = scheme.ancestors(weights, generator())
    assert len(ancestors) == len(weights)
    assert (ancestors >= 0).all()
    assert (weights[ancestors] > 0).all()


def test_ten_tenths_are_each_copied_once_p2():
    assert (counts(resampling.Systematic(), tensor([0.1] * 10), 1000) == 1).all()


@given(weights=weight_lists)
def test_systematic_counts_are_within_one_of_their_mean(weights):
    weights = tensor(weights) / sum(weights)
    assert ((counts(SCHEMES[2], weights, 20) - len(weights) * weights).abs() < 1 + 1e-9).all()


@pytest.mark.parametrize("name", ["Soft", "StopGradient", "KernelMixture", "OptimalTransport"])
def test_a_weighted_mean_is_kept_on_average(name):
    particles = tensor([[-1], [0], [2], [5]]).expand(4000, -1, -1)
    new = getattr(resampling, name)()(particles, WEIGHTS.log().expand(4000, -1), generator())
    close((new.log_weights.exp() * new.particles[..., 0]).sum(-1).mean(), 0.05, 0.03)
    close(new.log_weights.exp().sum(-1).mean(), 1, 0.01)


@pytest.mark.parametrize("name", ["StopGradient", "KernelMixture", "OptimalTransport"])
def test_the_gradient_of_a_mean_passes_through(name):
    # Tilting the weights by exp(θ x) moves their mean at the rate of their variance.
    x, tilt = torch.linspace(-3, 3, 100).double(), torch.zeros(100, 1).double().requires_grad_()
    log_weights = (tilt * x - x**2 / 2).log_softmax(-1)
    new = getattr(resampling, name)()(x.expand(100, -1)[..., None], log_weights, generator())
    (new.log_weights.exp() * new.particles[..., 0]).sum().backward()
    close(tilt.grad.mean(), (log_weights[0].exp() * x**2).sum().detach(), 0.02)


def test_a_fixed_kernel_adds_its_variance_and_has_a_gradient():
    std = tensor([0.5, 2]).requires_grad_()
    particles = tensor([[-1, 0], [1, 0]]).repeat(400, 50, 1)
    new = resampling.KernelMixture(std=std)(
        particles, tensor(0.01).log().expand(400, 100), generator()
    )
    squares = (new.log_weights.exp()[..., None] * new.particles**2).sum(-2).mean(0)
    close(squares, [1.25, 4], 0.02)
    close(torch.autograd.grad(squares.sum(), std)[0], [1, 4], 0.1)


def test_the_kernel_score_is_the_gradient_of_the_log_density(monkeypatch):
    monkeypatch.setattr("torchda.analysis.resampling.scores.block_rows", lambda _: 2)
    rng = np.random.default_rng(0)
    free = [tensor(rng.normal(size=s)).requires_grad_() for s in [(2, 4), (2, 5, 3), (2, 4, 3)]]
    log_weights, draws, centres = free
    plain = (log_weights[:, None] - torch.cdist(draws, centres) ** 2 / 2).logsumexp(-1)
    seed = tensor(rng.normal(size=(2, 5)))
    pairs = (torch.autograd.grad(x, free, seed) for x in (kernel_score(*free), plain))
    for pair in zip(*pairs, strict=True):
        close(*pair)


def test_a_kernel_has_the_unbiased_weighted_covariance():
    particles = np.random.default_rng(0).normal(size=(4, 2))
    root = Kernel(tensor(particles), WEIGHTS.log(), tensor([1])).root
    close(root.T @ root, np.cov(particles.T, aweights=WEIGHTS))


@pytest.mark.parametrize("runner_up", [-50.0, -1e6])
def test_a_kernel_keeps_a_width_when_one_particle_has_all_the_weight(runner_up):
    log_weights = torch.tensor([0, runner_up, 3 * runner_up])
    close(
        Kernel(torch.tensor([[1.0], [3], [9]]), log_weights, torch.ones(1)).root.square(), 2, 1e-4
    )


def problem(seed, size=7):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(size, 2))
    return ((points[:, None] - points) ** 2).mean(-1), rng.dirichlet(np.ones(size))


@given(seed=st.integers(0, 99))
def test_the_plan_solves_the_dual_problem(seed):
    cost, weights = problem(seed)

    def dual(h):
        logits = h - cost / 0.3
        value = special.logsumexp(logits, 1).mean() - weights @ h
        return value, special.softmax(logits, 1).mean(0) - weights

    best = optimize.minimize(dual, np.zeros(7), jac=True, tol=1e-10).x
    plan = transport(tensor(cost), tensor(weights).log(), tensor([0.3]), 200)
    close(plan, special.softmax(best - cost / 0.3, 1), 1e-5)


def test_with_little_regularisation_the_cost_is_the_least_possible():
    x = np.sort(np.random.default_rng(0).normal(size=30))
    weights, cost = special.softmax(-((x - 1) ** 2)), np.abs(x[:, None] - x)
    plan = transport(tensor(cost).float(), tensor(weights).float().log(), torch.tensor([1e-3]), 300)
    close((plan.numpy() * cost).sum() / 30, stats.wasserstein_distance(x, x, None, weights), 3e-3)


def test_the_gradient_of_the_plan_keeps_no_iteration():
    cost, logits = (tensor(x).requires_grad_() for x in problem(0, 4))
    epsilon = tensor([0.5]).requires_grad_()

    def plan(cost, logits, epsilon, iterations=100):
        return transport(cost, logits.log_softmax(-1), epsilon, iterations)

    def kept(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            plan(cost, logits, epsilon, iterations)
        return sum(sizes)

    assert torch.autograd.gradcheck(plan, (cost, logits, epsilon), fast_mode=True)
    assert 0 < kept(10) == kept(100)


@given(
    seed=st.integers(0, 99),
    sharpness=st.sampled_from([0, 1, 1e2, 1e6, np.inf]),
    epsilon=st.sampled_from([1e-3, 0.1, 10]),
)
def test_transport_keeps_the_mean_and_a_finite_gradient_at_any_weights(seed, sharpness, epsilon):
    x = torch.tensor(np.random.default_rng(seed).normal(size=(12, 3)), dtype=torch.float32)
    x[:, 2], x[1] = 7.3, x[0]  # a constant variable, and a repeated particle
    x.requires_grad_()
    misfit = (x[:, 0] - x[3, 0].detach()).square()
    if sharpness == np.inf:
        logits = (-misfit).masked_fill(misfit > 0, -torch.inf)
    else:
        logits = -sharpness * misfit
    new = resampling.OptimalTransport(epsilon)(x, logits.log_softmax(-1)).particles
    close(new.mean(0), (logits.softmax(-1) @ x).detach(), 1e-5)
    assert torch.autograd.grad(new.sin().sum(), x)[0].isfinite().all()
