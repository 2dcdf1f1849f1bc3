"""How far repeated estimates of a gradient and of a log-likelihood are from the exact ones."""

from typing import Any

import numpy as np


def standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(0, ddof=1) / np.sqrt(len(samples))


def gradient_errors(gradients: np.ndarray, exact: np.ndarray) -> dict[str, Any]:
    """The errors of gradients (runs, P), over the exact one's norm or over each of its components.

    `bias_error` is the RMS of `bias` for an estimator that has none.
    """
    errors, norm = gradients - exact, np.linalg.norm
    return {
        "bias": norm(errors.mean(0)) / norm(exact),
        "bias_error": norm(standard_error(errors)) / norm(exact),
        "std": norm(errors.std(0, ddof=1)) / norm(exact),
        "rms": np.sqrt(np.square(errors).sum(1).mean()) / norm(exact),
        "component_bias": (errors.mean(0) / exact).tolist(),
        "component_error": (standard_error(errors) / np.abs(exact)).tolist(),
    }


def likelihood_errors(log_likelihoods: np.ndarray, exact: float) -> dict[str, float]:
    """An unbiased likelihood has a mean ratio of 1 to the exact one. Its logarithm is too low."""
    errors = log_likelihoods - exact
    return {
        "log_bias": errors.mean(),
        "log_std": errors.std(ddof=1),
        "ratio": np.exp(errors).mean(),
        "ratio_error": standard_error(np.exp(errors)),
    }
