"""Small builders that many tests share."""

import numpy as np
import torch

import torchda as da

NAN = float("nan")


def tensor(values, dtype=torch.float64):
    return torch.tensor(np.array(values, dtype=float), dtype=dtype)


def close(found, expected, tolerance=1e-9):
    """Assert equal shapes and values, with no NaN on either side."""
    found, expected = (
        np.asarray(x.detach() if isinstance(x, torch.Tensor) else x) for x in (found, expected)
    )
    assert expected.ndim == 0 or found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def gradcheck_at_once(function, values, tolerance=1e-6):
    """`gradcheck` along one direction through all values. Its fast mode takes one for each.

    Each value moves by a unit vector, as there. The tolerance is absolute, so that a large slope
    in one value hides no error in another.
    """
    rng = np.random.default_rng(0)
    ways = [tensor(rng.uniform(0.1, 1, x.shape)) for x in values]

    def along(step):
        return function(*(x + step * v / v.norm() for x, v in zip(values, ways, strict=True)))

    return torch.autograd.gradcheck(along, tensor(0).requires_grad_(), atol=tolerance, rtol=0)


def joined(parts, name):
    """A field over the consecutive results of a run, with each revision put in its place."""
    axis, rows = parts[0].diverged.ndim, []
    for part in parts:
        if part.revised is not None:
            revised = getattr(part.revised, name).unbind(axis)
            rows[-len(revised) :] = revised
        rows += getattr(part, name).unbind(axis)
    return torch.stack(rows, axis)


def same(x):
    return x


def local_level(**changes):
    """Prior N(0, 1) and F = H = Q = R = 1."""
    unit = da.Gaussian(var=1.0)
    parts = {"dynamics": same, "observation": same}
    parts |= {"prior": unit, "obs_noise": unit, "process_noise": unit}
    return da.StateSpaceModel(**parts | changes)


def ring(dim=8, **changes):
    """Lorenz-96 with every second variable observed."""
    parts = {
        "dynamics": da.models.Lorenz96(dim),
        "observation": da.models.Select(range(0, dim, 2)),
        "prior": da.Gaussian(torch.full((dim,), 2.0, dtype=torch.float64), std=1.0),
        "obs_noise": da.Gaussian(var=1.0),
    }
    return da.StateSpaceModel(**parts | changes)


def random_cov(rng, size):
    root = rng.normal(size=(size + 2, size))
    return root.T @ root / size + 0.1 * np.eye(size)


def members_with(mean, cov, size):
    """Members whose sample mean and covariance are exactly these."""
    draws = np.random.default_rng(0).normal(size=(size, len(mean)))
    white = np.linalg.qr(draws - draws.mean(0))[0] * (size - 1) ** 0.5
    return tensor(np.array(mean) + white @ np.linalg.cholesky(np.array(cov, float)).T)
