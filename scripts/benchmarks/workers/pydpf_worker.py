"""Times one of pydpf's particle filters on the autoregression.

The model's parts are written out for diagonal noise, as pydpf lets its users do. Its own
`LinearGaussian` would multiply by full Cholesky factors, which is more work than torchda does.
"""

import math
from typing import Any

import pydpf
import torch
from torch import Tensor

from ..exchange import read_job, write_timing
from ..particle_timing import Filter, ParticleJob, Problem, measure


class Noise(pydpf.Module):
    """Independent Gaussian components of mean zero."""

    def __init__(self, log_var: Tensor, generator: torch.Generator) -> None:
        super().__init__()
        self.dim, self.generator = len(log_var), generator
        self.std = (log_var / 2).exp()
        self.curvature = -0.5 / log_var.exp()
        self.log_peak = -0.5 * (log_var.sum() + self.dim * math.log(2 * math.pi))

    def standard(self, *shape: int) -> Tensor:
        return torch.randn(*shape, self.dim, generator=self.generator, dtype=self.std.dtype)

    def sample(self, sample_size: tuple[int, ...]) -> Tensor:
        return self.std * self.standard(*sample_size)

    def log_density(self, sample: Tensor) -> Tensor:
        return (sample * sample) @ self.curvature + self.log_peak


class Part(pydpf.Module):
    def __init__(self, noise: Noise) -> None:
        super().__init__()
        self.noise = noise


class Prior(Part):
    def sample(self, batch_size: int, n_particles: int, **_: Any) -> Tensor:
        return self.noise.sample((batch_size, n_particles))


class Observation(Part):
    def fitness(self, state: Tensor, observation: Tensor, **_: Any) -> Tensor:
        return self.noise.log_density(state - observation.unsqueeze(1))


class Dynamics(Part):
    def __init__(self, transition: Tensor, noise: Noise) -> None:
        super().__init__(noise)
        self.transposed = transition.T

    def sample(self, prev_state: Tensor, **_: Any) -> Tensor:
        draws = self.noise.standard(*prev_state.shape[:-1])
        return torch.addcmul(prev_state @ self.transposed, self.noise.std, draws)

    def log_density(self, prev_state: Tensor, state: Tensor, **_: Any) -> Tensor:
        return self.noise.log_density(state - prev_state @ self.transposed)


def make_filter(job: ParticleJob) -> Filter:
    # pydpf makes some of its tensors in the default precision.
    torch.set_default_dtype(getattr(torch, job.dtype))
    generator = torch.Generator().manual_seed(job.seed)
    options = dict(job.options)
    kind, particles = options.pop("filter"), options.pop("particles")
    outputs = {"mean": pydpf.FilteringMean(), "factors": pydpf.LogLikelihoodFactors()}

    def run(parameters: list[Tensor], y: Tensor) -> tuple[Tensor, Tensor]:
        transition, log_q, log_r = parameters
        model = pydpf.FilteringModel(
            prior_model=Prior(Noise(torch.zeros_like(log_q), generator)),
            dynamic_model=Dynamics(transition, Noise(log_q, generator)),
            observation_model=Observation(Noise(log_r, generator)),
        )
        if kind == "KernelDPF":
            kernel = Noise(torch.full_like(log_q, 2 * math.log(options["std"])), generator)
            mixture = pydpf.KernelMixture(kernel, generator, pydpf.SystematicResampler(generator))
            method = pydpf.KernelDPF(model, mixture)
        elif kind == "OptimalTransportDPF":
            method = pydpf.OptimalTransportDPF(model, **options)
        else:
            method = getattr(pydpf, kind)(model, resampling_generator=generator, **options)
        result = method(particles, y.shape[1] - 1, outputs, y.transpose(0, 1))
        return result["mean"].transpose(0, 1), result["factors"].sum(0).flatten()

    return run


if __name__ == "__main__":
    fields, arrays = read_job()
    job = ParticleJob(**fields)
    write_timing(measure(make_filter(job), Problem(**arrays), job), ["pydpf", "torch"])
