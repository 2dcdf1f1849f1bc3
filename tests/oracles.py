"""Reference answers from the papers' formulas, in NumPy. Nothing here uses torchda."""

import numpy as np
from scipy import linalg, stats


def condition_jointly(mean, cov, f, q, h, r, y, lag=0):
    """Means, covariances and log p(y), by conditioning each state on the rows up to `lag` later."""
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
        known = rows if lag is None else k + 1 + lag
        seen = np.flatnonzero(~np.isnan(flat[: known * y.shape[1]]))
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


def enks(members, model, observe, y, r, taper, lag, inflation=1.0):
    """Evensen & van Leeuwen (2000) with local transforms: filtered and smoothed members.

    `taper(age)` is (Y, X), for the state that lies `age` rows before the observation.
    """
    filtered, rows = [], []
    for k, observed in enumerate(y):
        rows.append(model(rows[-1]) if k else members)
        predicted = observe(rows[-1])
        for age in range(min(k, lag) + 1):
            factor = 1.0 if age else inflation
            rows[k - age] = letkf(
                rows[k - age], lambda _, p=predicted: p, observed, r, taper(age), factor
            )
        filtered.append(rows[-1])
    return np.array(filtered), np.array(rows)


def gauss_newton(members, predict, y, r, taper, iterations):
    """The transform iEnKS of Bocquet & Sakov (2014), with a w and a T for each point (2016)."""
    (size, points), mean = members.shape, members.mean(0)
    w, transforms = np.zeros((points, size)), np.tile(np.eye(size), (points, 1, 1))
    iterate = members.copy()
    for _ in range(iterations):
        predicted = predict(iterate)
        images, innovation = predicted - predicted.mean(0), y - predicted.mean(0)
        if points < size - 1:  # the projection of Evensen et al. (2019)
            images = (iterate - iterate.mean(0)) @ linalg.lstsq(iterate - iterate.mean(0), images)[
                0
            ]
        for i, near, precision in local_problems(y, r, taper):
            white = np.linalg.cholesky(precision)
            slopes = np.linalg.inv(transforms[i]) @ images[:, near] @ white
            # The gradient and the Hessian, in the basis where no digits are lost when stiff.
            vectors, s, right = np.linalg.svd(slopes)
            s = linalg.diagsvd(s, *slopes.shape)
            gradient = (size - 1) * w[i] @ vectors - s @ right @ (innovation[near] @ white)
            values = size - 1 + (s**2).sum(1)
            w[i] -= vectors @ (gradient / values)
            transforms[i] = vectors * np.sqrt((size - 1) / values) @ vectors.T
            iterate[:, i] = mean[i] + (w[i] + transforms[i]) @ (members[:, i] - mean[i])
    return iterate


def anneal(members, predict, y, r, taper, iterations):
    """Multiple data assimilation (Emerick & Reynolds, 2013), in equal square-root steps."""
    for _ in range(iterations):
        members = letkf(members, predict, y, iterations * r, taper)
    return members


def ienks(members, model, observe, y, r, taper, lag, solve, inflation=1.0, noise=None):
    """Filtered and smoothed members, where `solve` fits each window to its newest row.

    `noise` holds the process noise that the members draw for each row. It is fitted too.
    """
    filtered, rows, noise = [], [], [] if noise is None else list(noise)
    for k, observed in enumerate(y):
        first = max(0, k - lag)
        rows.append(model(rows[-1]) + (noise[k] if noise else 0) if k else members)

        def run(unknowns, steps=k - first):
            start, *added = np.split(unknowns, unknowns.shape[1] // members.shape[1], axis=1)
            window = [start]
            for step in range(steps):
                window.append(model(window[-1]) + (added[step] if added else 0))
            return window, added

        unknowns = [rows[first], *noise[first + 1 : k + 1]]
        weights = np.hstack([taper(k - first - j) for j in range(len(unknowns))])
        fitted = solve(np.hstack(unknowns), lambda x: observe(run(x)[0][-1]), observed, r, weights)
        factor = np.where((weights[~np.isnan(observed)] > 0).any(0), inflation, 1)
        factor[members.shape[1] :] = 1
        fitted = fitted.mean(0) + factor * (fitted - fitted.mean(0))
        rows[first:], noise[first + 1 : k + 1] = run(fitted)
        filtered.append(rows[-1])
    return np.array(filtered), np.array(rows)


def filter_on_a_grid(mean, var, f, q, observe, r, y):
    """A scalar state by quadrature: the grid, each row's probabilities on it, and log p(y)."""
    grid, step = np.linspace(-8, 8, 641, retstep=True)
    transition = step * stats.norm.pdf(grid[:, None], f * grid, q**0.5)
    forecast, rows, evidence = step * stats.norm.pdf(grid, mean, var**0.5), [], 0.0
    for value in np.asarray(y):
        joint = forecast * stats.norm.pdf(value, observe(grid), r**0.5)
        rows.append(joint / joint.sum())
        forecast, evidence = transition @ rows[-1], evidence + np.log(joint.sum())
    return grid, np.array(rows), evidence
