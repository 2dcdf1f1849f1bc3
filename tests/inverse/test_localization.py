"""Localization in inverse problems: its formula, its default threshold, and that it helps."""

import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import NAN, close, tensor
from tests.inverse.catalogue import MEMBERS, METHODS, NOISES, ROOT, WEIGHTS, Y, model
from torchda.inverse import localization


@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_each_parameter_has_its_own_analysis_with_the_tapered_precision(noise):
    r, outputs = (ROOT.T @ ROOT).numpy(), model(MEMBERS).numpy()
    precision = np.linalg.inv(r if noise == "full" else np.diag(r.diagonal()))
    weights = (WEIGHTS + 0.1).numpy()
    result = da.invert(da.ES(weights, stochastic=False), model, MEMBERS, Y, NOISES[noise](ROOT))
    s = (outputs - outputs.mean(0)) / 5**0.5
    for x, root, mean, var in zip(
        MEMBERS.T.numpy(), weights.T**0.5, result.mean, result.var, strict=True
    ):
        tapered, z = root[:, None] * precision * root, (x - x.mean()) / 5**0.5
        solved = np.linalg.solve(np.eye(6) + s @ tapered @ s.T, z)
        close(mean, x.mean() + solved @ s @ tapered @ (Y.numpy() - outputs.mean(0)))
        close(var, solved @ z)


@pytest.mark.parametrize("width", [1.2, tensor([1, 2, 3, 1, 2, 3, 1])])
def test_a_taper_equals_its_weights_in_chunks_too(width, monkeypatch):
    monkeypatch.setattr(localization, "CHUNK", 12)
    entry, taper = METHODS["esmda"], da.GaspariCohn(width)
    weights = taper((tensor([[0], [1], [2], [4]]) - torch.arange(7)).abs())
    close(*(entry.run(method=da.ESMDA(2, given)).ensemble for given in (taper, weights)))


@pytest.mark.parametrize(
    ("size", "count", "rate"), [(5, 10, 0.0027), (50, 10, 0.0027), (20, 2000, 5e-4)]
)
def test_the_default_threshold_has_its_stated_false_alarm_rate(size, count, rate):
    rng = np.random.default_rng(0)
    draws = (rng.normal(size=(size, columns)) for columns in (1000, 1000))
    a, b = ((x - x.mean(0)) / x.std(0) for x in draws)
    weights = da.CorrelationThreshold()(tensor(a.T @ b / size), tensor([[size]]), tensor([[count]]))
    assert weights.mean() == pytest.approx(rate, rel=0.15)


@pytest.mark.filterwarnings("ignore::torchda.FailureWarning")
def test_the_threshold_counts_only_survivors_and_observed_components():
    seen = []

    def spy(correlation, members, observations):
        seen[:] = correlation, members, observations
        return torch.ones_like(correlation)

    outputs = model(MEMBERS).index_fill(0, torch.tensor(5), NAN)
    da.Inversion(da.ES(spy), MEMBERS, [1, 1, 1, NAN], da.Gaussian(var=1.0)).tell(outputs)
    close(seen[0][:3], np.corrcoef(outputs[:5, :3].T, MEMBERS[:5].T)[:3, 3:])
    assert (seen[1].item(), seen[2].item()) == (5, 3)


def test_no_correlation_exceeds_a_threshold_of_one():
    method = da.ES(da.CorrelationThreshold(1.0))
    result = da.invert(method, lambda x: 3 * x, MEMBERS, [9] * 7, da.Gaussian(var=1.0))
    assert torch.equal(result.ensemble, MEMBERS)


def test_the_learned_taper_is_one_half_at_its_level():
    weights = da.learned.CorrelationTaper(2, 3)(tensor([[0, -0.2, 0.4]]), tensor([[101]]))
    close(weights, [[0, 1 / 2, 8 / 9]], 1e-6)


@pytest.mark.parametrize("kind", [da.ESMDA, da.EnRML])
def test_localization_helps_when_most_parameters_are_irrelevant(kind):
    rng, dim, count = np.random.default_rng(0), 150, 5
    members, y = tensor(rng.normal(size=(40, dim))), tensor(2 * rng.normal(size=count))
    exact = torch.cat([y / 1.25, torch.zeros(dim - count)])
    geometry = da.geometry.Euclidean(range(dim), range(count))

    def error(taper):
        problem = da.models.Select(range(count)), members, y, da.Gaussian(std=0.5)
        result = da.invert(kind(4, taper), *problem, geometry=geometry, seed=0)
        return da.rmse(result.mean, exact)

    plain = error(None)
    for taper in (
        da.CorrelationThreshold(),
        da.learned.CorrelationTaper(3, 8),
        da.GaspariCohn(1.0),
    ):
        assert error(taper) < 0.6 * plain


@pytest.mark.parametrize("taper", [da.GaspariCohn(3.0), da.CorrelationThreshold()])
def test_localized_enrml_fits_a_linear_model_as_the_smoother_does(taper):
    # Its steps leave the members' span, where a regression on them alone sees no slope.
    rng, seen = np.random.default_rng(0), range(0, 60, 2)
    root = np.linalg.cholesky(np.exp(-abs(np.subtract.outer(range(60), range(60))) / 5))
    truth, *members = rng.normal(size=(21, 60)) @ root.T
    problem = da.models.Select(seen), np.array(members), truth[seen], da.Gaussian(std=0.1)
    options = {"geometry": da.geometry.Euclidean(range(60), seen), "seed": 0}
    found, expected = (
        da.invert(m, *problem, **options) for m in (da.EnRML(10, taper), da.ES(taper))
    )
    close(found.ensemble, expected.ensemble, 0.05)


def test_weights_of_one_leave_enrml_as_it_is():
    entry = METHODS["enrml-subspace"]
    method = da.EnRML(2, torch.ones(4, 7), step_length=0.8)
    close(entry.run(method=method).ensemble, entry.run().ensemble)
