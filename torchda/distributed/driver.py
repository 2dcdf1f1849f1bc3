"""The loop over time of a distributed run: members for the forecast, regions for the analysis."""

from typing import Any

import torch
from torch import Tensor

from torchda.core import divergence, storage
from torchda.core.cycle import Cycle
from torchda.core.gaps import Gaps
from torchda.core.method import Estimate
from torchda.core.random import derive_seed, resolve_seed
from torchda.core.state import EnsembleBelief, State
from torchda.core.system import StateSpaceModel
from torchda.core.values import require_count, require_within
from torchda.distributed import members
from torchda.distributed.checkpoints import Checkpoints
from torchda.distributed.fingerprint import Marks, require_alike
from torchda.distributed.local import Region
from torchda.distributed.setting import Setting
from torchda.distributed.share import Share
from torchda.distributed.team import Team
from torchda.methods.ensemble.letkf import LETKF


@torch.no_grad()
def assimilate(
    method: LETKF,
    system: StateSpaceModel,
    y: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    state: State | None = None,
    seed: int | None = None,
    checkpoint: storage.PathLike | None = None,
    checkpoint_every: int | None = None,
    timeout: float = 1800.0,
) -> Share:
    """Run the LETKF on one large problem. Every rank calls this, with the same arguments.

    Args:
        y, times, inputs, seed: As for `torchda.assimilate`, with no batch axes.
        state: Continue from this rank's `Share.state`, or from the state of a plain run.
        checkpoint: A folder that all ranks see. If it holds a checkpoint of this run, the run
            continues from there, on any number of ranks.
        checkpoint_every: The rows from one checkpoint to the next, by default 1. The last row
            always has one.
        timeout: The seconds that a rank waits for a silent one, before it raises.
    """
    timeout = require_within("timeout", timeout, "(0, inf)")
    team = Team(_device(y, system), timeout)
    with team.together():
        every = _interval(checkpoint, checkpoint_every)
        setting = Setting(team, method, system, y, times, inputs, state)
        problem, split, rows = setting.problem, setting.split, len(setting.y)
        if seed is None and state is not None:
            seed = state.seed
        seed = None if seed is None else resolve_seed(seed)
        require_alike(team, setting.marks(rows) | {"seed": str(seed), "checkpoints": str(every)})
        saved = None if checkpoint is None else Checkpoints(team, checkpoint)
        seed = team.each(resolve_seed(saved.seed if seed is None and saved else seed))[0]

        def marks(rows: int) -> Marks:
            return setting.marks(rows) | {"seed": str(seed)}

        if saved is not None:
            saved.require_same(marks, rows)
        if team.rank == 0:
            problem.warn_of_surprises()
        region = Region(team, method, problem, split)
        numbers, variables = split[team.rank], region.state.own_columns
        estimates, first = problem.like.new_empty(2, rows, len(variables)), 0
        if saved is not None and saved.rows:
            own, first = saved.members(numbers, problem.state_dim, problem.like), saved.rows
            saved.restore(estimates, variables)
        else:
            own = setting.start(seed)

        done = 0 if state is None else state.cycle
        for row in range(first, rows):
            cycle = _cycle(setting, row, (derive_seed(seed, "cycles"), done + row))
            if not cycle.first:
                own = members.propagate(team, own, split, cycle, seed)
            predicted = None
            if not cycle.blank:
                region.follow(cycle)
                predicted = region.predict(own, cycle)
            # One name for both layouts, so that neither outlives its use.
            own = region.state.to_columns(own)
            own, estimate = region.update(own, predicted, cycle)
            _require_finite(estimate, cycle, method)
            estimates[0, row], estimates[1, row] = estimate.mean, estimate.var
            own = region.state.to_rows(own)
            if saved is not None and ((row + 1) % every == 0 or row + 1 == rows):
                saved.save(numbers, own, estimates[:, : row + 1], variables, seed, marks(row + 1))

    clock, healthy = problem.timeline.times, torch.full((), -1, device=own.device)
    return Share(
        variables=variables,
        mean=estimates[0],
        var=estimates[1],
        members=numbers,
        state=State(EnsembleBelief(own), clock[-1].clone(), done + rows, seed, healthy),
        times=clock,
        _regions=region.state.columns,
        _timeout=timeout,
    )


def _device(y: Any, system: Any) -> torch.device:
    """That of the data, before they are checked: the ranks must meet to refuse them together."""
    if isinstance(values := y if isinstance(y, Tensor) else getattr(y, "values", None), Tensor):
        return values.device
    listed = isinstance(y, list | tuple) and isinstance(system, StateSpaceModel)
    return system._like().device if listed else torch.device("cpu")


def _interval(checkpoint: Any, every: Any) -> int:
    """The rows between checkpoints, or 0 for none."""
    if checkpoint is None and every is not None:
        raise ValueError("checkpoint_every needs checkpoint=, the folder to write to.")
    if checkpoint is None:
        return 0
    return 1 if every is None else require_count("checkpoint_every", every, 1)


def _cycle(setting: Setting, row: int, stream: tuple[int, int]) -> Cycle:
    y = setting.y[row : row + 1]
    gaps, zeroed = Gaps(y), y[0].masked_fill(y[0].isnan(), 0)
    return Cycle(setting.problem, row, zeroed, gaps.present(0), not gaps.observed[0], stream, None)


def _require_finite(estimate: Estimate, cycle: Cycle, method: LETKF) -> None:
    if divergence.newly_diverged(estimate, estimate.mean.new_full((), -1)) is not None:
        raise RuntimeError(f"The ensemble diverged at cycle {cycle.number}. {method.advice}")
