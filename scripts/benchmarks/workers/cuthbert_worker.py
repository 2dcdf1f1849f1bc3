"""Times cuthbert's EnKF, compiled, in whichever of its forms is fastest here."""

import os
import timeit
from collections.abc import Callable
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.ensemble_kalman.ensemble_kalman_filter import EnKFState, build_filter
from jax import Array

from ..exchange import read_job, write_timing
from ..timing import Data, Filter, Job, Timing, check_model, measure


def lorenz96(x: Array, *, dim: int, forcing: float, dt: float, steps: int) -> Array:
    def slope(x: Array) -> Array:
        ring = jnp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:dim]) * ring[1:-2] - x + forcing

    for _ in range(steps):
        k1 = slope(x)
        k2 = slope(x + dt / 2 * k1)
        k3 = slope(x + dt / 2 * k2)
        k4 = slope(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x


MODELS: dict[str, Callable[..., Array]] = {"l96_standard": lorenz96}


def compile_filter(job: Job, data: Data, subspace: bool, vectorize: bool) -> Filter:
    _, members, dim = data.ensemble.shape
    forecast = partial(MODELS[job.setup], **job.model)
    std = jnp.full(dim, job.obs_var**0.5, job.dtype)
    noise_factor = std if subspace else jnp.diag(std)
    enkf = build_filter(
        init_sample=lambda key: jnp.zeros(dim, job.dtype),
        get_dynamics=lambda y: lambda x, key: forecast(x),
        get_observations=lambda y: (lambda x: x, noise_factor, y),
        n_particles=members,
        inflation=job.options["inflation"] - 1,  # it multiplies the anomalies by 1 + inflation
        ensemble_subspace=subspace,
    )

    # `cuthbert.filter` would also store every ensemble, which torchda is not asked to do.
    def cycle(state: EnKFState, y: Array) -> tuple[EnKFState, Array]:
        state = enkf.filter_combine(state, enkf.filter_prepare(y, key=state.key))
        return state, state.mean

    def experiment(inputs: tuple[Array, Array, Array]) -> Array:
        key, ensemble, y = inputs
        state = enkf.init_prepare(key=key)._replace(ensemble=ensemble, model_inputs=y[0])
        return jax.lax.scan(cycle, state, y)[1]

    batched = jax.jit(jax.vmap(experiment) if vectorize else partial(jax.lax.map, experiment))
    keys = jax.random.split(jax.random.key(job.seed), job.batch)

    def run(ensemble: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.asarray(batched((keys, ensemble, y)).block_until_ready())

    return run


def time_cuthbert(job: Job, data: Data) -> Timing:
    if job.method != "EnKF" or job.setup not in MODELS:
        raise ValueError(f"this worker runs only the EnKF, on {', '.join(MODELS)}")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", job.dtype == "float64")
    check_model(jax.vmap(partial(MODELS[job.setup], **job.model)), data)
    ensemble, y = (array[: job.batch].astype(job.dtype) for array in (data.ensemble, data.y))

    forms = product([False, True], [False, True] if job.batch > 1 else [False])
    candidates = {form: compile_filter(job, data, *form) for form in forms}
    # The forms take turns, so that a busy moment cannot count against one of them alone. The
    # first round compiles, and the minimum leaves it out.
    trials = [
        (timeit.timeit(partial(run, ensemble, y[:, : job.warmup_cycles]), number=1), form)
        for _ in range(4)
        for form, run in candidates.items()
    ]
    _, (subspace, vectorize) = min(trials)
    run = candidates[subspace, vectorize]
    run(ensemble, y)  # each length is compiled anew, and that must not be timed

    # XLA does not report its thread count: it makes one thread for each core that it may use.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    timing = measure(run, data, job, dtype=job.dtype, threads=cores or 1)
    timing.notes = [
        "cuthbert is compiled with jax.jit, and compiling is not timed. Its threads are XLA's, "
        f"with OPENBLAS_NUM_THREADS={os.environ.get('OPENBLAS_NUM_THREADS', 'unset')}. It inflates "
        "by the same factor as torchda, but after the forecast instead of before it.",
        f"cuthbert at batch {job.batch} uses the form that was fastest in a trial: the analysis in "
        f"{'ensemble' if subspace else 'observation'} space, "
        f"{'with' if vectorize else 'without'} vmap.",
    ]
    return timing


if __name__ == "__main__":
    job, arrays = read_job()
    timing = time_cuthbert(Job(**job), Data(**arrays))
    write_timing(timing, ["cuthbert", "cuthbertlib", "jax", "jaxlib", "numpy"])
