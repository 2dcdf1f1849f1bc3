"""Times torchda's particle filter, in a process as fresh as the peer's."""

import itertools

from hydra.utils import instantiate
from torch import Tensor

import torchda as da

from .. import autoregression
from ..exchange import read_job, write_timing
from ..particle_timing import Filter, ParticleJob, Problem, measure


def make_filter(job: ParticleJob) -> Filter:
    method = instantiate(job.options, _convert_="all")
    seeds = itertools.count(job.seed)

    def run(parameters: list[Tensor], y: Tensor) -> tuple[Tensor, Tensor]:
        system = autoregression.system(*parameters)
        result = da.assimilate(method, system, y, seed=next(seeds), progress=False)
        return result.mean, result.log_likelihood

    return run


if __name__ == "__main__":
    fields, arrays = read_job()
    job = ParticleJob(**fields)
    write_timing(measure(make_filter(job), Problem(**arrays), job), ["torchda", "torch"])
