"""Twin experiments: a truth and its observations, drawn from the system itself."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core import arguments, divergence
from torchda.core.labelled import unlabelled
from torchda.core.precision import networks_only
from torchda.core.problem import Problem
from torchda.core.random import derive_seed, generator_for, resolve_seed
from torchda.core.system import StateSpaceModel, stated_dim
from torchda.core.timeline import Timeline
from torchda.core.values import require_count


def simulate(
    system: StateSpaceModel,
    steps: int,
    batch: Sequence[int] | int = (),
    seed: int | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
) -> tuple[Float[Tensor, "*batch T X"], Float[Tensor, "*batch T Y"]]:
    """Draw `(truth, y)` for `steps` rows, in the dtype and on the device of the prior.

    The first row of the truth is a draw from the prior; from an `Ensemble`, one of its members.
    `batch` broadcasts with the batch axes of the system's parameters.
    """
    arguments.check_system(system)
    steps, like = require_count("steps", steps, 1), system._like()
    timeline = Timeline(steps, unlabelled(None, times)[1], inputs, None, system.dynamics, like)
    sizes = batch if isinstance(batch, Sequence) else (batch,)
    generator = generator_for(derive_seed(resolve_seed(seed), "truth"), 0, like.device)
    with networks_only():
        problem = Problem.fitting(system, timeline, like, stated_dim(system.obs_noise))
        problem.warn_of_surprises()
        problem.admit("batch", [require_count("Each size in batch", size, 1) for size in sizes])
        truth, y = _drawn(problem, generator)
    seen = y.masked_fill(y.isnan(), 0) if problem.moves else y  # what has no place is a gap
    failures = divergence.first_failure(torch.cat([truth, seen], dim=-1))
    divergence.report(failures, "Try a shorter model step, or a prior nearer the attractor.")
    return truth, y


def _drawn(problem: Problem, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    x, states, observations = _first_truth(problem, generator), [], []
    for row in range(problem.timeline.rows):
        context = problem.timeline.context(row)
        if row:
            x = problem.transition.law(x, context).draw(generator).values
        states.append(x := problem.domain.shown(x))
        observations.append(problem.likelihood.law(x, context).draw(generator).values)
    truth, y = torch.cat(states, dim=-2), torch.cat(observations, dim=-2)
    return truth, y if problem.obs_circle is None else problem.obs_circle.wrap(y)


def _first_truth(problem: Problem, generator: torch.Generator) -> Float[Tensor, "*batch 1 X"]:
    if problem.prior.members is None:
        return problem.initial_members(1, generator)
    members = problem.prior.members.expand(*problem.batch, -1, -1)
    chosen = torch.randint(
        members.shape[-2], (*problem.batch, 1, 1), generator=generator, device=members.device
    )
    return members.take_along_dim(chosen, dim=-2)
