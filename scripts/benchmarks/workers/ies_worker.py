"""Times one ES-MDA step of iterative_ensemble_smoother."""

from functools import partial

import numpy as np
from iterative_ensemble_smoother import ESMDA

from ..exchange import read_job, write_timing
from ..step_timing import Problem, StepJob, StepTiming, measure


def time_ies(job: StepJob) -> StepTiming:
    def step(problem: Problem, overwrite: bool = False) -> np.ndarray:
        outputs = problem.outputs.T
        smoother = ESMDA(problem.var, problem.y, **job.options)
        # Its own draws are not centred, so they would move the mean at random.
        draws = np.random.default_rng(job.seed + 1).standard_normal(outputs.shape, outputs.dtype)
        draws = np.sqrt(problem.var)[:, None] * (draws - draws.mean(1, keepdims=True))
        smoother.prepare_assimilation(Y=outputs, truncation=1.0, observation_perturbations=draws)
        return smoother.assimilate_batch(X=problem.ensemble.T, overwrite=overwrite).T

    timing = measure(step, job, members_last=True, overwriting=partial(step, overwrite=True))
    timing.notes = [
        "ies is iterative_ensemble_smoother, with the members on the last axis, all parameters "
        "in one batch, centred perturbations and no truncation."
    ]
    return timing


if __name__ == "__main__":
    job, _ = read_job()
    write_timing(time_ies(StepJob(**job)), ["iterative_ensemble_smoother", "numpy", "scipy"])
