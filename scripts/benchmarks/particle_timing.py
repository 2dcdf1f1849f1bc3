"""The stopwatch that times both sides' particle filters, with and without the backward pass."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .scores import rmse

# Maps (F, log Q, log R) and y (B, T, X) to filtering means (B, T, X) and log-likelihoods (B,).
Filter = Callable[[list[Tensor], Tensor], tuple[Tensor, Tensor]]


class Problem(NamedTuple):
    transition: np.ndarray  # (X, X)
    log_q: np.ndarray  # (X,)
    log_r: np.ndarray  # (X,)
    truth: np.ndarray  # (E, T, X)
    y: np.ndarray  # (E, T, X)


@dataclass(frozen=True)
class ParticleJob:
    options: dict[str, Any]
    batches: list[int]
    dtype: str
    threads: int
    repeats: int
    seed: int


@dataclass
class ParticleTiming:
    passes: list[dict[str, Any]]  # for each batch size: forward, then forward and backward
    versions: dict[str, str] = field(default_factory=dict)


def measure(run: Filter, problem: Problem, job: ParticleJob) -> ParticleTiming:
    torch.set_num_threads(job.threads)
    np.empty(2**24, np.uint8)  # the peer also gets what torchda's `keep_scratch_memory` does
    return ParticleTiming(
        [
            measure_pass(run, problem, job, batch, backward)
            for batch in job.batches
            for backward in (False, True)
        ]
    )


def measure_pass(
    run: Filter, problem: Problem, job: ParticleJob, batch: int, backward: bool
) -> dict[str, Any]:
    """Filter the first `batch` experiments once to warm up, then `job.repeats` times."""
    *parameters, y = (
        torch.from_numpy(array.astype(job.dtype)) for array in (*problem[:3], problem.y[:batch])
    )
    repeats, scores, log_likelihoods, gradients = [], [], [], []
    for _ in range(1 + job.repeats):
        leaves = [value.clone().requires_grad_() for value in parameters]
        start = time.perf_counter()
        with torch.set_grad_enabled(backward):
            mean, log_likelihood = run(leaves, y)
            if backward:
                log_likelihood.mean().backward()
        repeats.append(1e6 * (time.perf_counter() - start) / (batch * y.shape[1]))
        scores += rmse(mean.detach().numpy(), problem.truth[:batch], burn_in=0)
        log_likelihoods.append(log_likelihood.mean().item())
        if backward:
            gradients.append(torch.cat([leaf.grad.flatten() for leaf in leaves]))
    return {
        "batch": batch,
        "backward": backward,
        "microseconds": statistics.median(repeats[1:]),  # per experiment and cycle
        "repeats": repeats[1:],
        "rmse": statistics.fmean(scores),
        "log_likelihood": statistics.fmean(log_likelihoods),
        "gradient": torch.stack(gradients).mean(0).tolist() if backward else [],
        "precision": str(mean.dtype).removeprefix("torch."),
        "threads": torch.get_num_threads(),
    }
