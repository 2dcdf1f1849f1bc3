"""The problem, stopwatch and memory gauge that both sides of an ES-MDA row use."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

COMPARED_PARAMETERS = 1000


class Problem(NamedTuple):
    ensemble: np.ndarray  # (N, X)
    outputs: np.ndarray  # (N, Y)
    y: np.ndarray  # (Y,)
    var: np.ndarray  # (Y,), the diagonal of R


# Returns the updated ensemble (N, X).
Step = Callable[[Problem], np.ndarray]


@dataclass(frozen=True)
class StepJob:
    members: int
    parameters: int
    observations: int
    options: dict[str, Any]
    dtype: str
    threads: int
    repeats: int
    seed: int


@dataclass
class StepTiming:
    microseconds: float  # the median of the repeats
    repeats: list[float]
    busy_cores: float
    peak_ensembles: float  # resident memory beyond that after the imports, the input included
    shift: list[float]  # posterior minus prior mean, of the compared parameters
    spread: float  # their posterior spread
    precision: str
    threads: int
    overwriting_microseconds: float | None = None
    versions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def resident_bytes(figure: str) -> float:
    """Linux's VmRSS (now) or VmHWM (the peak), and NaN on other systems."""
    # getrusage is portable, but a child's peak there starts from its parent's.
    status = Path("/proc/self/status")
    text = status.read_text() if status.exists() else ""
    words = text.partition(f"{figure}:")[2].split()
    return 1024 * int(words[0]) if words else math.nan


def evenly(count: int, among: int) -> np.ndarray:
    return np.arange(count) * among // count


def make_problem(job: StepJob, members_last: bool) -> Problem:
    """Noisy observations of evenly spaced parameters. The layout does not change the numbers."""
    rng = np.random.default_rng(job.seed)
    ensemble = np.empty((job.members, job.parameters), job.dtype, "F" if members_last else "C")
    # A member at a time, because a second copy would count in the peak.
    for member in ensemble:
        member[:] = rng.standard_normal(job.parameters)
    outputs = np.empty_like(ensemble, shape=(job.members, job.observations))
    outputs[:] = ensemble[:, evenly(job.observations, job.parameters)]
    var = rng.uniform(0.5, 2, job.observations)
    y = rng.normal(0, np.sqrt(1 + var))
    return Problem(ensemble, outputs, y.astype(job.dtype), var.astype(job.dtype))


def clock(step: Step, problem: Problem, repeats: int) -> list[float]:
    """The microseconds of each repeat. A result is freed outside them, and before the next."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        posterior = step(problem)
        times.append(1e6 * (time.perf_counter() - start))
        del posterior
    return times


def measure(
    step: Step, job: StepJob, *, members_last: bool = False, overwriting: Step | None = None
) -> StepTiming:
    """Warm up, then time `job.repeats` steps. The peak needs a process that does nothing else."""
    after_imports = resident_bytes("VmRSS")
    problem = make_problem(job, members_last)
    compared = evenly(min(COMPARED_PARAMETERS, job.parameters), job.parameters)
    prior = problem.ensemble[:, compared]
    posterior = step(problem)[:, compared]
    if not np.array_equal(problem.ensemble[:, compared], prior):
        raise ValueError("the step overwrote the caller's ensemble")

    wall_start, cpu_start = time.perf_counter(), time.process_time()
    repeats = clock(step, problem, job.repeats)
    timing = StepTiming(
        microseconds=statistics.median(repeats),
        repeats=repeats,
        busy_cores=(time.process_time() - cpu_start) / (time.perf_counter() - wall_start),
        peak_ensembles=(resident_bytes("VmHWM") - after_imports) / problem.ensemble.nbytes,
        shift=(posterior.astype(float) - prior).mean(0).tolist(),
        spread=math.sqrt(posterior.var(0, ddof=1).mean()),
        precision=str(posterior.dtype),
        threads=job.threads,
    )
    if overwriting is not None:
        timing.overwriting_microseconds = statistics.median(
            clock(overwriting, problem, job.repeats)
        )
    return timing
