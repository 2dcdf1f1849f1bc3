"""The cycles of a run through `torch.compile`.

A thin eager part draws the noise, calls one graph for the whole cycle, and reads one number. That
tells whether the cycle was healthy and whether its `Plan` held. If not, the cycle is made again,
so no result depends on which plan was tried first.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core import fallback, host
from torchda.core.cycle import Cycle
from torchda.core.distributions import unchecked
from torchda.core.kernels import Flat, Repeated
from torchda.core.method import Estimate
from torchda.core.step import Step
from torchda.core.timeline import Context
from torchda.linalg.basic import keep_scratch_memory

MOST_GRAPHS = 12  # in one run


class Form(NamedTuple):
    """What a rehearsal shows of a cycle's results, and what tells its graph from others."""

    belief: Any  # its type
    notes: tuple[str, ...] | None
    gradients: bool
    blank: bool
    complete: bool


def perform(step: Step, form: Form, counts: tuple[int, ...], bound: float, tensors: Flat) -> Flat:
    """The function that is compiled. Its first result is the evidence."""
    y, present, t, dt, u, *rest = tensors
    size = len(form.belief._fields)
    belief, scene = form.belief(*rest[:size]), host.Performance(counts, bound, rest[size:])
    cycle = Cycle.unnumbered(step.problem, Context(t=t, dt=dt, u=u), y, present, form.blank)
    outside, host.stage.scene = host.stage.scene, scene
    following, estimate = step(belief, cycle)
    host.stage.scene = outside

    for x in (estimate.mean + estimate.var, estimate.log_likelihood):
        if x is not None:
            scene.holds(x.sum().isfinite())
    notes = (estimate.notes or {}).values()
    return [scene.evidence(y), *map(_standard, following), *estimate[:-1], *notes]


def _standard(x: Tensor) -> Tensor:
    """With the usual strides. A graph is made for those of its inputs."""
    return x.clone(memory_format=torch.contiguous_format) if x.ndim else x


class CompiledStep:
    """A `Step` of one run, for any cycle but the first in which no experiment is set aside."""

    def __init__(self, step: Step) -> None:
        self._step, self._like = step, step.problem.like
        self._latest: dict[tuple[bool, bool], tuple[Form, host.Plan]] = {}
        self._graphs: dict[tuple[Form, host.Plan], Repeated] = {}
        self._own: Any = None  # the last belief that a graph gave
        self._failed = fallback.is_ruled_out(step)
        keep_scratch_memory()

    def __call__(self, belief: Any, cycle: Cycle) -> tuple[Any, Estimate, bool]:
        """The next belief, its estimate, and whether that is known to be finite."""
        kind = cycle.blank, cycle.present is None
        if kind in self._latest and (done := self._performed(belief, cycle, *self._latest[kind])):
            return *done, True
        self._latest.pop(kind, None)
        if self._failed:
            return *self._step(belief, cycle), False

        outside = host.stage.scene
        host.stage.scene = rehearsal = host.Rehearsal()
        try:
            following, estimate = self._step(belief, cycle)
        finally:
            host.stage.scene = outside
        # A smoother's window grows at first, and each of its sizes would be another graph.
        steady = type(belief) is type(following) and _shapes(belief) == _shapes(following)
        if steady and rehearsal.usual and rehearsal.plan.bound < math.inf:
            notes = None if estimate.notes is None else tuple(estimate.notes)
            gradients = any(x.requires_grad for x in following)
            form = Form(type(belief), notes, gradients, *kind)
            if done := self._performed(belief, cycle, form, rehearsal.plan):
                return *done, True
        return following, estimate, False

    def _performed(
        self, belief: Any, cycle: Cycle, form: Form, plan: host.Plan
    ) -> tuple[Any, Estimate] | None:
        tensors = self._tensors(belief, cycle, form, plan)
        # A backward pass is slow to compile, so one graph serves all bounds there.
        least = host.STIFF if form.gradients else host.MILD
        plan = plan._replace(bound=max(plan.bound, least))
        for _ in range(2):
            if (results := self._run(form, plan, tensors)) is None:
                break
            bound = max(host.coarse_bound(results[0].item()), least)
            if bound == plan.bound:
                self._latest[form.blank, form.complete] = form, plan
                return self._unpacked(form, results)
            if bound == math.inf:
                break
            plan = plan._replace(bound=bound)
        return None

    def _tensors(self, belief: Any, cycle: Cycle, form: Form, plan: host.Plan) -> Flat:
        if belief is not self._own:
            belief = [_standard(x) for x in belief]
        if form.gradients:  # or the first cycle after `.detach()` would need a graph of its own
            belief = [x if x.requires_grad else _variable(x) for x in belief]
        present = cycle.present
        if present is not None:
            present = present.expand(*self._step.problem.batch, -1)
        given: Any = present, *cycle.context.values()
        row = [None if x is None else _standard(x) for x in given]
        return [cycle._y, *row, *belief, *plan.draws(cycle.new_generator, self._like.device)]

    def _run(self, form: Form, plan: host.Plan, tensors: Flat) -> Flat | None:
        if self._failed:
            return None
        try:
            if (graph := self._graphs.get((form, plan))) is None:
                if len(self._graphs) >= MOST_GRAPHS:
                    return None
                step = self._step
                variant = type(step.method), form, plan, step.record, step.problem.batch
                graph = Repeated(perform, variant, step, form, plan.counts, plan.bound)
                self._graphs[form, plan] = graph
            with unchecked():
                return graph(tensors)
        except Exception as error:  # the rehearsal had none, so it comes from compiling
            self._failed = True
            fallback.report(self._step, error)
            return None

    def _unpacked(self, form: Form, results: Flat) -> tuple[Any, Estimate]:
        first = 1 + len(form.belief._fields)
        last = first + len(Estimate._fields) - 1
        notes = None if form.notes is None else dict(zip(form.notes, results[last:], strict=True))
        self._own = form.belief(*results[1:first])
        return self._own, Estimate._make([*results[first:last], notes])


def _shapes(belief: Any) -> list[torch.Size]:
    return [x.shape for x in belief]


def _variable(x: Tensor) -> Tensor:
    return x.detach().requires_grad_(x.is_floating_point())
