"""Each kind of noise has the density, the draws and the gradients that its formula gives."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import torchda as da
from tests.helpers import NAN, close, local_level, tensor
from torchda.core.calling import finite_backward
from torchda.core.problem import Problem
from torchda.core.timeline import Timeline


class Logistic(dist.Distribution):
    """As users write them: with no `expand`, support or constraints."""

    has_rsample = True

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape, validate_args=False)

    def rsample(self, sample_shape=()):
        shape = self._extended_shape(sample_shape)
        return self.loc + torch.rand(shape, dtype=self.loc.dtype, device=self.loc.device).logit()

    def log_prob(self, value):
        return self.loc - value - 2 * torch.nn.functional.softplus(self.loc - value)


class Blend:
    """A quarter of one SciPy distribution and three quarters of another."""

    def __init__(self, first, second):
        self.first, self.second = first, second

    def logpdf(self, y):
        with np.errstate(divide="ignore"):
            return np.log(self.first.pdf(y) / 4 + 3 * self.second.pdf(y) / 4)

    def cdf(self, y):
        return self.first.cdf(y) / 4 + 3 * self.second.cdf(y) / 4


def blend(components):
    weights = dist.Categorical(torch.tensor([0.25, 0.75], device="cpu"))
    return dist.MixtureSameFamily(weights, components)


def pair(a, b):
    return torch.stack([a, b], -1)


def shifted(base, by):
    return dist.TransformedDistribution(base, dist.AffineTransform(by, 2.0))


def shifted_lognormal(x):
    steps = dist.ComposeTransform([dist.ExpTransform(), dist.AffineTransform(x, 1.0).inv])
    return dist.TransformedDistribution(dist.Normal(0 * x.log(), 1.0), steps)


# The distribution of y at a positive state x, as the model gives it and as SciPy does.
FAMILIES = {
    "student": (lambda x: dist.StudentT(3.0, x, x), lambda x: stats.t(3, x, x)),
    "laplace": (lambda x: dist.Laplace(x, x), lambda x: stats.laplace(x, x)),
    "cauchy": (lambda x: dist.Cauchy(x, x), lambda x: stats.cauchy(x, x)),
    "uniform": (lambda x: dist.Uniform(x - 1, 2 * x), lambda x: stats.uniform(x - 1, x + 1)),
    "lognormal": (lambda x: dist.LogNormal(x.log(), 0.5), lambda x: stats.lognorm(0.5, 0, x)),
    "gamma": (lambda x: dist.Gamma(1 + x, 2.0), lambda x: stats.gamma(1 + x, 0, 0.5)),
    "weibull": (lambda x: dist.Weibull(x, 2.0), lambda x: stats.weibull_min(2, 0, x)),
    "poisson": (lambda x: dist.Poisson(x), stats.poisson),
    "binomial": (lambda x: dist.Binomial(3, x / (1 + x)), lambda x: stats.binom(3, x / (1 + x))),
    "negative": (
        lambda x: dist.NegativeBinomial(2.5, x / (1 + x)),
        lambda x: stats.nbinom(2.5, 1 / (1 + x)),
    ),
    "bernoulli": (lambda x: dist.Bernoulli(logits=x.log()), lambda x: stats.bernoulli(x / (1 + x))),
    "categorical": (
        lambda x: dist.Categorical(pair(torch.ones_like(x), x)),
        lambda x: stats.bernoulli(x / (1 + x)),
    ),
    "normals": (
        lambda x: blend(dist.Normal(pair(x, -x), pair(x, x))),
        lambda x: Blend(stats.norm(x, x), stats.norm(-x, x)),
    ),
    "uniforms": (
        lambda x: blend(dist.Uniform(pair(-x, x), pair(x, 2 * x))),
        lambda x: Blend(stats.uniform(-x, 2 * x), stats.uniform(x, x)),
    ),
    "shifted": (lambda x: shifted(dist.Exponential(x), x), lambda x: stats.expon(x, 2 / x)),
    "composed": (shifted_lognormal, lambda x: stats.lognorm(1, -x)),
    "independent": (
        lambda x: dist.Independent(dist.Laplace(x, x), 1),
        lambda x: stats.laplace(x, x),
    ),
    "normal": (lambda x: dist.Normal(x, x), lambda x: stats.norm(x, x)),
    "gaussian": (lambda x: da.Gaussian(x, var=x), lambda x: stats.norm(x, x**0.5)),
    "custom": (lambda x: Logistic(x.log()), lambda x: stats.logistic(np.log(x))),
}
each_family = pytest.mark.parametrize("name", FAMILIES)


def law_at(rows, model, noise=None):
    """The law of y at each of the rows, (*batch, N, X)."""
    like, dim = rows.new_empty(0), rows.shape[-1]
    prior = da.Gaussian(torch.ones(dim, device="cpu"), std=1.0)
    system = local_level(observation=model, obs_noise=noise, prior=prior)
    timeline = Timeline(1, None, None, None, system.dynamics, like)
    return Problem(system, timeline, like, dim).likelihood.law(rows, timeline.context(0))


def log_density(oracle, y):
    return oracle.logpmf(y) if hasattr(oracle, "logpmf") else oracle.logpdf(y)


def states(*shape, seed=0):
    return tensor(np.random.default_rng(seed).uniform(0.3, 2.5, shape))


def seeded():
    return torch.Generator().manual_seed(0)


@each_family
def test_densities_are_those_of_scipy_inside_the_support_and_outside(name):
    model, oracle = FAMILIES[name]
    x = states(2, 2, 2)  # batch = N = D
    y = tensor([[[1, 1], [0, 1], [3, 2]], [[1, 0], [-2, 1], [1, 2.5]]])
    law = law_at(x, model)
    expected = log_density(oracle(x[:, None].numpy()), y[:, :, None].numpy()).sum(-1)
    close(law.pairwise(y), expected, 1e-6)
    close(law.log_density(y[:, :2]), expected.diagonal(0, 1, 2), 1e-6)
    close(law.log_density(y[:, 2:]), expected[:, 2], 1e-6)


@each_family
def test_draws_follow_the_distribution_and_are_independent(name):
    model, oracle = FAMILIES[name]
    x = states(2, 1, 2)
    before = torch.get_rng_state()
    with torch.device("meta"):  # nothing may be created on the default device
        draws = law_at(x.expand(2, 2000, 2), model).draw(seeded()).values.numpy()
    assert torch.equal(before, torch.get_rng_state())
    for level in (0, 1, 2):
        close((draws <= level).mean(1), oracle(x[:, 0].numpy()).cdf(level), 0.035)
    close(stats.spearmanr(draws.swapaxes(0, 1).reshape(-1, 4)).statistic, np.eye(4), 0.1)


@each_family
def test_a_gap_deletes_its_component_even_if_the_parameters_are_invalid_there(name):
    model, y = FAMILIES[name][0], tensor([[1, 0]])
    x = tensor([[0.4, -3], [0.8, 1], [2.2, 2]]).requires_grad_()
    with finite_backward():
        masked = law_at(x, model).log_density(y, torch.tensor([True, False])).logsumexp(-1)
    deleted = law_at(x[:, :1], model).log_density(y[:, :1]).logsumexp(-1)
    close(masked, deleted)
    close(*(torch.autograd.grad(total, x)[0] for total in (masked, deleted)))


@each_family
def test_the_gradient_is_exact_where_some_members_cannot_explain_the_value(name):
    def total(x):
        return law_at(x, FAMILIES[name][0]).pairwise(tensor([[1]])).logsumexp(-1)

    assert torch.autograd.gradcheck(total, tensor([[0.4], [0.8], [2.2]]).requires_grad_())


@each_family
def test_an_overflow_or_an_invalid_parameter_is_nan_in_its_own_row(name):
    law = law_at(tensor([[1.0], [NAN], [np.inf], [-3.0]]), FAMILIES[name][0])
    assert law.draw(seeded()).values.isnan().flatten().tolist() == [False, True, True, True]
    assert law.log_density(tensor([[1]])).isnan().tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (dist.Poisson, 0),
        (dist.Poisson, 2),
        (lambda rate: blend(dist.Poisson(pair(rate, 2 * rate))), 2),
        (lambda rate: dist.Normal(rate, rate), 2),
        (lambda rate: da.Gaussian(rate, var=rate), 2),
        (lambda rate: da.Gaussian(rate, factor=rate[..., None]), 2),
    ],
)
def test_a_member_with_a_rate_of_zero_leaves_the_gradient_exact(model, count):
    def total(share):
        law = law_at(tensor([[0], [1], [3]]), lambda x: model(share * x))
        return law.log_density(tensor([[count]])).logsumexp(-1)

    assert torch.autograd.gradcheck(total, tensor(0.7).requires_grad_())


def test_a_count_that_overflows_is_nan_and_not_negative():
    assert not law_at(tensor([[1e30]]), lambda x: dist.Poisson(x)).draw(seeded()).values < 0


def covariance(x):
    return torch.diag_embed(x) + 0.5 * x.unsqueeze(-1) * x.unsqueeze(-2)


@pytest.mark.parametrize(
    "noise",
    [
        lambda x: da.Gaussian(cov=covariance(x)),
        lambda x: dist.MultivariateNormal(0 * x, covariance(x)),
        lambda x: dist.LowRankMultivariateNormal(0 * x, 0.5**0.5 * x.unsqueeze(-1), x),
    ],
)
def test_a_covariance_that_depends_on_the_state(noise):
    x, y = states(3, 3, 3), states(3, 2, 3, seed=1)
    law, cov = law_at(x, torch.sin, noise), covariance(x).numpy()
    present = torch.tensor([[True, False, True], [True, True, True], [False, True, False]])
    pairs, masked = law.pairwise(y), law.log_density(y[:, :1], present)
    for b, n in np.ndindex(3, 3):
        mean, kept = x[b, n].sin().numpy(), present[b].numpy()
        close(pairs[b, :, n], stats.multivariate_normal(mean, cov[b, n]).logpdf(y[b]))
        marginal = stats.multivariate_normal(mean[kept], cov[b, n][kept][:, kept])
        close(masked[b, n], marginal.logpdf(y[b, 0, kept]))
    close(law.pooled().cov, cov.mean(1))
    draws = law_at(x[0, :1].expand(4000, 3), torch.sin, noise).draw(seeded()).values
    close(draws.T.cov(), cov[0, 0], 0.1)


def test_a_singular_covariance_has_draws_but_no_density_and_an_indefinite_one_has_neither():
    def noise(x):
        return da.Gaussian(cov=x[..., :1, None] * (1 - torch.eye(2)) + torch.eye(2))

    law = law_at(tensor([[0.5, 0], [1, 0], [1.5, 0]]), torch.zeros_like, noise)
    draws = law.draw(seeded()).values
    close(draws[1, 0], draws[1, 1])
    assert draws.isnan().all(-1).tolist() == [False, False, True]
    assert law.log_density(tensor([[1, 1]])).isnan().tolist() == [False, True, True]


def test_a_multinomial_is_observed_whole_or_not_at_all():
    x, y = states(2, 2, 3), tensor([[[1, 0, 3]], [[0, 0, 0]]])
    law = law_at(x, lambda x: dist.Multinomial(4, x))
    expected = stats.multinomial(4, (x / x.sum(-1, keepdim=True))[0].numpy()).logpmf([1, 0, 3])
    present = torch.tensor([[True], [False]]).expand(2, 3)
    close(law.log_density(y, present), np.stack([expected, np.zeros(2)]))
    close(law.pairwise(y)[0, 0], expected)
    close(law.draw(seeded()).values.sum(-1), 4)
    with pytest.raises(ValueError, match="Make the whole row NaN"):
        law.log_density(y, torch.eye(2, 3).bool())


@given(*[st.integers(1, 3)] * 4, st.sampled_from(["laplace", "normal", "custom"]), st.booleans())
def test_a_grid_of_additive_noise_keeps_its_axes_apart(grid, batch, members, dim, name, single):
    model, oracle = FAMILIES[name]
    values, x = states(grid, 1, 1, seed=1), states(grid, batch, members, dim)
    dtype = torch.float32 if single else torch.float64
    law = law_at(x.to(torch.float64 if name == "custom" else dtype), torch.sin, model(values))
    draws = law.draw(seeded()).values
    assert (draws.shape, draws.dtype) == (x.shape, law.center.dtype)
    noise = (draws - x.sin()).numpy()
    assert len(np.unique(noise.round(6))) == noise.size
    expected = oracle(values[..., None].numpy()).logpdf(noise).sum(-1)
    close(law.log_density(draws), expected, 1e-4)
    close(law.pairwise(draws).diagonal(0, -2, -1), expected, 1e-4)


def test_whole_jumps_from_any_state_are_possible():
    system = local_level(process_noise=dist.Poisson(3.0))
    x = states(200, 1)
    timeline = Timeline(2, None, None, None, system.dynamics, x)
    law = Problem(system, timeline, x, 1).transition.law(x, timeline.context(1))
    moved = law.draw(seeded()).values
    close(law.log_density(moved), stats.poisson(3).logpmf((moved - x).round()[:, 0]))
