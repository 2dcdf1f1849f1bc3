"""The speed suite: torchda and a peer, one after the other, on the same work."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields, replace
from pathlib import Path

import numpy as np
import torch

import torchda as da

from . import peers, setups
from .config import (
    DTYPES,
    BenchmarkError,
    Config,
    build_method,
    choose,
    number,
    require,
    whole_number,
)
from .timing import Data, Job, Timing, measure


def check(suite: Config) -> None:
    whole_number("suite.repeats", suite["repeats"], 1)
    whole_number("suite.warmup_cycles", suite["warmup_cycles"], 2)
    choose("suite.dtype", suite["dtype"], DTYPES)
    for name, row in suite["rows"].items():
        where = f"suite.rows.{name}"
        require(where, row, "setup", "method", "peer", "peer_method", "peer_options", "batches")
        setups.twin_of(name, row, suite["cycles"])
        build_method(name, row)
        require(f"{where}.method", row["method"], "members")
        peer = choose(f"{where}.peer", row["peer"], suite["peers"])
        require(f"suite.peers.{row['peer']}", peer, "requirements", "batched")
        known = {field.name: field for field in fields(peers.Peer) if field.name != "name"}
        for key in peer:
            choose(f"A key of suite.peers.{row['peer']}", key, known)
        if not isinstance(row["batches"], list) or not row["batches"]:
            raise BenchmarkError(f"{where}.batches should be a list like [{{size:8,target:2}}].")
        for batch in row["batches"]:
            require(f"An entry of {where}.batches", batch, "size")
            whole_number(f"A size in {where}.batches", batch["size"], 1)
            if batch.get("target") is not None:
                number(f"A target in {where}.batches", batch["target"])


def run(suite: Config, seed: int, announce: Callable[[str], None]) -> Iterator[Config]:
    folder = Path(str(suite["peers_dir"] or peers.DEFAULT_FOLDER)).expanduser().resolve()
    # Everything is installed first, so that a problem shows at once and not minutes later.
    pythons, problems = {}, {}
    for name in dict.fromkeys(row["peer"] for row in suite["rows"].values()):
        try:
            pythons[name] = peers.prepare(peer_of(name, suite), folder, announce)
        except peers.PeerError as error:
            problems[name] = str(error)
            announce(f"Going on without {name}. {error}")

    for name, row in suite["rows"].items():
        peer = peer_of(row["peer"], suite)
        problem = problems.get(peer.name)
        data = make_data(row, suite, seed)
        theirs: dict[int, Timing] = {}
        for batch in row["batches"]:
            job = make_job(row, suite, batch["size"], seed)
            announce(f"Timing {name} at batch {job.batch}: torchda")
            ours = time_torchda(build_method(name, row), job, data)
            size = job.batch if peer.batched else 1
            if problem is None and size not in theirs:
                announce(f"Timing {name} at batch {size}: {peer.name}")
                try:
                    theirs[size] = peers.run_worker(
                        peer, pythons[peer.name], replace(job, batch=size), data
                    )
                except peers.PeerError as error:
                    problem = str(error)
            yield {
                "row": name,
                "members": row["method"]["members"],
                "batch": job.batch,
                "peer": peer.name,
                **compare(ours, theirs.get(size), batch.get("target")),
                **({} if size in theirs else {"error": f"{peer.name} was not timed. {problem}"}),
            }


def peer_of(name: str, suite: Config) -> peers.Peer:
    settings = suite["peers"][name]
    version = settings.get("python_version")
    # On the command line, 3.12 is read as a number.
    return peers.Peer(name, **settings | {"python_version": version and str(version)})


def make_job(row: Config, suite: Config, batch: int, seed: int) -> Job:
    twin = setups.TWINS[row["setup"]]
    return Job(
        setup=row["setup"],
        model=twin.parameters,
        obs_var=twin.obs_var,
        burn_in=twin.burn_in,
        method=row["peer_method"],
        options=row["peer_options"],
        dtype=suite["dtype"],
        batch=batch,
        repeats=suite["repeats"],
        warmup_cycles=suite["warmup_cycles"],
        seed=seed + 1,
    )


def make_data(row: Config, suite: Config, seed: int) -> Data:
    twin = setups.TWINS[row["setup"]]
    experiments = max(suite["repeats"], *(batch["size"] for batch in row["batches"]))
    # The peers forecast before their first analysis, so the start itself goes unobserved.
    truth, y = setups.simulate(row["setup"], suite["cycles"] + 1, experiments, seed)
    shape = experiments, row["method"]["members"], len(twin.start)
    ensemble = np.random.default_rng(seed).normal(twin.start, twin.start_var**0.5, shape)
    return Data(ensemble, truth[:, 1:].numpy(), y[:, 1:].numpy())


def time_torchda(method: torch.nn.Module, job: Job, data: Data) -> Timing:
    twin, dtype = setups.TWINS[job.setup], DTYPES[job.dtype]
    method, dynamics = method.to(dtype), twin.system(dtype).dynamics

    @torch.no_grad()
    def assimilate(ensemble: np.ndarray, y: np.ndarray) -> np.ndarray:
        # No forecast precedes torchda's first analysis, so this one makes the work equal.
        system = twin.system(dtype, prior=da.Ensemble(dynamics(torch.from_numpy(ensemble))))
        result = da.assimilate(method, system, torch.from_numpy(y), seed=job.seed, progress=False)
        return result.mean.numpy()

    # The report counts the diverged experiments, which makes the warning redundant.
    with warnings.catch_warnings(action="ignore", category=da.DivergenceWarning):
        return measure(assimilate, data, job, dtype=job.dtype, threads=torch.get_num_threads())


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
