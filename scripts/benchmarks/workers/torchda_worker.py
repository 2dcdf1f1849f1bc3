"""Times one ES-MDA step of torchda, in a process whose peak memory is that step's alone."""

import numpy as np
import torch
from hydra.utils import instantiate

import torchda as da

from ..exchange import read_job, write_timing
from ..step_timing import Problem, StepJob, StepTiming, measure


def time_torchda(job: StepJob) -> StepTiming:
    torch.set_num_threads(job.threads)
    method = instantiate(job.options, _convert_="all")

    def step(problem: Problem) -> np.ndarray:
        ensemble, outputs, y, var = map(torch.from_numpy, problem)
        run = da.Inversion(method, ensemble, y, da.Gaussian(var=var), seed=job.seed + 1)
        run.tell(outputs)
        return run.ensemble.numpy()

    with torch.no_grad():
        return measure(step, job)


if __name__ == "__main__":
    job, _ = read_job()
    write_timing(time_torchda(StepJob(**job)), ["torchda", "torch", "numpy"])
