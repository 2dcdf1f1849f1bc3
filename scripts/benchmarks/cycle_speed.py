"""A speed row that times a twin experiment's cycles on each side, at several batch sizes."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import torch

import torchda as da
from torchda.core.method import Method

from . import setups
from .config import (
    DTYPES,
    BenchmarkError,
    Config,
    build_method,
    check_batches,
    ensemble_size,
    require,
    setting,
)
from .peers import PeerError, Worker
from .timing import Data, Job, Timing, measure


def check(name: str, row: Config, suite: Config) -> None:
    where = f"suite.rows.{name}"
    require(where, row, "peer_method", "batches")
    if ensemble_size(row) is None:
        raise BenchmarkError(f"{where}.method lacks members or particles.")
    setups.twin_of(name, row, suite)
    check_batches(f"{where}.batches", row["batches"])


def run(
    name: str,
    row: Config,
    suite: Config,
    seed: int,
    worker: Worker,
    announce: Callable[[str], None],
) -> Iterator[Config]:
    twin, cycles = setups.twin_of(name, row, suite)
    experiments = max(suite["repeats"], *(batch["size"] for batch in row["batches"]))
    data = make_data(twin, cycles, experiments, ensemble_size(row), seed)
    theirs: dict[int, Timing] = {}
    problem, device = worker.problem, torch.device(suite["device"])
    for batch in row["batches"]:
        job = Job(
            setup=row["setup"],
            model=twin.parameters,
            obs_var=twin.obs_var,
            burn_in=twin.burn_in,
            method=row["peer_method"],
            options=row["peer_options"],
            dtype=setting("dtype", name, row, suite)[1],
            batch=batch["size"],
            repeats=suite["repeats"],
            warmup_cycles=suite["warmup_cycles"],
            seed=seed + 1,
        )
        announce(f"Timing {name} at batch {job.batch}: torchda")
        compile = setting("compile", name, row, suite)[1]
        ours = time_torchda(build_method(name, row), twin, job, data, compile, device)
        size = job.batch if worker.peer.batched else 1
        if problem is None and size not in theirs:
            announce(f"Timing {name} at batch {size}: {row['peer']}")
            try:
                theirs[size] = Timing(**worker.run(replace(job, batch=size), **data._asdict()))
            except PeerError as error:
                problem = str(error)
        yield {
            "row": name,
            "members": ensemble_size(row),
            "batch": job.batch,
            "cycles": cycles,
            "peer": row["peer"],
            **compare(ours, theirs.get(size), batch.get("target")),
            **({} if size in theirs else {"error": f"{row['peer']} was not timed. {problem}"}),
        }


def make_data(twin: setups.Twin, cycles: int, experiments: int, members: int, seed: int) -> Data:
    # The peers forecast before their first analysis, so the start itself goes unobserved.
    truth, y = setups.simulate(twin, cycles + 1, experiments, seed)
    shape = experiments, members, len(twin.start)
    ensemble = np.random.default_rng(seed).normal(twin.start, twin.start_var**0.5, shape)
    return Data(ensemble, truth[:, 1:].numpy(), y[:, 1:].numpy())


def time_torchda(
    method: Method,
    twin: setups.Twin,
    job: Job,
    data: Data,
    compile: bool = False,
    device: torch.device | str = "cpu",
) -> Timing:
    dtype, threads = DTYPES[job.dtype], torch.get_num_threads()
    method, dynamics = method.to(device, dtype), twin.system(dtype).dynamics.to(device)

    @torch.no_grad()
    def assimilate(ensemble: np.ndarray, y: np.ndarray) -> np.ndarray:
        # No forecast precedes torchda's first analysis, so this one makes the work equal.
        members, observed = (torch.from_numpy(x).to(device) for x in (ensemble, y))
        system = twin.system(dtype, prior=da.Ensemble(dynamics(members))).to(device)
        options = {"seed": job.seed, "progress": False, "compile": compile}
        result = da.assimilate(method, system, observed, **options)
        return (result.filtered or result).mean.cpu().numpy()

    # The report gives the RMSE and counts the diverged experiments, so no warning is needed.
    with warnings.catch_warnings(action="ignore", category=da.DivergenceWarning):
        warnings.simplefilter("ignore", da.CollapseWarning)
        warnings.simplefilter("error", da.CompileWarning)
        timed = partial(measure, assimilate, data, job, dtype=job.dtype, threads=threads)
        if not compile:
            return timed()
        # The same work twice: the first time compiles every graph that it needs.
        started = time.perf_counter()
        timed()
        warm = time.perf_counter()
        with torch.compiler.set_stance("fail_on_recompile"):
            timing = timed()
        return replace(timing, compile_seconds=2 * warm - started - time.perf_counter())


def compare(ours: Timing, theirs: Timing | None, target: float | None) -> Config:
    """The ratio of the times, and each side's median RMSE on the experiments that both ran."""
    sides = {"ours": ours} if theirs is None else {"ours": ours, "theirs": theirs}
    shared = min(len(side.scores) for side in sides.values())
    ratio = None if theirs is None else theirs.microseconds / ours.microseconds
    if ratio is None:
        verdict = "not run"
    elif any(np.isinf(side.scores).any() for side in sides.values()):
        # A diverged experiment may skip work, so its time proves nothing.
        verdict = "diverged"
    elif target is None:
        verdict = None
    else:
        verdict = "pass" if ratio >= target else "FAIL"
    return {
        "ratio": ratio,
        "target": target,
        "verdict": verdict,
        "shared_experiments": shared,
        **{
            key: asdict(side) | {"rmse": statistics.median(side.scores[:shared])}
            for key, side in sides.items()
        },
    }
