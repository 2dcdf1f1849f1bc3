"""Reference answers from the papers' formulas, in NumPy. Nothing here uses torchda."""

import numpy as np
from scipy import linalg, stats


def condition_jointly(mean, cov, f, q, h, r, y):
    """Filter means, covariances and log p(y), by conditioning all states on all earlier data."""
    rows, size = len(y), len(mean)
    # Every state is a linear function of the first state and of the process noises.
    spread = np.zeros((rows * size, rows * size))
    for k in range(rows):
        for j in range(k + 1):
            power = np.linalg.matrix_power(f, k - j)
            spread[k * size : (k + 1) * size, j * size : (j + 1) * size] = power
    x_mean = spread[:, :size] @ mean
    x_cov = spread @ linalg.block_diag(cov, *[q] * (rows - 1)) @ spread.T
    all_h, all_r, flat = np.kron(np.eye(rows), h), np.kron(np.eye(rows), r), y.ravel()
    means, covs = [], []
    for k in range(rows):
        seen = np.flatnonzero(~np.isnan(flat[: (k + 1) * y.shape[1]]))
        hk, block = all_h[seen], slice(k * size, (k + 1) * size)
        y_cov = hk @ x_cov @ hk.T + all_r[np.ix_(seen, seen)]
        gain = np.linalg.solve(y_cov, hk @ x_cov).T
        means.append((x_mean + gain @ (flat[seen] - hk @ x_mean))[block])
        covs.append((x_cov - gain @ hk @ x_cov)[block, block])
    evidence = stats.multivariate_normal(hk @ x_mean, y_cov).logpdf(flat[seen])
    return np.array(means), np.array(covs), evidence


def gaspari_cohn(distance, half_width):
    """Equation 4.10 of Gaspari & Cohn (1999), term by term."""
    r = np.maximum(np.abs(distance) / half_width, 1e-300)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r <= 1, inner, np.where(r < 2, outer, 0))


def ring_distance(a, b, period):
    apart = np.abs(np.subtract.outer(np.asarray(a, float), np.asarray(b, float))) % period
    return np.minimum(apart, period - apart)


def haversine(a, b):
    """Kilometres between each (lat, lon) of a and each of b."""
    (lat_a, lon_a), (lat_b, lon_b) = np.radians(a).T[:, :, None], np.radians(b).T
    chord = np.sin((lat_a - lat_b) / 2) ** 2
    chord = chord + np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_a - lon_b) / 2) ** 2
    return 2 * 6371.0 * np.arcsin(np.sqrt(np.clip(chord, 0, 1)))


def local_problems(y, r, taper):
    """For each variable in reach of the data: its index, observations and tapered precision."""
    for i, weights in enumerate(taper.T):
        near = np.flatnonzero((weights > 0) & ~np.isnan(y))
        if len(near):
            root = np.sqrt(weights[near])
            yield i, near, root[:, None] * np.linalg.inv(r[np.ix_(near, near)]) * root


def letkf(members, observe, y, r, taper, inflation=1.0, forecast_inflation=1.0):
    """Hunt, Kostelich & Szunyogh (2007), one grid point at a time. `taper` is (Y, X)."""
    size, mean = len(members), members.mean(0)
    reached = (taper[~np.isnan(y)] > 0).any(0)
    anomalies = (members - mean) * np.where(reached, forecast_inflation, 1)
    predicted = observe(mean + anomalies)
    images, innovation = predicted - predicted.mean(0), y - predicted.mean(0)
    analysis = anomalies.copy()
    for i, near, precision in local_problems(y, r, taper):
        c = images[:, near] @ precision
        values, vectors = np.linalg.eigh((size - 1) * np.eye(size) + c @ images[:, near].T)
        weights = vectors / values @ vectors.T @ c @ innovation[near]
        transform = vectors * np.sqrt((size - 1) / values) @ vectors.T
        factor = np.broadcast_to(inflation, mean.shape)[i]
        analysis[:, i] = weights @ anomalies[:, i] + factor * transform @ anomalies[:, i]
    return mean + analysis


def hybrid_letkf(members, cov, h, y, r, taper):
    """The local update with a given covariance, by the gains of Whitaker & Hamill (2002)."""
    mean = members.mean(0)
    analysis = members.copy()
    for i, near, precision in local_problems(y, r, taper):
        white = linalg.sqrtm(precision).real
        local = white @ h[near]
        total = local @ cov @ local.T + np.eye(len(near))
        gain = np.linalg.solve(total, local @ cov[i])
        reduced = np.linalg.solve(total + linalg.sqrtm(total).real, local @ cov[i])
        analysis[:, i] += gain @ white @ (y[near] - h[near] @ mean)
        analysis[:, i] -= (members - mean) @ local.T @ reduced
    return analysis
