"""The stopwatch that times every side of a twin experiment."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .scores import rmse

# Maps starting ensembles (B, N, X) and observations (B, T, Y) to filtering means (B, T, X).
Filter = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Data(NamedTuple):
    """E experiments. The ensembles stand one forecast before the first observation."""

    ensemble: np.ndarray  # (E, N, X)
    truth: np.ndarray  # (E, T, X)
    y: np.ndarray  # (E, T, Y)


@dataclass(frozen=True)
class Job:
    setup: str
    model: dict[str, Any]
    obs_var: float
    burn_in: int
    method: str
    options: dict[str, Any]
    dtype: str
    batch: int
    repeats: int
    warmup_cycles: int
    seed: int


@dataclass
class Timing:
    microseconds: float  # per experiment and cycle: the median of the repeats
    repeats: list[float]
    busy_cores: float  # CPU time over wall time, which shows how many threads really worked
    scores: list[float]  # the RMSE of experiments 0, 1, …
    precision: str
    threads: int
    versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    compile_seconds: float | None = None


def measure(run: Filter, data: Data, job: Job, *, dtype: str, threads: int) -> Timing:
    """Warm up, then time `job.repeats` runs of `job.batch` experiments.

    Each repeat takes the next experiments, wrapping around, so that a side which runs one at a
    time is still scored on several.
    """
    ensemble, y = data.ensemble.astype(dtype), data.y.astype(dtype)
    experiments, cycles, _ = y.shape
    run(ensemble[: job.batch], y[: job.batch, : job.warmup_cycles])

    walls, cpu = [], 0.0
    scores: dict[int, float] = {}
    for repeat in range(job.repeats):
        chosen = (repeat * job.batch + np.arange(job.batch)) % experiments
        inputs = ensemble[chosen], y[chosen]
        wall_start, cpu_start = time.perf_counter(), time.process_time()
        mean = run(*inputs)
        walls.append(time.perf_counter() - wall_start)
        cpu += time.process_time() - cpu_start
        scores.update(zip(chosen, rmse(mean, data.truth[chosen], job.burn_in), strict=True))

    repeats = [1e6 * wall / (job.batch * cycles) for wall in walls]
    return Timing(
        microseconds=statistics.median(repeats),
        repeats=repeats,
        busy_cores=cpu / sum(walls),
        scores=[scores[index] for index in sorted(scores)],
        precision=str(mean.dtype),
        threads=threads,
    )


def check_model(forecast: Callable[[np.ndarray], np.ndarray], data: Data) -> None:
    """Refuse to time a peer whose model is not the one that made the truth."""
    truth = data.truth[0]
    if not np.allclose(forecast(truth[:-1]), truth[1:], rtol=0, atol=1e-4 * truth.std()):
        raise ValueError("the peer's model does not reproduce the truth")
