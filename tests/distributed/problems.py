"""Small problems whose sizes divide by nothing, built alike in every process."""

import numpy as np
import torch

import torchda as da
from tests.helpers import random_cov, tensor

X, Y, N, T = 301, 47, 7, 5


def mixing(x, t, dt, u):
    """It joins variables of different regions, and uses all that a row brings."""
    return torch.sin(x + t) + dt * x.roll(17, -1) + u[..., :1]


def plane(dtype=torch.float64, **changes):
    """Scattered places in a strip. Some have no observation in reach."""
    rng = np.random.default_rng(0)
    places, seen = rng.uniform(0, [60, 6], (X, 2)), rng.choice(X, Y)
    y = tensor(rng.normal(size=(T, Y)), dtype)
    y[1, torch.from_numpy(rng.random(Y) < 0.5)] = torch.nan
    y[2] = torch.nan
    y[3, torch.from_numpy(places[seen, 0] > 10)] = torch.nan  # whole regions see only gaps
    parts = {
        "dynamics": mixing,
        "observation": lambda x: x[..., seen] + 0.1 * x[..., seen - 1] ** 2,
        "prior": da.Ensemble(tensor(rng.normal(size=(N, X)), dtype)),
        "obs_noise": da.Gaussian(tensor(rng.normal(size=Y)), std=tensor(rng.uniform(0.5, 1, Y))),
        "geometry": da.geometry.Euclidean(places, places[seen]),
    }
    options = {
        "inflation": tensor(rng.uniform(1, 1.3, X)),
        "rotate": True,
        "localization": da.GaspariCohn(1.5),
    }
    arguments = {
        "y": y,
        "times": rng.uniform(0.2, 0.6, T).cumsum(),
        "inputs": tensor(rng.normal(size=(T, 2))),
        "seed": 3,
    }
    for name, value in changes.items():
        system = name in parts or name in ("process_noise", "constraints")
        own = name in options or name in ("forecast_inflation", "exact", "correction")
        (parts if system else options if own else arguments)[name] = value
    return {"method": da.LETKF(N, **options), "system": da.StateSpaceModel(**parts), **arguments}


def sphere():
    rng = np.random.default_rng(1)
    places = rng.uniform([-90, -180], [90, 180], (X + Y, 2))
    geometry = da.geometry.Sphere(places[:X], places[X:])
    return plane(geometry=geometry, localization=da.GaussianTaper(600.0), exact=True)


def ring():
    """The model implies the geometry, and a member is shorter than a block of random numbers."""
    parts = da.models.Lorenz96(5), da.models.Select([0, 3]), da.Gaussian(2.0, std=1.0)
    y = tensor(np.random.default_rng(2).normal(size=(T, 2)))
    method = da.LETKF(N, 1.1, localization=da.GaspariCohn(0.8))
    system = da.StateSpaceModel(*parts, da.Gaussian(var=1.0))
    return {"method": method, "system": system, "y": y, "seed": 0}


def few_members():
    """Of three ranks, one has no member, and one has no observation near."""
    places = np.arange(float(X))
    geometry = da.geometry.Euclidean(places, np.linspace(0, 20, Y))
    method = da.LETKF(2, 1.2, localization=da.StepTaper(3.0))
    return plane(geometry=geometry, prior=da.Gaussian(std=1.0)) | {"method": method}


def moving():
    """Observations that wander, on several levels, and a half-width for each variable."""
    rng, still = np.random.default_rng(6), plane()
    tracks = rng.uniform(0, [60, 6], (T, Y, 2))
    tracks[still["y"].isnan()] = np.nan
    levels = {"state_levels": rng.integers(0, 4, X), "obs_levels": rng.uniform(0, 3, (T, Y))}
    places = still["system"].geometry.state
    geometry = da.geometry.Euclidean(places, tracks, times=still["times"], **levels)
    taper = da.SeparableTaper(da.GaspariCohn(rng.uniform(1, 2, X)), da.StepTaper(1.0))
    return plane(geometry=geometry, localization=taper)


def noisy(**changes):
    noise = lambda dt: da.Gaussian(0.3, std=dt.sqrt())  # noqa: E731
    return plane(**{"prior": da.Gaussian(std=2.0), "process_noise": noise} | changes)


def _normal(*shape):
    return tensor(np.random.default_rng(4).normal(size=shape))


# Each of these gives what plain `assimilate` does.
PLAIN = {
    "plane": plane,
    "sphere": sphere,
    "ring": ring,
    "moving": moving,
    "few members": few_members,
    "drawn": lambda: plane(prior=da.Gaussian(_normal(X), std=_normal(X).abs())),
    "drawn in float32": lambda: plane(torch.float32, prior=da.Gaussian(std=1.0)),
    "low rank": lambda: plane(prior=da.Gaussian(1.0, factor=_normal(9, X))),
    "inflated forecast": lambda: plane(
        forecast_inflation=1.2, inflation=da.inflation.RelaxToPriorSpread(_normal(X).sigmoid())
    ),
    "correlated": lambda: plane(
        obs_noise=da.Gaussian(cov=tensor(random_cov(np.random.default_rng(5), Y)))
    ),
    "changing noise": lambda: plane(obs_noise=lambda t: da.Gaussian(std=t)),
}
