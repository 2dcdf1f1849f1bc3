"""The gradients suite: each resampler's gradient of the log-likelihood against the exact one."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchda as da
from torchda.core.method import Method

from . import autoregression
from .config import (
    DTYPES,
    BenchmarkError,
    Config,
    build_method,
    choose,
    number,
    require,
    setting,
    whole_number,
)
from .estimates import gradient_errors, likelihood_errors

TIMED_BATCHES = 3


class Estimates(NamedTuple):
    log_likelihoods: np.ndarray  # (runs,)
    gradients: np.ndarray  # (runs, 3)
    seconds: float


def check(suite: Config) -> None:
    choose("suite.dtype", suite["dtype"], DTYPES)
    number("suite.standard_errors", suite["standard_errors"])
    build_method("baseline", {"method": suite["baseline"]})
    for name, series in suite["series"].items():
        check_series(f"suite.series.{name}", series)
    for name, row in suite["rows"].items():
        where = f"suite.rows.{name}"
        require(where, row, "method")
        require(f"{where}.method", row["method"], "particles")
        build_method(name, row)
        whole_number(*setting("runs", name, row, suite), 2, ", for a standard error")
        whole_number(*setting("batch", name, row, suite), 1)
        key, chosen = setting("use", name, row, suite)
        if not isinstance(chosen, list) or not chosen:
            raise BenchmarkError(f"{key} should be a list like [short]; got {chosen!r}.")
        for series in chosen:
            choose(f"An entry of {key}", series, suite["series"])
        if row.get("target") is not None:
            number(f"{where}.target", row["target"])


def check_series(where: str, series: Config) -> None:
    require(where, series, "steps", "missing", "truth", "at")
    steps = whole_number(f"{where}.steps", series["steps"], 2)
    missing = series["missing"]
    if not isinstance(missing, list) or any(step not in range(steps) for step in missing):
        raise BenchmarkError(f"{where}.missing should list steps below {steps}; got {missing!r}.")
    for key in ("truth", "at"):
        autoregression.check(f"{where}.{key}", series[key])


def run(suite: Config, seed: int, announce: Callable[[str], None]) -> Iterator[Config]:
    for label, series in suite["series"].items():
        y = observe(series, seed)
        exact = differentiate(da.KalmanFilter(), series["at"], y, runs=1, seed=seed)
        y = y.to(DTYPES[suite["dtype"]])
        for name, row in suite["rows"].items():
            if label in setting("use", name, row, suite)[1]:
                announce(f"Running {name} on the {label} series")
                estimates, cost = repeat(name, row, suite, series["at"], y, seed + 1)
                yield {
                    "row": name,
                    "series": label,
                    "particles": row["method"]["particles"],
                    "cost": cost,
                    **judge(estimates, exact, row.get("target"), suite["standard_errors"]),
                }


def observe(series: Config, seed: int) -> Tensor:
    system = autoregression.system(*autoregression.parameters(series["truth"]))
    _, y = da.simulate(system, steps=series["steps"], seed=seed)
    y[series["missing"]] = torch.nan
    return y


@torch.enable_grad()
def differentiate(method: Method, at: Config, y: Tensor, runs: int, seed: int) -> Estimates:
    """Each run has its own copy of the parameters, so one backward pass keeps them apart."""
    start = time.perf_counter()
    copies = [
        value.to(y).expand(runs, *value.shape).clone().requires_grad_()
        for value in autoregression.parameters(at)
    ]
    system = autoregression.system(*copies)
    # Collapse is part of what is measured.
    with warnings.catch_warnings(action="ignore", category=da.CollapseWarning):
        result = da.assimilate(method, system, y.expand(runs, -1, -1), seed=seed, progress=False)
    gradients = torch.autograd.grad(result.log_likelihood.sum(), copies)
    return Estimates(
        result.log_likelihood.detach().double().numpy(),
        torch.stack([gradient.flatten() for gradient in gradients], -1).double().numpy(),
        time.perf_counter() - start,
    )


def repeat(
    name: str, row: Config, suite: Config, at: Config, y: Tensor, seed: int
) -> tuple[Estimates, float]:
    """All of a row's runs, and their time over the baseline's with as many particles."""
    runs, batch = (setting(key, name, row, suite)[1] for key in ("runs", "batch"))
    method = build_method(name, row).to(y.dtype)
    particles = row["method"]["particles"]
    baseline = build_method("baseline", {"method": suite["baseline"]}, particles=particles)
    firsts = range(0, runs, batch)
    parts, costs = [], []
    for index, first in enumerate(firsts):
        work = at, y, min(batch, runs - first), seed * len(firsts) + index
        parts.append(differentiate(method, *work))
        # The two take turns, so that a change in the machine's speed reaches both.
        if index < TIMED_BATCHES:
            costs.append(parts[-1].seconds / differentiate(baseline, *work).seconds)
    log_likelihoods, gradients, seconds = zip(*parts, strict=True)
    estimates = Estimates(np.concatenate(log_likelihoods), np.concatenate(gradients), sum(seconds))
    return estimates, statistics.median(costs)


def judge(
    estimates: Estimates, exact: Estimates, target: float | None, standard_errors: float
) -> Config:
    gradient = gradient_errors(estimates.gradients, exact.gradients[0])
    likelihood = likelihood_errors(estimates.log_likelihoods, exact.log_likelihoods[0])
    if not all(np.isfinite(values).all() for values in estimates):
        verdict = "diverged"
    elif target is None:
        verdict = None
    else:
        # The norm's relative bias is at most the greatest of the components'.
        close = max(map(abs, gradient["component_bias"])) <= target
        unbiased = abs(likelihood["ratio"] - 1) <= standard_errors * likelihood["ratio_error"]
        verdict = "pass" if close and unbiased else "FAIL"
    return {
        "runs": len(estimates.gradients),
        "seconds": estimates.seconds,
        "gradient": {"exact": exact.gradients[0].tolist(), **gradient},
        "likelihood": {"exact": exact.log_likelihoods[0], **likelihood},
        "target": target,
        "verdict": verdict,
    }
