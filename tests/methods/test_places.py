"""Several variables at a place, levels, and observations that move, against per-point analyses."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.distance import cdist

import torchda as da
from tests import oracles
from tests.helpers import close, tensor
from torchda.core import tiling
from torchda.geometry import Euclidean, Sphere
from torchda.io.description import describe, rebuild
from torchda.models import Interpolate, interpolation

N, Y, LEVELS = 5, 14, np.array([0.0, 1.0, 3.0])
GRID = np.indices((5, 4)).reshape(2, -1).T.astype(float)
TIMES = np.array([0.5, 1.5, 2.5, 3.5])


def layered(kind):
    """Two fields on three levels and one of no level, in any order. Returns the distances too."""
    rng = np.random.default_rng(0)
    places, make, measure, unit = {
        "plane": (GRID, Euclidean, cdist, 1),
        "mesh": (rng.exponential(1.5, (20, 2)), Euclidean, cdist, 1),
        "sphere": (GRID * [4, 9] + [74, 165], Sphere, oracles.haversine, 400),
    }[kind]
    order = rng.permutation(7 * len(places))
    state = np.tile(places, (7, 1))[order]
    levels = np.repeat([*LEVELS, *LEVELS, np.nan], len(places))[order]
    seen = rng.choice(len(state), Y)
    assert np.isnan(levels[seen]).any()
    geometry = make(state, state[seen], state_levels=levels, obs_levels=levels[seen])
    members, y = rng.normal(size=(N, len(state))), rng.normal(size=(1, Y))
    y[0, 3] = np.nan
    parts = da.models.Select(seen), da.Ensemble(members), da.Gaussian(var=0.5)
    rise = np.nan_to_num(levels[seen, None] - levels)
    system = da.StateSpaceModel(torch.sin, *parts, geometry=geometry)
    return system, y, measure(state[seen], state) / unit, rise, unit


def by_points(system, y, weights):
    members, seen = system.prior.members.numpy(), system.observation.indices.numpy()
    return oracles.letkf(members, lambda x: x[:, seen], y[0], 0.5 * np.eye(Y), weights, 1.1)


@pytest.mark.parametrize("kind", ["plane", "mesh", "sphere"])
def test_variables_that_share_places_with_and_without_a_vertical_taper(both, kind):
    system, y, distance, rise, unit = layered(kind)
    across, heights = da.GaspariCohn(0.9 * unit), [0.4, 1.2]
    flat = oracles.gaspari_cohn(distance, 0.9)
    grid = [by_points(system, y, flat * oracles.gaspari_cohn(np.abs(rise), x)) for x in heights]
    separable = da.SeparableTaper(across, da.GaspariCohn(tensor(heights)[:, None]))
    for taper, expected in [(across, by_points(system, y, flat)), (separable, grid)]:
        method = da.LETKF(N, 1.1, localization=taper)
        for result in both(lambda method=method: da.assimilate(method, system, y)):
            close(result.state.belief.ensemble, expected, 1e-8)


def test_a_taper_of_ones_own_is_given_the_rise_from_the_variable(both):
    def upwards(distance, rise):
        return (distance <= 1.5) * ((rise <= 0) & (rise >= -2)) * (1 + rise / 4)

    upwards.support, upwards.vertical_support = 1.5, 2
    system, y, distance, rise, _ = layered("mesh")
    for result in both(lambda: da.assimilate(da.LETKF(N, 1.1, localization=upwards), system, y)):
        close(result.state.belief.ensemble, by_points(system, y, upwards(distance, rise)), 1e-8)


def test_both_lengths_are_learned(both):
    system, y, *_ = layered("plane")

    def loss(width, height):
        taper = da.SeparableTaper(da.GaspariCohn(width), da.GaussianTaper(height))
        return da.assimilate(da.LETKF(N, localization=taper), system, y).mean.square().sum()

    lengths = tensor(0.9).requires_grad_(), tensor(0.8).requires_grad_()
    slopes = [(loss(0.9 + a, 0.8 + b) - loss(0.9 - a, 0.8 - b)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
    assert min(map(abs, slopes)) > 0.1
    for found in both(lambda: torch.autograd.grad(loss(*lengths), lengths)):
        close(torch.stack(found), slopes, 1e-5)


def test_the_other_methods_take_the_vertical_taper():
    system, y, distance, rise, _ = layered("plane")
    taper = da.SeparableTaper(da.GaspariCohn(0.9), da.GaspariCohn(1.2))
    weights = oracles.gaspari_cohn(distance, 0.9) * oracles.gaspari_cohn(np.abs(rise), 1.2)
    for method in (da.EnKS(N, 1, localization=taper), da.IEnKS(N, 1, 1, localization=taper)):
        close(da.assimilate(method, system, y).mean[0], by_points(system, y, weights).mean(0), 1e-7)

    there = ~np.isnan(y[0])
    members, seen = system.prior.members.numpy(), system.observation.indices.numpy()[there]
    cov = np.cov(members.T)[seen] * weights[there]
    shift = np.linalg.solve(cov[:, seen] + 0.5 * np.eye(Y - 1), y[0, there] - members.mean(0)[seen])
    for kind in (da.EnKF, da.DEnKF):
        found = da.assimilate(kind(N, localization=taper), system, y).mean[0]
        close(found, members.mean(0) + shift @ cov, 1e-8)


@given(st.integers(0, 99))
def test_a_neighbour_is_of_the_same_field_and_level(seed):
    rng = np.random.default_rng(seed)
    # Each field is in an order of its own, after the field before it.
    cells = np.concatenate([rng.permutation(18) for _ in range(2)])
    (level, x), field = np.divmod(cells, 6), np.repeat([0, 1], 18)
    geometry = Euclidean(x, [1.2, 5.7], 6, state_levels=LEVELS[level], obs_levels=[2.1, 0.4])
    stencil, nearest = geometry.stencil(1).numpy(), geometry.nearest_variable().numpy()
    close(x[stencil], (x[:, None] + [0, -1, 1]) % 6)
    close(np.ptp(level[stencil], axis=1) + np.ptp(field[stencil], axis=1), 0)
    close([x[nearest], level[nearest], field[nearest]], [[1, 0], [2, 0], [0, 0]])


def drifting(dtype=torch.float64, times=TIMES):
    """Three levels of a grid, seen from places that change in each row, and that some rows lack."""
    rng = np.random.default_rng(1)
    tracks, y = rng.uniform(0, [3, 4, 3], (4, Y, 3)), rng.normal(size=(4, Y))
    absent = rng.random((4, Y)) < [[0.3], [0], [1], [0.3]]
    tracks[absent], y[absent] = np.nan, np.nan
    levels = {"state_levels": np.repeat(LEVELS, 20), "obs_levels": tracks[..., 0]}
    geometry = Euclidean(np.tile(GRID, (3, 1)), tracks[..., 1:], times=times, **levels)
    parts = Interpolate(geometry), da.Ensemble(rng.normal(size=(N, 60))), da.Gaussian(var=0.5)
    system = da.StateSpaceModel(torch.nn.Tanh(), *parts, geometry=geometry).to(dtype)
    return system, tensor(y, dtype), tracks


def trilinear(members, places):
    field = members.T.reshape(3, 5, 4, -1)
    axes = LEVELS, np.arange(5), np.arange(4)
    return RegularGridInterpolator(axes, field, bounds_error=False)(places).T


def moving_letkf(**options):
    taper = da.SeparableTaper(da.GaspariCohn(0.9), da.GaspariCohn(1.2))
    return da.LETKF(N, **{"inflation": 1.1, "localization": taper} | options)


def test_each_row_is_analysed_at_its_own_places(both, monkeypatch):
    monkeypatch.setattr(interpolation, "BLOCK", 0)
    (system, y, tracks), bisections, bisect = drifting(), [], tiling.bisect
    monkeypatch.setattr(tiling, "bisect", lambda *x: bisections.append(x) or bisect(*x))
    members, means = system.prior.members.numpy(), []
    for row, places in enumerate(tracks):
        members, at = np.tanh(members) if row else members, np.nan_to_num(places)
        weights = oracles.gaspari_cohn(cdist(at[:, 1:], np.tile(GRID, (3, 1))), 0.9)
        weights *= oracles.gaspari_cohn(np.abs(at[:, :1] - np.repeat(LEVELS, 20)), 1.2)
        seen = y[row].numpy(), 0.5 * np.eye(Y), weights
        members = oracles.letkf(members, lambda x, at=at: trilinear(x, at), *seen, 1.1)
        means.append(members.mean(0))
    for result in both(lambda: da.assimilate(moving_letkf(), system, y, times=TIMES)):
        close(result.mean, means, 1e-8)
    assert len(bisections) == 1


@pytest.mark.parametrize("kind", ["networks", "enkf", "eakf", "etkf", "ekf"])
def test_moving_places_equal_a_new_system_for_each_row(both, kind):
    torch.manual_seed(0)
    networks = {
        "inflation": da.learned.InflationNetwork(axes=2, hidden=3),
        "adaptive_taper": da.learned.TaperNetwork(axes=2, length=1.0, hidden=3),
    }
    for network in networks.values():
        torch.nn.init.normal_(network.head.weight)
    method = {
        "networks": moving_letkf(**networks).double(),
        "enkf": da.EnKF(N, localization=moving_letkf().localization),
        "eakf": da.EAKF(N, localization=moving_letkf().localization),
        "etkf": da.ETKF(N),
        "ekf": da.EKF(),
    }[kind]
    (system, y, tracks), state, parts = drifting(), None, []
    options = {"seed": 0, "record": ["innovation"], "screen": 2.0}
    for row, at in enumerate(np.nan_to_num(tracks)):
        levels = {"state_levels": system.geometry.state_levels, "obs_levels": at[:, 0]}
        still = copy.deepcopy(system)
        still.geometry = Euclidean(system.geometry.state, at[:, 1:], **levels)
        still.observation = Interpolate(still.geometry)
        parts.append(da.assimilate(method, still, y[row : row + 1], state=state, **options))
        state = parts[-1].state

    def whole():
        return da.assimilate(method, system, y, times=TIMES, **options)

    for result in both(whole) if kind == "networks" else [whole()]:
        close(result.mean, torch.cat([part.mean for part in parts]), 1e-8)
        close(result.chi_square, torch.cat([part.chi_square for part in parts]), 1e-8)


def test_moving_places_in_chunks_from_files_and_ahead(tmp_path):
    dates = np.datetime64("2024-01-01") + np.arange(4) * np.timedelta64(7, "h")
    (system, y, _), method = drifting(torch.float32, dates), moving_letkf(rotate=True)
    whole = da.assimilate(method, system, y, times=dates, seed=0)
    da.assimilate(method, system, y[:1], times=dates[:1], seed=0).state.save(tmp_path / "state")
    da.save_method(method, tmp_path / "method")
    method, state = da.load_method(tmp_path / "method"), da.load_state(tmp_path / "state")
    rest = da.assimilate(
        method, rebuild(describe(system), True), y[1:], times=dates[1:], state=state
    )
    assert torch.equal(rest.mean, whole.mean[1:])
    ahead = da.forecast(method, system, rest.state, 1, times=dates[-1:] + np.timedelta64(7, "h"))
    close(ahead.mean[0], rest.state.belief.ensemble.tanh().mean(0), 1e-6)


def test_gradients_pass_through_moving_places_and_their_gaps(both):
    system, y, _ = drifting()

    def loss(width, **options):
        method = moving_letkf(localization=da.GaspariCohn(width))
        return da.assimilate(method, system, y, times=TIMES, **options).mean.square().sum()

    width, slope = tensor(0.9).requires_grad_(), (loss(0.9 + 1e-5) - loss(0.9 - 1e-5)) / 2e-5
    for (found,) in both(lambda: torch.autograd.grad(loss(width, checkpoint_every=3), width)):
        close(found, slope, 1e-5)


@pytest.mark.parametrize("block", [0, 2**16])
def test_interpolation_follows_the_time_in_any_order(monkeypatch, block):
    monkeypatch.setattr(interpolation, "BLOCK", block)
    rng = np.random.default_rng(2)
    tracks, x = rng.uniform(0, [3, 4, 3], (9, 50, 3)), rng.normal(size=(2, 60))
    tracks[::2, 0] = np.nan
    levels = {"state_levels": np.repeat(LEVELS, 20), "obs_levels": tracks[..., 0]}
    geometry = Euclidean(np.tile(GRID, (3, 1)), tracks[..., 1:], times=np.arange(9) / 10, **levels)
    observe = Interpolate(geometry)
    for row in rng.permutation(9):
        np.testing.assert_allclose(observe(tensor(x), sum([0.1] * row)), trilinear(x, tracks[row]))
    assert observe(tensor(x), 0.25).isnan().all()
    close(Interpolate.covers(geometry), ~np.isnan(tracks[..., 0]))


def test_interpolation_between_levels_that_follow_the_terrain():
    rng = np.random.default_rng(3)
    places = np.tile(np.r_[[[0, 0], [0, 9], [9, 0], [9, 9]], rng.uniform(0, 9, (20, 2))], (3, 1))
    levels, seen = np.repeat([0, 5, 9], 24) + rng.random(72), rng.uniform(1, 9, (Y, 3))
    geometry = Euclidean(places, seen[:, :2], state_levels=levels, obs_levels=seen[:, 2])
    close(Interpolate(geometry)(tensor(places @ [1, -2] + 3 * levels)), seen @ [1, -2, 3])


def test_what_cannot_follow_moving_places_refuses():
    (system, y, _), taper = drifting(), da.GaspariCohn(1.0)
    for method in (
        da.EnKS(N, 1, localization=taper),
        da.IEnKS(N, 1, 2, da.learned.InflationNetwork(axes=2)),
        da.Kriging(da.covariances.Exponential(1.0)),
    ):
        with pytest.raises(ValueError, match="observations move, and this method cannot follow"):
            da.assimilate(method, system, y, times=TIMES)
    smoothed = da.assimilate(da.EnKS(N, 1), system, y, times=TIMES)
    close(smoothed.filtered.mean, da.assimilate(da.ETKF(N), system, y, times=TIMES).mean, 1e-8)


def test_mistakes_in_places_levels_and_times_are_named():
    (system, y, tracks), places = drifting(), np.zeros((2, 1, 2))
    plain, flat = da.GaspariCohn(1.0), copy.deepcopy(system)
    flat.geometry = Euclidean(system.geometry.state, tracks[..., 1:], times=TIMES)
    late = drifting(torch.float32, 1e7 + TIMES)
    deep = {"state_levels": np.zeros(20), "obs_levels": [[0], [1]], "times": [0, 1]}
    for message, mistake in {
        "need times=": lambda: Euclidean(GRID, places),
        r"expected \(T, Y, d\)": lambda: Euclidean(GRID, places[0], times=[0]),
        r"times have shape \(3,\)": lambda: Euclidean(GRID, places, times=[0, 1, 2]),
        "times must be positive": lambda: Euclidean(GRID, places, times=[1, 1]),
        "finite, or NaN": lambda: Euclidean(GRID, places + np.inf, times=[0, 1]),
        "within ±90°": lambda: Sphere(GRID, places + 91, times=[0, 1]),
        "both state_levels and obs_levels": lambda: Euclidean(GRID, GRID, obs_levels=GRID[:, 0]),
        r"expected \(20,\)": lambda: Euclidean(GRID, GRID, state_levels=[0], obs_levels=[0]),
        "vertical must be a taper": lambda: da.SeparableTaper(plain, 2.0),
        "but there are none": lambda: da.assimilate(moving_letkf(), flat, y, times=TIMES),
        "at the time 0, but the geometry has no place": lambda: da.assimilate(
            da.ETKF(N), system, y
        ),
        "at the time 2.5": lambda: da.assimilate(
            moving_letkf(), system, y[[0, 1, 1]], times=TIMES[:3]
        ),
        "one series of times": lambda: da.assimilate(
            da.ETKF(N), system, y, times=[TIMES, TIMES + 1]
        ),
        "cannot be told apart": lambda: da.assimilate(da.ETKF(N), *late[:2], times=1e7 + TIMES),
        "needs the time": lambda: system.observation(system.prior.members),
        "beyond the levels: observation 0 of row 1": lambda: Interpolate(
            Euclidean(GRID, places, **deep)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            mistake()


def test_an_inversion_takes_the_vertical_taper():
    system, y, distance, rise, _ = layered("plane")
    weights = oracles.gaspari_cohn(distance, 0.9) * oracles.gaspari_cohn(np.abs(rise), 1.2)
    problem = system.observation, system.prior.members, y[0], system.obs_noise
    found, expected = (
        da.invert(da.ESMDA(2, localization=x), *problem, geometry=system.geometry, seed=0).ensemble
        for x in (moving_letkf().localization, tensor(weights))
    )
    close(found, expected)


def test_a_twin_has_gaps_where_there_are_no_places():
    system, y, _ = drifting()
    assert torch.equal(da.simulate(system, 4, times=TIMES, seed=0)[1].isnan(), y.isnan())
