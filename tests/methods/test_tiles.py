"""The LETKF by tiles gives what it gives with all weights at once."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from torch.utils._python_dispatch import TorchDispatchMode

import torchda as da
from tests import oracles
from tests.helpers import close, random_cov, ring, tensor
from torchda.analysis import support, tiles
from torchda.core import tiling

X, Y, N = 150, 40, 6


def problem(kind, batch=()):
    """Scattered places, of which many have no observation in reach."""
    rng = np.random.default_rng(0)
    places, seen = rng.uniform(0, 20, (X, 3)), rng.choice(X // 2, Y)
    geometries = {
        "plane": lambda p: da.geometry.Euclidean(p[:, :2], p[seen, :2]),
        "ring": lambda p: da.geometry.Euclidean(5 * p[:, 0], 5 * p[seen, 0], period=100),
        "channel": lambda p: da.geometry.Euclidean(p, p[seen], period=[20, None, 20]),
        "pairs": lambda p: da.geometry.Euclidean(p[np.arange(X) // 2, :2], p[seen // 2, :2]),
        "pole": lambda p: da.geometry.Sphere(
            cap := np.c_[90 - p[:, 0] / 200, 18 * p[:, 1] - 180], cap[seen]
        ),
    }
    members, y = tensor(rng.normal(size=(N, X))), tensor(rng.normal(size=(*batch, 2, Y)))
    y[..., 1, :][torch.from_numpy(rng.random((*batch, Y)) < 0.4)] = torch.nan
    parts = torch.sin, da.models.Select(seen), da.Ensemble(members), da.Gaussian(var=0.5)
    return da.StateSpaceModel(*parts, geometry=geometries[kind](places)), y


@pytest.mark.parametrize("kind", ["plane", "ring", "channel", "pairs", "pole"])
@pytest.mark.parametrize("taper", [da.GaspariCohn(1.5), da.GaussianTaper(0.7), da.StepTaper(2.0)])
def test_every_geometry_and_taper(both, kind, taper):
    (system, y), method = problem(kind, (2,)), da.LETKF(N, 1.1, localization=taper)
    dense, tiled = both(lambda: da.assimilate(method, system, y).state.belief.ensemble, False)
    close(tiled, dense, 1e-8)


@pytest.mark.parametrize("exact", [False, True])
def test_the_analysis_is_the_papers(both, exact):
    system, y = problem("plane")
    taper, places = da.GaspariCohn(1.5), system.geometry
    method = da.LETKF(N, 1.2, localization=taper, forecast_inflation=1.1, exact=exact)
    weights = oracles.gaspari_cohn(cdist(places.obs, places.state), 1.5)
    assert not weights.any(0).all()
    members, seen = system.prior.members.numpy(), system.observation.indices.numpy()
    expected = oracles.letkf(
        members, lambda x: x[:, seen], y[1].numpy(), 0.5 * np.eye(Y), weights, 1.2, 1.1
    )
    close(
        both(lambda: da.assimilate(method, system, y[1:]))[1].state.belief.ensemble, expected, 1e-8
    )


@pytest.mark.parametrize("kept", [False, True])
def test_learned_slots_and_grids_get_the_same_gradients(both, kept):
    system, y = problem("plane")
    torch.manual_seed(0)
    widths = da.GaspariCohn(da.learned.Positive(tensor([[1.0], [2.5]])))
    for taper in (widths, da.learned.FreeTaper(1.0, knots=4, axes=2)):
        inflation = da.learned.InflationNetwork(1.05, axes=2, hidden=4)
        method = da.LETKF(N, inflation, localization=taper).double()

        def gradients(method=method):
            result = da.assimilate(method, system, y)
            loss = (result.mean.square() + result.var).sum()
            return [loss, *torch.autograd.grad(loss, list(method.parameters()))]

        for dense, tiled in zip(*both(gradients, kept), strict=True):
            close(tiled, dense, 1e-7)


def test_relaxation_reaches_the_same_variables(both):
    (system, y), taper = problem("plane"), da.GaspariCohn(1.5)
    method = da.LETKF(N, da.inflation.RelaxToPriorSpread(0.5), localization=taper)
    close(*both(lambda: da.assimilate(method, system, y).var), 1e-8)


def test_correlated_noise_and_an_experiment_that_diverges(both):
    (system, y), method = problem("plane", (2,)), da.LETKF(N, localization=da.GaspariCohn(1.5))
    y[0, 0, 0] = 1e308
    system.dynamics = lambda x: x * x
    for noise in (system.obs_noise, da.Gaussian(cov=random_cov(np.random.default_rng(1), Y))):
        system.obs_noise = noise
        with pytest.warns(da.DivergenceWarning):
            dense, tiled = both(lambda: da.assimilate(method, system, y))
        assert tiled.diverged.tolist() == dense.diverged.tolist()
        close(tiled.mean[1], dense.mean[1], 1e-8)


def bell(distance, variable, observation):
    """Even observations bear only on even variables, and odd ones on odd."""
    return (1 - distance / 3).clamp(min=0) * ((variable + observation) % 2 == 0)


bell.support = 3.0


class Wider(da.GaspariCohn):
    def forward(self, distance):
        return super().forward(distance / 2)


def stirred(module):
    """Weights that do something: those that a network starts with leave the filter as it is."""
    with torch.no_grad():
        for weight in module.parameters():
            weight += 0.1 * torch.randn_like(weight)
    return module


def slots(*names, size=X, tolerance=None):
    torch.manual_seed(0)
    learned, wider = da.learned, Wider(da.learned.Positive(0.8))
    wider.support = 3.2
    samples = da.Climatology(torch.randn(3, size), learned.Positive(0.3))
    grid = learned.Positive(tensor([[[1.05]], [[1.3]]]))
    options = {
        "each_variable": {"localization": da.GaspariCohn(learned.Positive(1 + torch.rand(size)))},
        "function": {"localization": bell, "inflation": learned.Positive(1.1)},
        "subclass": {"localization": wider},
        "free": {"localization": stirred(learned.FreeTaper(0.7, knots=4))},
        "signed": {"localization": stirred(learned.FreeTaper(0.7, knots=4, axes=2))},
        "network": {"inflation": stirred(learned.InflationNetwork(axes=2, hidden=3, radius=1))},
        "anderson": {"inflation": da.inflation.Anderson(grid, std=0.5, local=True)},
        "running_mean": {"forecast_inflation": da.inflation.LiKalnayMiyoshi(rate=0.5, local=True)},
        "one_factor": {"inflation": da.inflation.Anderson(std=0.5)},
        "hybrid": {"hybrid": da.Hybrid(samples, 0.7)},
        "adaptive_taper": {
            "adaptive_taper": stirred(learned.TaperNetwork(axes=2, length=1.5, hidden=3)),
            "inflation": da.inflation.Anderson(std=0.5, local=True),
        },
        "correction": {
            "correction": stirred(
                learned.CorrectionNetwork(axes=2, radius=1, strides=[1, 2], hidden=3, memory=1)
            )
        },
    }
    chosen = {"localization": da.GaspariCohn(learned.Positive(1.5)), "tolerance": tolerance}
    for name in names:
        chosen |= options[name]
    return da.LETKF(N, **chosen).double()


SLOTS = [
    *("each_variable", "function", "subclass", "free", "signed", "network", "anderson"),
    *("running_mean", "one_factor", "hybrid", "adaptive_taper", "correction"),
]


def values_and_gradients(method, system, y):
    result = da.assimilate(method, system, y, record=["log_likelihood", "innovation"], screen=2.5)
    loss = (result.mean.square() + result.var).sum() + result.log_likelihood.sum()
    gradients = torch.autograd.grad(loss, list(method.parameters()))
    return [*result.state.belief, *gradients], result.state


@pytest.mark.parametrize("name", SLOTS)
def test_every_slot_gives_the_same_values_and_gradients(both, name):
    (system, y), method = problem("pairs", (2,)), slots(name)
    pairs = zip(*both(lambda: values_and_gradients(method, system, y)[0], False), strict=True)
    for dense, tiled in pairs:
        close(tiled, dense, 1e-7)


@pytest.mark.parametrize("name", ["each_variable", "hybrid"])
def test_correlated_noise_takes_each_tiles_own_block(both, name):
    (system, y), method = problem("plane", (2,)), slots(name)
    system.obs_noise = da.Gaussian(cov=random_cov(np.random.default_rng(1), Y))
    for dense, tiled in zip(*both(lambda: values_and_gradients(method, system, y)[0]), strict=True):
        close(tiled, dense, 1e-7)


def test_a_parameter_in_the_state_is_reached_by_every_observation(both):
    system = da.augment(ring(24), [da.Unknown("dynamics.forcing", std=1.0)])
    method = da.LETKF(N, 1.1, localization=da.GaspariCohn(tensor([[1.0], [2.0]])))
    y = torch.linspace(0, 4, 36, dtype=torch.float64).view(3, 12)
    dense, tiled = both(lambda: da.assimilate(method, system, y, seed=0).mean)
    assert (dense[:, -1, -1] != dense[:, 0, -1]).all()
    close(tiled, dense, 1e-8)


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        found = function(*args, **kwargs or {})
        for x in found if isinstance(found, tuple | list) else [found]:
            self.size = max(self.size, x.numel() if isinstance(x, torch.Tensor) else 0)
        return found


def large(moving=False):
    """Two levels of a grid of 30 × 30, and 1000 observations between its points."""
    rng = np.random.default_rng(0)
    level, *places = np.indices((2, 30, 30)).reshape(3, -1) * np.array([[1], [3], [3]])
    options = {"state_levels": level, "obs_levels": rng.random(1000)}
    options |= {"times": [0, 1]} if moving else {}
    seen = rng.uniform(0, 87, (*[2] * moving, 1000, 2))
    geometry = da.geometry.Euclidean(np.stack(places, 1), seen, **options)
    noises = da.Gaussian(tensor(0), std=1.0), da.Gaussian(std=2.0), da.Gaussian(std=0.1)
    return da.StateSpaceModel(torch.sin, da.models.Interpolate(geometry), *noises, geometry)


@pytest.mark.parametrize(
    ("names", "moving"),
    [
        (("each_variable", "hybrid", "running_mean"), False),
        (("function", "correction", "one_factor"), False),
        (("subclass", "adaptive_taper"), False),
        (("signed", "network"), True),
    ],
)
def test_a_large_state_forms_no_table_of_all_pairs(monkeypatch, names, moving):
    monkeypatch.setattr(tiles, "DENSE_PAIRS", 10**6)
    monkeypatch.setattr(tiles, "AT_ONCE", 2**15)
    system, method = large(moving), slots(*names, size=1800, tolerance=0.01)
    if moving:
        method.localization = da.SeparableTaper(method.localization, da.GaspariCohn(0.4))
    with Largest() as largest:
        y = da.simulate(system, 2, seed=0)[1]
        y[1, ::3] = torch.nan
        state = values_and_gradients(method, system, y)[1]
        da.forecast(method, system, state, 2)
    assert N * 1800 <= largest.size < 1000**2 / 4


def test_what_needs_every_pair_says_so_first(monkeypatch):
    (system, y), plain = problem("plane"), {"localization": da.GaspariCohn(1.5)}
    monkeypatch.setattr(tiles, "DENSE_PAIRS", 0)
    monkeypatch.setattr(support, "MANY_PAIRS", X * Y)
    causes = [
        (da.LETKF(N, localization=lambda d: (-d).exp()), "attribute `support`"),
        (da.LETKF(N, localization=Wider(1.0)), "attribute `support`"),
        (da.LETKF(N, localization=da.CorrelationThreshold(0.3)), "taper over distance"),
        (da.LETKF(N, adaptive_taper=lambda x: x.new_zeros(Y, X), **plain), "`pairwise`"),
        (da.LETKF(N), "use the ETKF"),
        (da.EnKF(N, **plain), "Only the LETKF"),
        (da.EnKS(N, 1, **plain), "Only the LETKF"),
    ]
    for method, cause in causes:
        with pytest.warns(RuntimeWarning) as caught:
            da.assimilate(method, system, y)
        assert len(caught) == 1
        assert re.search(f"40 × 150 pairs.*{cause}", str(caught[0].message))
    monkeypatch.setattr(support, "TOO_MANY_PAIRS", X * Y)
    for method, cause in causes:
        with pytest.raises(ValueError, match=cause):
            da.assimilate(method, system, y)


@pytest.mark.filterwarnings("error")
def test_a_taper_that_reaches_nearly_everything_is_queried(monkeypatch):
    monkeypatch.setattr(tiling, "MANY_LISTED", 0)
    system = ring(4000)
    y = torch.zeros(1, 2000, dtype=torch.float64)
    da.assimilate(da.LETKF(2, localization=da.GaspariCohn(2.0)), system, y)
    with pytest.raises(RuntimeWarning, match="about 2000 of 2000 observations"):
        da.assimilate(da.LETKF(2, localization=da.GaspariCohn(2000.0)), system, y)


def test_a_wrong_support_or_a_wrong_shape_is_refused(monkeypatch):
    monkeypatch.setattr(tiles, "DENSE_PAIRS", 0)
    (system, y), short, negative = problem("plane"), Wider(1.0), Wider(1.0)
    short.support, negative.support = 2.0, -1
    for taper, message in [
        (short, "support is 2, but it has a weight at a distance of 3.9"),
        (negative, "localization.support must be positive"),
        (da.GaspariCohn([1.0, 2.0]), r"A grid of G values has shape \(G, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.assimilate(da.LETKF(N, localization=taper), system, y)


@given(st.integers(1, 300), st.integers(1, 3), st.integers(1, 20), st.integers(0, 99))
def test_tiles_hold_every_point_and_list_every_target_in_reach(count, axes, most, seed):
    rng = np.random.default_rng(seed)
    points, targets = rng.integers(0, 9, (count, axes)).astype(float), rng.uniform(0, 9, (25, axes))
    groups = tiling.bisect(points, most)
    assert groups.shape[1] <= most
    assert set(groups.ravel()) == set(range(count))
    for group, nearby in zip(groups, tiling.near_tiles(points[groups], targets, 2.0), strict=True):
        assert set(np.flatnonzero(cdist(targets, points[group]).min(1) <= 2)) <= set(nearby)


@given(st.integers(1, 200), st.integers(1, 12), st.integers(0, 99))
def test_the_search_keeps_to_the_levels_in_reach(count, most, seed):
    rng = np.random.default_rng(seed)
    places, seen = rng.integers(0, 4, (count, 2)), rng.uniform(0, 4, (60, 2))
    own, levels = (
        np.where(rng.random(n) < 0.1, np.nan, rng.integers(0, 30, n)) for n in (count, 60)
    )
    geometry = da.geometry.Euclidean(places, seen, state_levels=own, obs_levels=levels)
    groups, lists = tiling.search(geometry, most, 2.0, 3.0)
    assert set(groups.ravel()) == set(range(count))
    for group, nearby in zip(groups, lists, strict=True):
        rise = np.nan_to_num(levels[:, None] - own[group])
        needed = (cdist(seen, places[group]) <= 2) & (np.abs(rise) <= 3)
        assert set(np.flatnonzero(needed.any(1))) <= set(nearby)
        assert (rise[nearby].min(1) <= 3).all()
        assert (rise[nearby].max(1) >= -3).all()
