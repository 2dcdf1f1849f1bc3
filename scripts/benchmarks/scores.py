"""Scoring. Every side of every comparison uses these functions, so they need NumPy alone."""

from collections.abc import Sequence

import numpy as np


def rmse(estimate: np.ndarray, truth: np.ndarray, burn_in: int) -> list[float]:
    """Each experiment's RMS error over the state, averaged over the cycles after the burn-in.

    Both arrays are (experiments, T, X). A diverged experiment scores infinity, so that it
    counts against a median instead of dropping out of it.
    """
    error = estimate[:, burn_in:].astype(np.float64) - truth[:, burn_in:]
    scores = np.sqrt(np.square(error).mean(-1)).mean(-1)
    return np.where(np.isfinite(scores), scores, np.inf).tolist()


def summarize(scores: Sequence[float], lost_above: float) -> dict[str, float]:
    """The median of all, the mean of those that stayed finite, and the count of each failure."""
    finite = [score for score in scores if np.isfinite(score)]
    return {
        "median": float(np.median(scores)),
        "mean": float(np.mean(finite)) if finite else np.inf,
        "lost": sum(score > lost_above for score in finite),
        "diverged": len(scores) - len(finite),
    }
