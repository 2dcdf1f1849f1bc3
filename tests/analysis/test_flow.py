"""A taper that moves with the flow looks upstream of each observation."""

import numpy as np
import pytest
import torch

import torchda as da
from tests import oracles
from tests.helpers import NAN, close, local_level, tensor
from torchda.geometry import Euclidean, Sphere

RNG = np.random.default_rng(0)
PLANE, GLOBE = RNG.uniform(0, 4, (7, 2)), RNG.uniform([60, 150], [88, 210], (7, 2))


def on_plane(drift):
    return np.linalg.norm(PLANE[:3, None] - PLANE - drift, axis=-1)


def on_globe(drift):
    """By the navigator's formula for the end of a great circle."""
    (lat, lon), angle, bearing = (
        np.radians(GLOBE).T,
        np.hypot(*drift) / 6371,
        np.arctan2(*drift[::-1]),
    )
    sine = np.sin(lat) * np.cos(angle) + np.cos(lat) * np.sin(angle) * np.cos(bearing)
    east = np.sin(bearing) * np.sin(angle) * np.cos(lat), np.cos(angle) - np.sin(lat) * sine
    ends = np.degrees([np.arcsin(sine), lon + np.arctan2(*east)]).T
    return oracles.haversine(GLOBE[:3], ends)


# A geometry, a half-width, a velocity, and the distances after a drift.
WORLDS = {
    "ring": (
        Euclidean(range(7), range(3), period=7),
        *(1.2, [2.3]),
        lambda drift: oracles.ring_distance(range(3), np.arange(7) + drift, 7),
    ),
    "plane": (Euclidean(PLANE, PLANE[:3]), 1.5, [0.4, -0.7], on_plane),
    "sphere": (Sphere(GLOBE, GLOBE[:3]), 1500.0, [700.0, -400.0], on_globe),
}
MEMBERS, Y = RNG.normal(size=(4, 7)), np.vstack([np.full((2, 3), NAN), RNG.normal(size=3)])
TIMES = [0, 0.5, 2]
worlds = pytest.mark.parametrize(
    ("geometry", "width", "velocity", "distances"), WORLDS.values(), ids=WORLDS
)


def smoothed(geometry, taper, velocity, times=TIMES):
    parts = {"observation": da.models.Select(range(3)), "prior": da.Ensemble(MEMBERS)}
    system = local_level(**parts, process_noise=None, geometry=geometry)
    method = da.EnKS(4, 2, localization=taper, velocity=velocity)
    return da.assimilate(method, system, Y, times=times, record="ensemble").ensemble


@worlds
def test_each_row_drifts_for_its_age_in_a_grid_of_velocities_and_times(
    geometry, width, velocity, distances
):
    velocities, times = np.outer([1, -0.5, 0], velocity), np.outer([1, 0.6], TIMES)
    found = smoothed(geometry, da.GaspariCohn(width), velocities[:, None], times)
    for g, b, row in np.ndindex(3, 2, 3):
        taper = oracles.gaspari_cohn(
            distances((times[b, -1] - times[b, row]) * velocities[g]), width
        )
        close(found[g, b, row], oracles.letkf(MEMBERS, lambda x: x[:, :3], Y[-1], np.eye(3), taper))


@worlds
def test_the_velocity_has_a_gradient_even_at_rest(geometry, width, velocity, distances):
    def members(shares):
        return smoothed(geometry, da.GaspariCohn(width), shares * tensor(velocity))

    shares = tensor([[1] * len(velocity), [0] * len(velocity)]).requires_grad_()
    assert torch.autograd.gradcheck(members, shares, fast_mode=True)


def test_the_taper_is_asked_once_in_a_cycle_whatever_the_lag():
    calls = []

    def taper(distance):
        calls.append(distance)
        return torch.ones(3, 7)

    geometry = WORLDS["ring"][0]
    close(smoothed(geometry, taper, 1.0), smoothed(geometry, None, None))
    assert len(calls) == 2  # for the run's constants, and for the one observed row
