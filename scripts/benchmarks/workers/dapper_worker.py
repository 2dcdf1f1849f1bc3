"""Times a DAPPER method on its stock set-up, without its statistics and progress bars."""

import os
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..exchange import read_job, write_timing
from ..timing import Data, Job, Timing, check_model, measure

STOCK_SETUPS = {
    "l96_standard": "dapper.mods.Lorenz96.sakov2008",
    "l63_standard": "dapper.mods.Lorenz63.sakov2012",
}
# DAPPER's radius is where the taper falls to exp(−1/2); it scales that by 1.82 for Gaspari-Cohn.
HALF_WIDTH_PER_RADIUS = 1.82


class MeanRecorder:
    """Stands in for DAPPER's statistics, which cost more than its filters do."""

    def __init__(self) -> None:
        self.means: list[np.ndarray] = []
        self.trHK, self.iters, self.N_eff, self.resmpl = (SimpleNamespace(a={}) for _ in range(4))

    def assess(self, step: int, cycle: int | None = None, stage: str = "a", **state: Any) -> None:
        # A smoother also reports forecast, intermediate and smoothed states.
        if cycle is not None and stage == "a":
            members, weights = state["E"], state.get("w")
            self.means.append(members.mean(0) if weights is None else weights @ members)

    def new_series(self, *_: Any) -> None:
        pass

    def write(self, *_: Any) -> None:
        pass


def time_dapper(job: Job, data: Data) -> Timing:
    # DAPPER reads these on import, and would otherwise make a folder in the user's home.
    os.environ.update(DAPPER_DATA_ROOT=os.getcwd(), DAPPER_LIVEPLOTTING="no", MPLBACKEND="Agg")
    import dapper
    from dapper import da_methods, mods
    from dapper.tools import progressbar
    from threadpoolctl import threadpool_info

    progressbar.disable_progbar = progressbar.disable_user_interaction = True
    dapper.set_seed(job.seed + 1)  # it refuses 0
    hmm = import_module(STOCK_SETUPS[job.setup]).HMM
    dt, steps = hmm.tseq.dt, job.model["steps"]
    options = dict(job.options)
    notes = [
        "DAPPER runs its stock set-up in its own precision, with statistics and progress bars "
        "off. It takes one experiment at a time and limits itself to one thread, so one timing "
        "serves every batch size. A process per core would multiply its throughput by up to the "
        "number of cores."
    ]
    if "half_width" in options:
        half_width = options.pop("half_width")
        options["loc_rad"] = half_width / HALF_WIDTH_PER_RADIUS
        groups, _ = hmm.Obs(0).localizer(options["loc_rad"], "x2y", "GC")
        notes.append(
            f"DAPPER's loc_rad {options['loc_rad']:.3g} is the Gaspari-Cohn half-width "
            f"{half_width:g}. By its default, it analyses {len(groups[0])} grid points together "
            f"({len(groups)} local analyses a cycle, against torchda's {hmm.Nx}) and drops "
            "observations whose taper is below 0.001."
        )

    def forecast(states: np.ndarray) -> np.ndarray:
        for _ in range(steps):
            states = hmm.Dyn(states, 0.0, dt)
        return states

    def run(ensemble: np.ndarray, y: np.ndarray) -> np.ndarray:
        (members,), (observations,) = ensemble, y
        hmm.tseq = mods.Chronology(dt, dko=steps, K=steps * len(observations))
        hmm.X0 = mods.RV(hmm.Nx, func=lambda _: members.copy())
        method = getattr(da_methods, job.method)(**options)
        method.stats = MeanRecorder()
        # The public `assimilate` is this call, after it has installed the full statistics.
        method._assimilate(hmm, None, observations)
        return np.stack(method.stats.means)[None]

    check_model(forecast, data)
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    timing = measure(run, data, job, dtype="float64", threads=threads)
    timing.notes = notes
    return timing


if __name__ == "__main__":
    job, arrays = read_job()
    write_timing(time_dapper(Job(**job), Data(**arrays)), ["dapper", "numpy", "scipy"])
