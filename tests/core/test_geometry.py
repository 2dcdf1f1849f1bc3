import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchda as da
from tests.helpers import close, ring, tensor
from tests.oracles import haversine, ring_distance
from torchda.geometry import Euclidean, Sphere

places = st.lists(st.tuples(st.floats(-90, 90), st.floats(-360, 720)), min_size=1, max_size=4)


@given(places, places)
def test_distances_on_the_sphere_are_great_circles(state, obs):
    sphere = Sphere(state, obs)
    # The haversine formula itself loses half its digits at the antipode.
    close(sphere.distances(sphere.obs, sphere.state) - tensor(haversine(obs, state)), 0, 1e-3)


def test_offsets_on_the_sphere_are_north_then_east():
    sphere = Sphere([[0, 179.5]], [[1, 179.5], [0, -179.5], [0, 179.5], [-1, 179.5]])
    degrees = sphere.offsets(sphere.obs, sphere.state)[:, 0] / (6371 * np.pi / 180)
    close(degrees, [[1, 0], [0, 1], [0, 0], [-1, 0]])


@given(st.integers(0, 2**16), st.floats(0.1, 30))
def test_only_the_periodic_axis_wraps(seed, period):
    a, b = np.random.default_rng(seed).uniform(-20, 20, size=(2, 5, 2))
    cylinder = Euclidean(a, b, period=[period, None])
    expected = np.hypot(ring_distance(a[:, 0], b[:, 0], period), a[:, 1:] - b[:, 1])
    close(cylinder.distances(cylinder.state, cylinder.obs), expected)


def test_the_stencil_wraps_on_a_ring_and_repeats_at_an_edge():
    expected = (np.arange(7)[:, None] + [0, -2, -1, 1, 2]) % 7
    close(Euclidean(range(7), [0], period=7).stencil(2), expected)
    close(Euclidean([0, 10, 20], [0]).stencil(1), [[0, 0, 1], [1, 0, 2], [2, 1, 2]])


def test_neighbours_on_a_global_grid_cross_the_date_line():
    grid = [(lat, lon) for lat in (-10, 0, 10) for lon in range(0, 360, 30)]
    sphere = Sphere(grid, [(1, -2), (9, -35)])
    assert sphere.stencil(1)[12].tolist() == [12, 0, 24, 23, 13]
    assert sphere.nearest_variable().tolist() == [12, 35]


def test_a_built_in_model_implies_its_ring():
    method, y = da.LETKF(4, localization=da.GaspariCohn(1.5)), np.ones((2, 2))
    found, expected = (
        da.assimilate(method, ring(observation=da.models.Select([-1, 2]), geometry=g), y, seed=0)
        for g in (None, Euclidean(range(8), [7, 2], period=8))
    )
    close(found.mean, expected.mean)


@pytest.mark.parametrize("shape", [(4,), (4, 1)])
def test_the_places_can_be_learned(shape):
    def mean(obs):
        model = ring(geometry=Euclidean(range(8), obs, period=8))
        method = da.LETKF(4, localization=da.GaspariCohn(1.5))
        return da.assimilate(method, model, np.ones((1, 4)), seed=0).mean

    obs = torch.nn.Parameter(tensor([0, 2.2, 4, 6.5]).view(shape))
    assert torch.autograd.gradcheck(mean, obs, fast_mode=True)
    (copied,) = copy.deepcopy(Euclidean(range(8), obs)).float().parameters()
    assert copied.dtype == torch.float32
