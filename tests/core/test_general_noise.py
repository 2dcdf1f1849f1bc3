"""Whole runs with noise that is not Gaussian, not additive, or not the same at every state."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchda as da
from tests.helpers import NAN, close, local_level, ring, same, tensor

pytestmark = pytest.mark.filterwarnings("ignore::torchda.CollapseWarning")

Y = tensor([[1], [NAN], [3], [2]])
GRID = np.linspace(-8, 8, 641)


def damped(x):
    return 0.7 * x


def forward_algorithm(prior, transition, likelihood, values, y=Y):
    """The log-likelihood and the means of a chain with `transition[from, to]`."""
    belief, total, means = prior, 0, []
    for row, seen in enumerate(y[:, 0].tolist()):
        belief = belief @ transition if row else belief
        belief = belief if np.isnan(seen) else belief * likelihood(seen)
        total, belief = total + belief.sum().log(), belief / belief.sum()
        means.append(belief @ values)
    return total, torch.stack(means)


def quadrature(prior, transition, likelihood):
    step = GRID[1] - GRID[0]
    moves = tensor(transition(GRID[:, None]).pdf(GRID) * step)
    return forward_algorithm(
        tensor(prior(GRID) * step), moves, lambda y: tensor(likelihood(y, GRID)), tensor(GRID)
    )


# Changes to the local level model, and the densities that they mean.
MODELS = {
    "heavy tails": (
        {"prior": dist.Laplace(0.0, 1.0), "process_noise": dist.StudentT(4.0, 0.2, 0.5)}
        | {"obs_noise": dist.Cauchy(0.0, 0.5)},
        (
            stats.laplace.pdf,
            lambda x: stats.t(4, 0.7 * x + 0.2, 0.5),
            lambda y, x: stats.cauchy.pdf(y, x, 0.5),
        ),
    ),
    "counts": (
        {"observation": lambda x: dist.Poisson(x.exp()), "obs_noise": None}
        | {"process_noise": lambda x: da.Gaussian(var=0.2 + x.sigmoid())},
        (
            stats.norm.pdf,
            lambda x: stats.norm(0.7 * x, np.sqrt(0.2 + stats.logistic.cdf(x))),
            lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        ),
    ),
    "driven": (
        {"dynamics": lambda x, noise: 0.7 * x + (1 + x.sigmoid()) * noise}
        | {"prior": da.Mixture([1, 3], [da.Gaussian(-1.0, std=0.5), da.Gaussian(2.0, std=1.0)])}
        | {"obs_noise": lambda x: dist.Laplace(0.0, 0.5 + x.abs())},
        (
            lambda x: stats.norm.pdf(x, -1, 0.5) / 4 + 3 * stats.norm.pdf(x, 2) / 4,
            lambda x: stats.norm(0.7 * x, 1 + stats.logistic.cdf(x)),
            lambda y, x: stats.laplace.pdf(y, x, 0.5 + abs(x)),
        ),
    ),
}


def model(name):
    return local_level(**{"dynamics": damped} | MODELS[name][0])


@pytest.mark.parametrize("name", MODELS)
def test_the_particle_filter_agrees_with_quadrature(name):
    total, means = quadrature(*MODELS[name][1])
    with torch.inference_mode(), torch.device("meta"):
        result = da.assimilate(da.ParticleFilter(40000), model(name), Y, seed=0)
    close(result.log_likelihood - total, 0, 0.04)
    close(result.mean[:, 0], means, 0.03)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_seed_fixes_a_run_whole_or_in_chunks(name, dtype):
    method, system, before = da.ParticleFilter(20), model(name), torch.get_rng_state()
    y = da.simulate(system, 4, (2,), seed=0)[1]
    assert torch.equal(y, da.simulate(system, 4, (2,), seed=0)[1])
    y = y.to(dtype)
    whole = da.assimilate(method, system, y, seed=0)
    first = da.assimilate(method, system, y[:, :2], seed=0)
    rest = da.assimilate(method, system, y[:, 2:], state=first.state)
    assert rest.mean.dtype == dtype
    assert torch.equal(rest.mean, whole.mean[:, 2:])
    assert torch.equal(before, torch.get_rng_state())


def chain(start, moves, rates):
    return da.StateSpaceModel(
        lambda x: dist.Categorical(logits=moves[x.long()]),
        lambda x: dist.Poisson(rates[x.long()]),
        dist.Categorical(logits=start),
    )


def test_the_score_of_a_discrete_chain_is_that_of_the_forward_algorithm():
    given = tensor([0, 0.5]), tensor([[1, 0], [0, 0.5]]), tensor([0.5, 3])
    start, moves, rates = (x.requires_grad_() for x in given)
    exact, means = forward_algorithm(
        start.softmax(-1),
        moves.softmax(-1),
        lambda y: (y * rates.log() - rates - tensor(y + 1).lgamma()).exp(),
        tensor([0, 1]),
    )
    method = da.ParticleFilter(20000, da.resampling.StopGradient(), threshold=1)
    result = da.assimilate(method, chain(*given), Y, seed=0)
    close(result.mean[:, 0], means, 0.02)
    slopes = (torch.autograd.grad(total, given) for total in (result.log_likelihood, exact))
    for found, expected in zip(*slopes, strict=True):
        close(found, expected, 0.02)


def test_gradients_pass_through_the_draws_and_survive_optimiser_steps():
    def total(scale):
        system = local_level(
            prior=dist.Laplace(0.0, scale),
            process_noise=lambda x: dist.Uniform(-scale, scale + x.sigmoid()),
            obs_noise=dist.StudentT(3.0, 0.0, scale),
        )
        return lambda: da.assimilate(da.ParticleFilter(8, threshold=0), system, Y, seed=0)

    scale = torch.nn.Parameter(tensor(0.8))
    run = total(scale)
    for _ in range(2):
        (slope,) = torch.autograd.grad(run().log_likelihood, scale)
        up, down = (total(scale.detach() + h)().log_likelihood for h in (1e-6, -1e-6))
        close(slope, (up - down) / 2e-6, 1e-6)
        with torch.no_grad():
            scale += 0.3


TAPER = da.GaspariCohn(2.0)
ENSEMBLES = [da.EnKF(6), da.ETKF(6), da.LETKF(6, localization=TAPER), da.EnKS(6, 1)]
ENSEMBLES += [da.IEnKS(6, 1, 2)]
KALMAN = [da.KalmanFilter(), da.OptimalInterpolation()]


def named(method):
    return type(method).__name__


def gappy():
    y = tensor(np.random.default_rng(0).integers(1, 4, (2, 3, 4)))
    y[0, 1, 2] = y[1, 2] = NAN
    return y


def mean_and_slope(method, system, parameter):
    mean = da.assimilate(method, system, gappy(), seed=0).mean
    return mean, torch.autograd.grad(mean.square().sum(), parameter)[0]


@pytest.mark.parametrize("method", KALMAN + ENSEMBLES, ids=named)
def test_additive_noise_counts_as_the_gaussian_with_its_moments(method):
    rate = tensor(2.0).requires_grad_()
    linear = {"dynamics": damped} if method in KALMAN else {}
    general = ring(obs_noise=dist.Gamma(3.0, rate), process_noise=dist.Uniform(0.0, 3.0), **linear)
    gaussian = ring(
        obs_noise=da.Gaussian(3 / rate, var=3 / rate**2),
        process_noise=da.Gaussian(1.5, var=0.75),
        **linear,
    )
    runs = (mean_and_slope(method, system, rate) for system in (general, gaussian))
    for found, expected in zip(*runs, strict=True):
        close(found, expected)


@pytest.mark.parametrize("method", ENSEMBLES, ids=named)
def test_noise_that_only_claims_to_depend_on_the_state_changes_nothing(method):
    scale = tensor(0.8).requires_grad_()
    systems = [
        ring(obs_noise=da.Gaussian(0.5, std=2**0.5 * scale)),
        ring(obs_noise=lambda x: dist.Laplace(0.5, scale + 0 * x[..., :1])),
    ]
    runs = (mean_and_slope(method, system, scale) for system in systems)
    for found, expected in zip(*runs, strict=True):
        close(found, expected)


def test_an_ensemble_filter_makes_the_best_linear_estimate_from_counts():
    members = tensor([[1], [2], [6]])  # mean 3 and variance 7, so var y = 7 + 3
    system = da.StateSpaceModel(same, lambda x: dist.Poisson(x), da.Ensemble(members))
    result = da.assimilate(da.ETKF(3), system, tensor([[5]]))
    close(result.mean, [[3 + 0.7 * 2]])
    close(result.var, [[7 * 0.3]])


def correlated(variances):
    return da.Gaussian(variances, cov=variances.diag_embed())


@pytest.mark.parametrize("method", [da.ParticleFilter(6), da.ETKF(6), da.IEnKS(6, 1, 2)], ids=named)
@pytest.mark.parametrize("family", [dist.Poisson, correlated])
@pytest.mark.parametrize("unseen", [0.0, -1.0])
def test_a_gap_deletes_a_component_whose_variance_is_zero_or_negative(method, family, unseen):
    share = tensor(0.9).requires_grad_()

    def run(gains, y):
        system = local_level(
            prior=da.Gaussian([0.0], std=1.0),
            observation=lambda x: family(share * tensor(gains) * x.exp()),
            obs_noise=None,
        )
        mean = da.assimilate(method, system, y, seed=0).mean
        return mean, torch.autograd.grad(mean.sum(), share)[0]

    for found, expected in zip(run([1, unseen], Y * tensor([1, NAN])), run([1], Y), strict=True):
        close(found, expected)


@pytest.mark.parametrize("method", [da.EnKF(3), da.ETKF(3), da.IEnKS(3, 1, 2)], ids=named)
@pytest.mark.parametrize("family", [dist.Poisson, correlated])
def test_pooled_noise_that_vanishes_or_is_invalid_stops_no_other_experiment(method, family):
    gains = tensor([[1], [0], [-1]]).requires_grad_()
    prior = da.Ensemble(tensor([[1], [2], [6]]))
    system = da.StateSpaceModel(same, lambda x: family(gains * x.abs()), prior)
    with pytest.warns(da.DivergenceWarning, match=r"1 of 3 .* \[2\] at cycle 0"):
        result = da.assimilate(method, system, tensor([[0]]), seed=0)
    close(result.mean[1], [[3]])
    assert torch.autograd.grad(result.mean[:2].sum(), gains)[0].isfinite().all()


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda x, noise: x * (1 + noise), "process_noise": dist.Laplace(0.0, 0.5)},
        {"process_noise": lambda x: da.Gaussian(var=x**2 / 2)},
        {"dynamics": lambda x: dist.Laplace(x, x.abs() / 2), "process_noise": None},
    ],
)
def test_an_ensemble_is_drawn_from_any_transition(changes):
    system = local_level(prior=da.Gaussian(2.0, var=1.0), **changes)
    result = da.assimilate(da.ETKF(20000), system, tensor([[NAN], [NAN]]), seed=0)
    close(result.var[1], [1 + 5 / 2], 0.04)
    for method in (da.KalmanFilter(), da.IEnKS(5, 1, 2)):
        with pytest.raises(ValueError, match="added to all states alike"):
            da.assimilate(method, system, Y)


def test_the_kalman_filter_starts_from_the_moments_of_any_prior():
    parts = [da.Gaussian([0.0, 0.0], std=1.0), da.Gaussian([4.0, 0.0], factor=[[1.0, 1.0]])]
    priors = [
        (da.Mixture([3, 1], parts), [1, 0], [[4, 0.25], [0.25, 1]]),
        (dist.Gamma(torch.tensor([1, 4]), 2), [0.5, 2], [[0.25, 0], [0, 1]]),
    ]
    for prior, mean, cov in priors:
        system, y = local_level(prior=prior), tensor([[NAN, NAN]])
        result = da.assimilate(da.KalmanFilter(), system, y, record=["cov"])
        close(result.mean[0], mean)
        close(result.cov[0], cov)
        truth = da.simulate(system, 1, 20000, seed=0)[0][:, 0]
        close(truth.T.cov(), cov, 0.04)


@pytest.mark.parametrize("method", [da.ParticleFilter(30), da.EnKF(30)], ids=named)
@pytest.mark.parametrize("bad", [-1.0, 1e300])
def test_one_failed_experiment_spares_the_others_and_their_gradient(method, bad):
    share, growth = tensor(0.9).requires_grad_(), tensor([[1], [bad], [1]])
    system = da.StateSpaceModel(
        lambda x: dist.Poisson(growth * (1 + x.abs())),
        lambda x: dist.NegativeBinomial(share * (1 + x.abs()), 0.5),
        dist.Poisson(2.0),
    )
    with pytest.warns(da.DivergenceWarning, match=r"experiment \[1\] at cycle 1"):
        result = da.assimilate(method, system, Y, seed=0)
    assert result.diverged.tolist() == [-1, 1, -1]
    assert torch.autograd.grad(result.mean[::2].sum(), share)[0].isfinite()
    with pytest.warns(da.DivergenceWarning, match=r"1 of 3"):
        assert da.simulate(system.double(), 3, seed=0)[1][::2].isfinite().all()


@pytest.mark.parametrize(
    "changes",
    [
        lambda s: {"obs_noise": dist.Uniform(-3 * s, 3 * s)},
        lambda s: {"observation": lambda x: dist.Poisson(s * x.relu()), "obs_noise": None},
    ],
)
def test_an_impossible_observation_fails_its_own_experiment(changes):
    scale, y = tensor(1.0).requires_grad_(), torch.stack([Y, Y - 50 * (Y == 3)])
    with pytest.warns(da.DivergenceWarning, match="impossible"):
        result = da.assimilate(da.ParticleFilter(50), local_level(**changes(scale)), y, seed=0)
    assert result.diverged.tolist() == [-1, 2]
    assert result.log_likelihood[1] == -np.inf
    assert torch.autograd.grad(result.log_likelihood[0], scale)[0].isfinite()


@pytest.mark.parametrize(
    ("changes", "shape"),
    [
        ({"prior": dist.Laplace(0.0, 1.0)}, (1, 1)),
        ({"prior": dist.Laplace(torch.zeros(3), 1.0)}, (1, 3)),
        ({"process_noise": dist.Laplace(torch.zeros(3), 1.0)}, (1, 3)),
        ({"obs_noise": dist.Laplace(torch.zeros(3), 1.0)}, (1, 3)),
        ({"process_noise": dist.Laplace(torch.zeros(3, 1), 1.0)}, (3, 1, 1)),
        ({"dynamics": lambda x, noise: x, "process_noise": da.Gaussian(std=[1, 1, 1])}, (1, 1)),
    ],
)
def test_the_size_of_the_state_is_inferred(changes, shape):
    assert da.simulate(local_level(**changes), 1)[0].shape == shape


@pytest.mark.parametrize(("shape", "size"), [((), 2), ((1,), 1), ((3,), 3), ((4, 1), 2)])
def test_noise_inside_the_dynamics_has_its_own_size_or_else_that_of_the_state(shape, size):
    def dynamics(x, noise):
        assert noise.shape[-1] == size
        return x + noise.sum(-1, keepdim=True)

    prior = da.Gaussian([0, 0], std=1)
    for noise in (da.Gaussian(std=torch.ones(shape)), dist.Laplace(0.0, torch.ones(shape))):
        da.simulate(local_level(dynamics=dynamics, prior=prior, process_noise=noise), 2)


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda noise: noise},
        {"dynamics": lambda t, noise, u=None: noise},
        {"dynamics": lambda x, noise=0.0: x + noise},
        {"dynamics": lambda x, **noise: x},
        {"observation": lambda noise, gain=1: gain * noise},
        {"obs_noise": lambda x=1.0: da.Gaussian(var=x)},
        {"obs_noise": lambda *x: da.Gaussian(var=1.0)},
    ],
)
def test_other_uses_of_the_names_x_and_noise_are_the_models_own(changes):
    found, expected = (
        da.assimilate(da.KalmanFilter(), system, Y).mean
        for system in (local_level(**changes), local_level())
    )
    assert torch.equal(found, expected)


def test_pooled_noise_has_a_gradient_where_the_model_is_undefined_at_a_gap():
    def gradient(rates, y):
        a = tensor(0.5).requires_grad_()
        model = da.StateSpaceModel(
            lambda x: x,
            lambda x: torch.distributions.Poisson(torch.cat(rates(a * x), -1)),
            da.Ensemble(tensor([[0], [1], [2]])),
        )
        return torch.autograd.grad(da.assimilate(da.ETKF(3), model, tensor(y)).mean.sum(), a)[0]

    masked = gradient(lambda z: [z.exp(), (z - 100).sqrt()], [[1, float("nan")]])
    close(masked, gradient(lambda z: [z.exp()], [[1]]))


def test_optimal_interpolation_with_a_background_ignores_the_prior():
    model = local_level(prior=torch.distributions.Cauchy(0.0, 1.0))
    method = da.OptimalInterpolation(da.Gaussian(-1.0, var=1.0))
    close(da.assimilate(method, model, tensor([[1]])).mean, 0)
