"""The one driver of every method over time."""

import dataclasses
from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchda.core import arguments, divergence, labels
from torchda.core.gaps import Gaps
from torchda.core.labelled import bare_inputs, labels_apart
from torchda.core.loop import Loop, Position
from torchda.core.method import Method
from torchda.core.observations import Observations
from torchda.core.precision import networks_only
from torchda.core.problem import Problem
from torchda.core.random import derive_seed, generator_for, resolve_seed
from torchda.core.result import Estimates, Result
from torchda.core.state import State
from torchda.core.system import StateSpaceModel
from torchda.core.timeline import Timeline
from torchda.core.values import Value, require_count, require_flag


class _Options(NamedTuple):
    record: Collection[str]
    seed: int | None
    progress: bool | None
    checkpoint_every: int | None
    compile: bool


def assimilate(
    method: Method,
    system: StateSpaceModel,
    y: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    state: State | None = None,
    record: Collection[str] = (),
    seed: int | None = None,
    progress: bool | None = None,
    checkpoint_every: int | None = None,
    screen: Value | None = None,
    compile: bool = False,
) -> Result:
    """Run a method over observations.

    Args:
        y: Observations, (*batch, T, Y). NaN means "not observed". The run takes their dtype
            and device. `Observations`, pandas and xarray objects bring their times and labels,
            and a list of those is a batch of series, of any lengths.
        times: The time of each row, (T,) or (*batch, T). Dates count in days.
        inputs: (*batch, T, U), for the models that name `u`.
        state: Continue from here, with a forecast before the first row. Without it, the prior
            is the state at the first row.
        record: Any of "log_likelihood", "ensemble", "cov", "innovation" and, for particles,
            "weights".
        seed: Fixes the run. A continued run keeps its seed unless it is given another.
        progress: Show a bar once a run has lasted two seconds. By default, only on a terminal.
        checkpoint_every: Keep only every so many cycles' states for the backward pass, which
            then repeats the cycles between them. Values and gradients stay the same. The models
            must not change before that pass.
        screen: Treat an observation as a gap if it lies more than this many standard deviations
            from its forecast, and report it in `.rejected`. One number, or (*batch, Y).
        compile: Run each cycle through `torch.compile`, which at first takes seconds to minutes.
            The draws are the same, and the results agree to the solvers' tolerance. What cannot
            be compiled runs uncompiled, with a `CompileWarning`.
    """
    arguments.check_roles(method, system, state)
    y, times, labelled = labels_apart(y, times)
    options = _Options(record, seed, progress, checkpoint_every, compile)
    with networks_only():
        problem, y, limit = _posed(system, y, times, bare_inputs(inputs, labelled), state, screen)
        if labelled is not None and times is not None:
            problem.timeline.check_pace(labelled.times, state)
        result = _run(method, problem, y, state, options, limit)
    return _with_labels(result, problem, labelled)


def assimilate_stretch(
    method: Method,
    system: StateSpaceModel,
    y: Tensor,
    times: Any,
    inputs: Any,
    state: State | None,
    *,
    last: bool,
    record: Collection[str],
    seed: int,
    screen: Value | None,
    compile: bool = False,
) -> Result:
    """One of many consecutive calls. A smoother that passes back over all rows does so once."""
    with networks_only():
        problem, y, limit = _posed(system, y, times, inputs, state, screen)
        options = _Options(record, seed, False, None, compile)
        return _run(method, problem, y, state, options, limit, retrace=last)


def forecast(
    method: Method,
    system: StateSpaceModel,
    state: State,
    steps: int,
    *,
    times: Any = None,
    inputs: Any = None,
    record: Collection[str] = (),
    seed: int | None = None,
    progress: bool | None = None,
    checkpoint_every: int | None = None,
    compile: bool = False,
) -> Result:
    """Run `steps` rows ahead of a state, with no observations. The options are `assimilate`'s.

    After labelled observations, `times=observations.ahead(steps)` carries their labels on.
    """
    if state is None:
        raise ValueError("forecast needs a state to start from, such as result.state.")
    arguments.check_roles(method, system, state)
    steps, like = require_count("steps", steps, 1), state.belief[0].new_empty(0)
    if system._like().device.type != "cpu":  # a state is loaded on the CPU
        like = like.to(system._like().device)
    empty = times if isinstance(times, Observations) else like.new_full((steps, 1), torch.nan)
    _, times, labelled = labels_apart(empty, times)
    options = _Options(record, seed, progress, checkpoint_every, compile)
    with networks_only():
        problem = _problem(system, steps, times, bare_inputs(inputs, labelled), state, like, None)
        y = like.new_full((steps, problem.obs_dim), torch.nan)
        result = _run(method, problem, y, state, options)
    return _with_labels(result, problem, labelled)


def _posed(
    system: StateSpaceModel, y: Any, times: Any, inputs: Any, state: State | None, screen: Any
) -> tuple[Problem, Tensor, Tensor | None]:
    y = arguments.observations(y, system)
    problem = _problem(system, y.shape[-2], times, inputs, state, y.new_empty(0), y.shape[-1])
    arguments.check_observations(y, problem)
    return problem, y, None if screen is None else arguments.screen(screen, problem)


def _with_labels(result: Result, problem: Problem, y: Observations | None) -> Result:
    if y is None:
        return result
    state = labels.of_state(problem.system, problem.state_dim, y)
    return dataclasses.replace(result, _labels=labels.Labels(y, state))


def _problem(
    system: StateSpaceModel,
    rows: int,
    times: Any,
    inputs: Any,
    state: State | None,
    like: Tensor,
    obs_dim: int | None,
) -> Problem:
    timeline = Timeline(rows, times, inputs, state, system.dynamics, like)
    if state is None:
        return Problem.fitting(system, timeline, like, obs_dim)
    return Problem(system, timeline, like, system._state_dim() or state.belief[0].shape[-1])


def _run(
    method: Method,
    problem: Problem,
    y: Tensor,
    state: State | None,
    options: _Options,
    screen: Tensor | None = None,
    retrace: bool = True,
) -> Result:
    record, seed, progress, checkpoint_every, compile = options
    compile = require_flag("compile", compile)
    if checkpoint_every is not None:
        checkpoint_every = require_count("checkpoint_every", checkpoint_every, 1)
    record = arguments.records(record, method)
    problem.warn_of_surprises()
    constants = method.prepare(problem)
    seed = state.seed if seed is None and state is not None else resolve_seed(seed)
    if state is None:
        belief = method.start(problem, generator_for(derive_seed(seed, "prior"), 0, y.device))
        done, diverged = 0, torch.full(problem.batch, -1, device=y.device)
    else:
        belief, diverged = arguments.continued(state, method, problem)
        done = state.cycle
    aside = diverged >= 0 if state is not None and (diverged >= 0).any() else None

    gaps, first = Gaps(y), problem.domain.tidy_belief(belief)
    rows, hidden = range(y.shape[-2]), None if progress is None else not progress
    new_bar = partial(tqdm, rows, unit="cycle", delay=2, leave=False, disable=hidden)

    def result(belief: Any, diverged: Tensor, **fields: Any) -> Result:
        times = problem.timeline.times
        state = State(belief, times[..., -1].clone(), done + len(rows), seed, diverged)
        return Result(**fields, state=state, times=times, diverged=diverged)

    if aside is None and screen is None and "innovation" not in record:
        with new_bar() as bar:
            swept = method.sweep(first, y, gaps, problem, record, bar.update)
        if swept is not None:
            last, all_rows = swept
            fields = {name: getattr(all_rows, name) for name in ("mean", "var", "cov")}
            fields |= {"filtered": Estimates(**fields), "log_likelihood": all_rows.log_likelihood}
            return result(last, diverged, **fields)

    loop, bar = Loop(method, y, gaps, record, seed, done, screen, compile), new_bar()
    position = Position(first, diverged, aside, torch.zeros_like(diverged, dtype=torch.bool))
    if checkpoint_every is None or not torch.is_grad_enabled():
        position, history = loop.run(position, bar, problem, constants)
    else:
        position, history = loop.run_in_segments(
            position, bar, problem, constants, checkpoint_every
        )
    last, diverged, aside, impossible = position

    belief = history.whole(first, last)
    fields = history.fields(belief, diverged - done, aside, retrace)
    if aside is not None:
        divergence.report(diverged, method.advice, impossible)
        if fields["effective_size"] is not None:
            fields["log_likelihood"] = fields["log_likelihood"].masked_fill(impossible, -torch.inf)
    if fields["effective_size"] is not None:
        divergence.report_collapse(fields["effective_size"], done, *method.collapse())
    return result(belief, diverged, **fields)
