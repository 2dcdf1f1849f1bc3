"""The particle filter against exact answers, and when things go wrong."""

import warnings

import numpy as np
import pytest
import torch
from torch import distributions

import torchda as da
from tests.helpers import NAN, close, local_level, tensor
from tests.oracles import condition_jointly, filter_on_a_grid
from torchda import resampling

pytestmark = pytest.mark.filterwarnings("ignore::torchda.CollapseWarning")


def ar1(f=0.7, q=0.5, r=0.1):
    noises = {"process_noise": da.Gaussian(var=q), "obs_noise": da.Gaussian(var=r)}
    return local_level(dynamics=lambda x: f * x, **noises)


def ar1_posterior(y, f=0.7, q=0.5, r=0.1, lag=0):
    one = np.eye(1)
    return condition_jointly(np.zeros(1), one, f * one, q * one, one, r * one, y.numpy(), lag)


B5 = da.simulate(ar1().double(), 100, seed=0)[1]
B5[40:44] = B5[80:84] = NAN


class Tabled(distributions.Distribution):
    """A likelihood that is a function of the state alone."""

    arg_constraints, support = {}, distributions.constraints.real

    def __init__(self, table):
        super().__init__(table.shape)
        self.table = table

    def log_prob(self, value):
        return self.table + 0 * value


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tiny_likelihoods_give_proper_weights_p1(dtype):
    model = da.StateSpaceModel(lambda x: x, lambda x: Tabled(-1000 - x), da.Ensemble([[0.0], [1]]))
    result = da.assimilate(da.ParticleFilter(2), model, tensor([[0]], dtype), record="weights")
    tolerance = 1e-6 if dtype == torch.float64 else 1e-4
    close(result.weights, [[0.731059, 0.268941]], tolerance)
    close([result.mean.item(), result.effective_size.item()], [0.268941, 1.648054], tolerance)
    close(result.log_likelihood + 1000, -0.379885, tolerance)


@pytest.mark.parametrize(
    "method",
    [da.ParticleFilter(50, resampling.StopGradient()), da.ParticleSmoother(50), da.ETPF(50)],
    ids=lambda method: type(method).__name__,
)
def test_an_impossible_observation_is_flagged_and_spoils_no_other_experiment_p1(method):
    slope = tensor(0.7).requires_grad_()
    model = local_level(dynamics=lambda x: slope * x, obs_noise=distributions.Uniform(-2.0, 2.0))
    possible = B5[:4].expand(3, -1, -1)
    y = possible.clone()
    y[1, 2] = 50
    with pytest.warns(da.DivergenceWarning, match=r"impossible.*\[1\] at cycle 2.*Try") as caught:
        result = da.assimilate(method, model, y, seed=0)
    assert [w.category for w in caught].count(da.DivergenceWarning) == 1
    assert result.diverged.tolist() == [-1, 2, -1]
    assert result.log_likelihood[1] == -torch.inf
    assert result.mean[1, :2].isfinite().all()

    def others(run):
        total = run.mean[::2].sum() + run.log_likelihood[::2].sum()
        return total.detach(), *torch.autograd.grad(total, slope)

    close(others(result), others(da.assimilate(method, model, possible, seed=0)))


def test_a_collapse_gives_one_warning_and_a_healthy_run_none():
    y = B5[:10].expand(3, -1, -1)
    with pytest.warns(da.CollapseWarning, match="3 of 3 .* more particles.*Optimal") as caught:
        da.assimilate(da.ParticleFilter(50), ar1(r=1e-6), y, seed=0)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        da.assimilate(da.ParticleFilter(50, proposal=da.OptimalProposal()), ar1(r=1e-6), y, seed=0)


def test_a_threshold_of_zero_is_sequential_importance_sampling():
    method, y = da.ParticleFilter(8, threshold=0), B5[:5]
    result = da.assimilate(method, ar1(r=1.0), y, record="ensemble", seed=0)
    paths = distributions.Normal(result.ensemble[..., 0], 1.0).log_prob(y).cumsum(0)
    close(result.weights, paths.softmax(-1))
    close(result.log_likelihood, paths[-1].exp().mean().log())


def test_each_experiment_resamples_by_its_own_effective_size():
    model = local_level(prior=da.Ensemble(tensor([[0], [1], [2], [3]])), process_noise=None)
    y = tensor([[[1.5], [NAN]], [[9], [NAN]]])  # effective sizes 3.3 and 1.0
    result = da.assimilate(da.ParticleFilter(4), model, y, record="ensemble", seed=0)
    assert result.ensemble[:, 1, :, 0].tolist() == [[0, 1, 2, 3], [3, 3, 3, 3]]
    close(result.weights[:, 1], [result.weights[0, 0].tolist(), [0.25] * 4])


def test_jitter_moves_only_duplicates_and_has_the_stated_covariance():
    members = tensor([[0, 0], [1, 2], [2, 1], [3, 3]])
    weights = tensor([0.5, 0.25, 0.25, 0])
    model = da.StateSpaceModel(
        lambda x: x, lambda x: Tabled(weights.log()[x[..., :1].long()]), da.Ensemble(members)
    )
    method, y = da.ParticleFilter(4, threshold=1, jitter=2.0), tensor([[0], [NAN]])
    new = da.assimilate(method, model, y.expand(10_000, -1, -1), seed=0).state.belief.ensemble
    assert (new[:, 2:] == members[1:3]).all()
    expected = (2 * 4 ** (-1 / 6)) ** 2 * np.cov(members.T, aweights=weights)
    close(new[:, :2].reshape(-1, 2).T.cov(), expected, 0.03)


def test_the_optimal_weights_are_the_predictive_densities_also_with_singular_noise():
    f, h, q = tensor([[1, 1], [0, 0.9]]), tensor([[1, 2]]), tensor([0, 0.3])
    prior = da.Ensemble(tensor([[0, 0], [1, -1], [0, 1]]))
    parts = da.models.Linear(f), da.models.Linear(h), prior, da.Gaussian(var=1e-8)
    model = da.StateSpaceModel(*parts, da.Gaussian(var=q))
    method = da.ParticleFilter(3, proposal=da.OptimalProposal())
    result = da.assimilate(method, model, tensor([[NAN], [1]]), record="ensemble", seed=0)
    predictive = distributions.Normal(prior.members @ f.T @ h[0], (4 * 0.3 + 1e-8) ** 0.5)
    close(result.weights[1], predictive.log_prob(tensor(1)).softmax(0), 1e-7)
    close(result.ensemble[1] @ h[0], 1, 1e-3)


def test_a_proposal_is_given_what_it_names():
    given = {}

    def proposal(x, forecast, std, y, present, innovation, t, dt, u):
        given.update(locals())
        return da.Gaussian(forecast, std=std)

    model = local_level(
        dynamics=lambda x, u: x + u,
        observation=lambda x: 2 * x,
        prior=da.Ensemble(tensor([[0, 1], [2, 3]])),
        process_noise=da.Gaussian(std=[0.5, 3]),
    )
    y, method = tensor([[NAN, NAN], [5, NAN]]), da.ParticleFilter(2, proposal=proposal)
    da.assimilate(method, model, y, times=[1, 4], inputs=[[0], [10]])
    expected = {"x": [[0, 1], [2, 3]], "forecast": [[10, 11], [12, 13]], "t": 4, "dt": 3}
    expected |= {"std": [[0.5, 3]] * 2, "y": [[5, 0]] * 2, "present": [[True, False]] * 2}
    expected |= {"innovation": [[-15, 0], [-19, 0]], "u": [[10]] * 2}
    assert {name: given[name].tolist() for name in expected} == expected


def student(x, y):
    return distributions.StudentT(4.0, (x + y) / 2, 0.8)


UNBIASED = {
    "sampling": da.ParticleFilter(8, threshold=0),
    "multinomial": da.ParticleFilter(8, resampling.Multinomial(), 1.0),
    "stratified": da.ParticleFilter(8, resampling.Stratified(), 0.8),
    "residual": da.ParticleFilter(8, resampling.Residual(), 0.8),
    "soft": da.ParticleFilter(8, resampling.Soft(), 0.8),
    "optimal": da.ParticleFilter(8, proposal=da.OptimalProposal()),
    "guided": da.ParticleFilter(8, proposal=student),
}


@pytest.mark.parametrize("method", UNBIASED.values(), ids=UNBIASED)
def test_the_likelihood_is_unbiased_even_with_eight_particles(method):
    y = B5[37:46]
    found = da.assimilate(method, ar1(r=0.5), y.expand(8000, -1, -1), seed=0).log_likelihood
    ratios = (found - ar1_posterior(y, r=0.5)[2]).exp()
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 8000**0.5 < 0.1


def test_the_defended_proposal_keeps_the_likelihood_unbiased():
    y, model = tensor([[2], [1], [3]]), local_level(observation=torch.square)
    found = da.assimilate(UNBIASED["optimal"], model, y.expand(8000, -1, -1), seed=0)
    ratios = (found.log_likelihood - filter_on_a_grid(0, 1, 1, 1, np.square, 1, y[:, 0])[2]).exp()
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 8000**0.5 < 0.1


def scores(method, y, at, copies):
    """The exact gradient with respect to log F, log Q and log R, and independent estimates."""
    steps = 1e-5 * np.eye(3)
    exact = [np.subtract(*(ar1_posterior(y, *at * np.exp(s))[2] for s in (h, -h))) for h in steps]
    logs = tensor(np.log(at)).repeat(copies, 1).requires_grad_()
    result = da.assimilate(method, ar1(*logs.exp().split(1, -1)), y, seed=0)
    return np.array(exact) / 2e-5, torch.autograd.grad(result.log_likelihood.sum(), logs)[0].numpy()


def test_the_stop_gradient_score_is_within_three_percent_and_the_plain_one_is_not_b5():
    def error(resampler, copies):
        method = da.ParticleFilter(1000, resampler)
        exact, found = scores(method, B5[20:60], np.array([0.4, 1.0, 0.4]), copies)
        return np.linalg.norm(found.mean(0) - exact) / np.linalg.norm(exact)

    assert error(resampling.StopGradient(), 48) < 0.03
    assert error(resampling.Systematic(), 16) > 0.06


def test_every_form_of_the_score_is_right_and_the_marginal_density_varies_least():
    variances = []
    for kind in (resampling.StopGradient, resampling.MarginalStopGradient):
        for pathwise in (True, False):
            method = da.ParticleFilter(100, kind(pathwise=pathwise))
            exact, found = scores(method, B5[:40], np.array([0.8, 1.0, 0.4]), 64)
            assert (abs(found.mean(0) - exact) < 0.02 * abs(exact) + 4 * found.std(0) / 8).all()
            variances.append(found.var(0).sum())
    assert variances[3] < min(variances[:3]) / 2
    assert variances[1] < variances[0] / 2


def stretched_uniform(middle, half):
    unit = distributions.Uniform(-torch.ones_like(middle), 1, validate_args=False)
    return distributions.TransformedDistribution(unit, distributions.AffineTransform(middle, half))


@pytest.mark.parametrize("kind", [resampling.StopGradient, resampling.MarginalStopGradient])
@pytest.mark.parametrize(
    "family",
    [
        distributions.Normal,
        distributions.Laplace,
        lambda m, s: distributions.Uniform(m - s, m + s),
        stretched_uniform,
    ],
    ids=["normal", "laplace", "uniform", "stretched"],
)
def test_the_score_of_a_transition_that_depends_on_the_state(kind, family):
    def transition(x, p):
        return family(p[..., :1] * x, p[..., 1:] * (1 + x**2 / 4))

    def exact(p):
        """By quadrature, with the transition's mass in each cell of the grid."""
        edges = torch.linspace(-6, 6, 302, dtype=torch.float64)
        x, law = (edges[1:] + edges[:-1]) / 2, distributions.Normal(0, 1)
        moves = transition(x[:, None], p)
        moves._validate_args = False
        mass = law.cdf(edges).diff()
        for row, value in enumerate(y):
            mass = (mass @ moves.cdf(edges).diff() if row else mass) * law.log_prob(value - x).exp()
        return mass.sum().log()

    y, at = tensor([[1.5], [-1], [2]]), tensor([0.8, 0.7]).requires_grad_()
    copies = 400 if kind is resampling.StopGradient else 48
    model = local_level(dynamics=lambda x: transition(x, at), process_noise=None)
    result = da.assimilate(da.ParticleFilter(200, kind()), model, y.expand(copies, -1, -1), seed=0)
    pair = (torch.autograd.grad(v, at)[0] for v in (result.log_likelihood.mean(), exact(at)))
    close(*pair, 0.05)


@pytest.mark.parametrize(
    "make",
    [da.ParticleFilter, lambda n: da.FixedLagParticleSmoother(n, 2), da.ParticleSmoother],
    ids=["filter", "lag", "backward"],
)
def test_the_error_falls_as_the_root_of_the_size_b5(make):
    mean, cov, _ = ar1_posterior(B5, lag=getattr(make(2), "lag", 0))

    def errors(size):
        result = da.assimilate(make(size), ar1(), B5.float().expand(4, -1, -1), seed=0)
        misses = result.mean.numpy() - mean, result.var.numpy() - cov[..., 0]
        return np.median(np.abs(misses), (1, 2, 3))  # a rare collapse would rule a mean

    few, many = errors(25), errors(400)
    assert few / many == pytest.approx([4, 4], rel=0.25)
    assert (many < 0.03).all()  # a tenth of the posterior's standard deviation


@pytest.mark.parametrize(
    "method", [da.FixedLagParticleSmoother(300, 2), da.ParticleSmoother(300)], ids=["lag", "back"]
)
def test_a_smoother_gives_each_forecast_its_own_dynamics_k1(method):
    model = local_level(dynamics=lambda x, u: u * x, process_noise=lambda dt: da.Gaussian(var=dt))
    y = tensor([[1], [2], [3]]).expand(24, -1, -1)
    result = da.assimilate(method, model, y, times=[0, 1, 4], inputs=[[NAN], [2], [0.5]], seed=0)
    close(result.mean.mean(0)[:, 0] - tensor([0.813433, 1.940299, 2.492537]), 0, 0.04)
    close(result.var.mean(0)[:, 0] - tensor([0.246269, 0.716418, 0.761194]), 0, 0.04)


def test_backward_trajectories_stay_varied_and_have_the_joint_distribution():
    y = torch.cat([tensor([[NAN], [NAN]]), B5[:30]]).expand(8, -1, -1)
    backward, forward = (
        da.assimilate(method, ar1(), y, record="ensemble", seed=0).ensemble[:, :2, :, 0]
        for method in (da.ParticleSmoother(200), da.FixedLagParticleSmoother(200, None))
    )
    assert len(backward[0, 0].unique()) > 5 * len(forward[0, 0].unique())
    # x₀ given x₁ owes nothing to later rows: its slope is F P₀ / (F² P₀ + Q).
    cov = backward.transpose(0, 1).flatten(1).cov()
    close(cov[0, 1] / cov[1, 1], 0.7 / 0.99, 0.04)


def test_any_one_backward_trajectory_is_a_fair_draw():
    y = tensor([[1], [2.5]])
    method, model = da.ParticleSmoother(50), ar1(r=0.5)
    result = da.assimilate(method, model, y.expand(600, -1, -1), record="ensemble", seed=0)
    ends = result.ensemble[:, -1, :, 0].mean(0)
    close(ends[[0, -1]] - ends.mean(), 0, 0.06)


@pytest.mark.parametrize(
    "method",
    [
        da.FixedLagParticleSmoother(300, 2, resampling.StopGradient(), 1.0),
        da.ParticleSmoother(300, resampling.StopGradient(), 1.0),
        da.ParticleSmoother(300, resampling.MarginalStopGradient(pathwise=True), 1.0),
    ],
    ids=["lag", "backward", "backward-pathwise"],
)
def test_a_smoothed_mean_has_the_exact_gradient(method):
    y, at = tensor([[2], [1], [0]]), np.array([0.7, 0.5, 0.6])
    means = [[ar1_posterior(y, *at + s, lag=2)[0][0, 0] for s in (h, -h)] for h in 1e-5 * np.eye(3)]
    free = tensor(at).requires_grad_()
    da.assimilate(method, ar1(*free), y.expand(48, -1, -1), seed=0).mean[:, 0].mean().backward()
    close(free.grad, -np.diff(means)[:, 0] / 2e-5, 0.04)


def test_a_first_row_whose_weights_have_no_gradient_is_still_smoothed_with_one():
    y, f = tensor([[0], [2]]), tensor(0.7).requires_grad_()
    method = da.ParticleSmoother(300, resampling.StopGradient())
    da.assimilate(method, ar1(f, r=1.0), y.expand(48, -1, -1), seed=0).mean[:, 0].mean().backward()
    means = [ar1_posterior(y, slope, r=1.0, lag=1)[0][0, 0] for slope in (0.6999, 0.7001)]
    close(f.grad, np.diff(means)[0] / 2e-4, 0.04)


def test_the_default_transport_has_a_tame_gradient_in_three_variables():
    def gradients(method):
        q = tensor([[0.4]] * 4).requires_grad_()
        result = da.assimilate(method, ar1(0.8, q, 0.5), y, seed=0)
        assert result.mean.shape[-1] == 3
        return torch.autograd.grad(result.log_likelihood.sum(), q)[0]

    y = tensor(np.random.default_rng(0).normal(size=(60, 3)))
    assert gradients(da.ParticleFilter(30, resampling.OptimalTransport(), 1.0)).abs().max() < 100


def curvature(resampler, particles, copies):
    r = tensor(0.5).requires_grad_()
    method = da.ParticleFilter(particles, resampler, 1.0)
    value = da.assimilate(method, ar1(r=r), B5[:5].expand(copies, -1, -1), seed=0).log_likelihood
    return torch.autograd.grad(torch.autograd.grad(value.mean(), r, create_graph=True), r)[0]


def test_the_stop_gradient_has_the_right_second_derivative():
    exact = np.diff([ar1_posterior(B5[:5], r=r)[2] for r in (0.499, 0.5, 0.501)], 2)[0] / 1e-6
    close(curvature(resampling.StopGradient(), 1000, 200), exact, 0.05)


@pytest.mark.parametrize("name", ["MarginalStopGradient", "KernelMixture", "OptimalTransport"])
def test_a_second_derivative_that_would_be_wrong_is_refused(name):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        curvature(getattr(resampling, name)(), 8, 1)


@pytest.mark.parametrize(
    "method",
    [
        da.ParticleFilter(100_000, jitter=1.0),
        da.ETPF(50, rejuvenation=0.2),
        da.GaussianMixtureFilter(1000),
    ],
    ids=lambda method: type(method).__name__,
)
def test_an_offset_costs_no_digits_in_float32(method):
    def run(offset):
        prior = da.Gaussian([offset, offset], std=[1.0, 0])
        y = offset + torch.tensor([[1.0, NAN]] * 3)
        return da.assimilate(method, local_level(prior=prior, process_noise=None), y, seed=0)

    near, far = run(0.0), run(101325.0)
    close(far.mean - 101325, near.mean, 0.05)
    close(far.var, near.var, 0.05)


@pytest.mark.parametrize("dt", [0.3, 0.6, 0.7, 1.1, 1.3])
def test_a_covariance_that_only_float32_rounding_makes_regular_has_no_density(dt):
    push = torch.tensor([[dt * dt / 2], [dt]])
    model = local_level(process_noise=da.Gaussian(cov=push @ push.T))
    with pytest.raises(ValueError, match="singular"):
        da.assimilate(da.ParticleSmoother(4), model, tensor([[0, 0]]))


def filtered(method=None, **changes):
    return da.assimilate(method or da.ParticleFilter(4), local_level(**changes), B5[:3], seed=0)


def guided(proposal, **changes):
    return filtered(da.ParticleFilter(4, proposal=proposal), **changes)


MISTAKES = [
    ("particles must be an integer", lambda: da.ParticleFilter(1)),
    ("such as resampling.Systematic()", lambda: da.ParticleFilter(4, "systematic")),
    ("such as resampling.Systematic()", lambda: da.ParticleFilter(4, resampling.Systematic)),
    ("a share in [0, 1]; got 50", lambda: da.ParticleFilter(100, threshold=50)),
    ("has shape (G, 1)", lambda: filtered(da.ParticleFilter(4, threshold=[0.1, 0.2]))),
    ("jitter must be", lambda: da.ParticleFilter(4, jitter=-1)),
    ("alpha must be in (0, 1]", lambda: resampling.Soft(0)),
    ("base must be", lambda: resampling.StopGradient(resampling.Soft())),
    ("epsilon must be", lambda: resampling.OptimalTransport(0)),
    ("proposal must be", lambda: guided(da.OptimalProposal)),
    ("proposal must return", lambda: guided(lambda x: x)),
    ("needs the argument 'z'", lambda: guided(lambda x, z: x)),
    ("needs the argument 'mean'", lambda: guided(lambda mean, std: student(mean, std))),
    ("expected (4, 1)", lambda: guided(lambda x: distributions.Normal(x[:3], 1.0))),
    ("no process noise", lambda: guided(student, process_noise=None)),
    ("singular", lambda: guided(student, process_noise=da.Gaussian(var=0))),
    ("Gaussian and additive", lambda: guided(da.OptimalProposal(), process_noise=student(0, 0))),
    ("no process noise", lambda: filtered(da.ParticleSmoother(4), process_noise=None)),
    (
        "it has none",
        lambda: filtered(da.FixedLagParticleSmoother(4, 1, resampling.OptimalTransport())),
    ),
    (
        "Use StopGradient",
        lambda: da.FixedLagParticleSmoother(4, 1, resampling.MarginalStopGradient()),
    ),
    ("bandwidth must be in (0, 1]", lambda: da.GaussianMixtureFilter(4, bandwidth=2)),
    ("transport must be", lambda: da.ETPF(4, transport=0.1)),
    (
        "comes from ParticleFilter",
        lambda: da.forecast(da.EnKF(4), local_level(), filtered().state, 1),
    ),
    (
        "expected (*batch, 5, 1)",
        lambda: da.forecast(da.ParticleFilter(5), local_level(), filtered().state, 1),
    ),
]


@pytest.mark.parametrize(("message", "mistake"), MISTAKES, ids=[m for m, _ in MISTAKES])
def test_a_mistake_is_named(message, mistake):
    with pytest.raises(ValueError) as caught:  # noqa: PT011
        mistake()
    assert message in str(caught.value)
