"""The cycles of a run through `torch.compile`.

A thin eager part draws the noise, calls one graph for the whole cycle, and reads one number. That
tells whether the cycle was healthy and whether its `Plan` held. If not, the cycle is made again,
so no result depends on which plan was tried first.
"""

import itertools
import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.core import fallback, host
from torchda.core.cycle import Cycle
from torchda.core.kernels import Flat, Repeated
from torchda.core.method import Estimate, Method
from torchda.core.step import Step
from torchda.core.timeline import Context
from torchda.linalg.basic import keep_scratch_memory

MOST_GRAPHS = 12  # in one run

Kind = tuple[bool, bool]  # whether a row is blank, and whether it is complete
Plans = dict[Any, Any]

# A method's plans from earlier runs, or None if its cycle cannot do without a rehearsal.
_trained: weakref.WeakKeyDictionary[Method, Plans | None] = weakref.WeakKeyDictionary()


class Form(NamedTuple):
    """What a rehearsal shows of a cycle's results, and what tells its graph from others."""

    belief: Any  # its type
    notes: tuple[str, ...] | None
    gradients: bool
    blank: bool
    complete: bool


def perform(step: Step, form: Form, plan: host.Plan, tensors: Flat) -> Flat:
    """The function that is compiled. Its first result is the evidence."""
    y, present, t, dt, u, *rest = tensors
    size = len(form.belief._fields)
    belief, scene = form.belief(*rest[:size]), host.Performance(plan, rest[size:])
    cycle = Cycle.unnumbered(step.problem, Context(t=t, dt=dt, u=u), y, present, form.blank)
    outside, host.stage.scene = host.stage.scene, scene
    try:
        following, estimate = step(belief, cycle)
    finally:
        host.stage.scene = outside
    if tuple(estimate.notes or ()) != (form.notes or ()):
        raise ValueError("The cycle notes other things than in its rehearsal.")

    for x in (estimate.mean + estimate.var, estimate.log_likelihood):
        if x is not None:
            scene.holds(x.sum().isfinite())
    notes = (estimate.notes or {}).values()
    return [scene.evidence(y), *map(_standard, following), *estimate[:-1], *notes]


def _standard(x: Tensor) -> Tensor:
    """With the usual strides. A graph is made for those of its inputs."""
    return x.clone(memory_format=torch.contiguous_format) if x.ndim else x


def known_plans(step: Step) -> Plans | None:
    """What earlier runs have learned of this step, or None if it cannot be compiled."""
    return None if fallback.is_ruled_out(step) else dict(_trained.get(step.method) or {})


class CompiledStep:
    """A `Step` of one run, for any cycle but the first in which no experiment is set aside.

    From the same `known_plans` it makes the same attempts, as a checkpoint's repeat must.
    """

    def __init__(self, step: Step, known: Plans) -> None:
        self._step, self._like, self._known = step, step.problem.like, known
        self._latest: dict[Kind, tuple[Form, host.Plan]] = {}
        self._graphs: dict[tuple[Form, host.Plan], Repeated] = {}
        self._own: Any = None  # the last belief that a graph gave
        self._failed = False
        step.problem.transition.settle()
        step.problem.likelihood.settle()
        step.problem.timeline.settle()
        keep_scratch_memory()

    def __call__(self, belief: Any, cycle: Cycle) -> tuple[Any, Estimate, bool]:
        """The next belief, its estimate, and whether that is known to be finite."""
        if self._failed:
            return *self._step(belief, cycle), False
        kind = cycle.blank, cycle.present is None
        known = self._latest.pop(kind, None) or self._recalled(belief, kind)
        # A graph from before anything learned had acted would cut the gradient.
        if known and (known[0].gradients or not any(x.requires_grad for x in belief)):
            try:
                if done := self._performed(belief, cycle, *known):
                    return *done, True
            except Exception:  # the rehearsal will tell whose fault that is
                _trained[self._step.method], self._known = None, {}

        before = fallback.traces(self._step)
        with host.rehearsal() as rehearsal:
            following, estimate = self._step(belief, cycle)
        # A smoother's window grows at first, and each of its sizes would be another graph.
        if _layout(belief) == _layout(following) and rehearsal.can_be_performed:
            notes = None if estimate.notes is None else tuple(estimate.notes)
            form = Form(type(belief), notes, any(x.requires_grad for x in following), *kind)
            try:
                fallback.require_unchanged(self._step, before)
                if done := self._performed(belief, cycle, form, rehearsal.plan):
                    _require_agreement(done[1], estimate)
                    self._remember(belief, kind)
                    return *done, True
            except Exception as error:  # the rehearsal had none, so it comes from compiling
                self._failed = True
                fallback.report(self._step, error)
        return following, estimate, False

    def _remember(self, belief: Any, kind: Kind) -> None:
        """Training makes many short runs, which cannot afford a rehearsal each."""
        plans = _trained.setdefault(self._step.method, {})
        if plans is not None and self._latest[kind][0].gradients:
            plans[kind, self._step.record, _layout(belief)] = self._latest[kind]

    def _recalled(self, belief: Any, kind: Kind) -> tuple[Form, host.Plan] | None:
        method, system = self._step.method, self._step.problem.system
        weights = itertools.chain(method.parameters(), system.parameters())
        if not (torch.is_grad_enabled() and any(x.requires_grad for x in weights)):
            return None
        return self._known.get((kind, self._step.record, _layout(belief)))

    def _performed(
        self, belief: Any, cycle: Cycle, form: Form, plan: host.Plan
    ) -> tuple[Any, Estimate] | None:
        tensors = self._tensors(belief, cycle, form, plan)
        # A backward pass is slow to compile, so one graph serves all bounds there.
        least = host.STIFF if form.gradients else host.MILD
        bound = max(plan.bound, least)
        for _ in range(2):
            plan = plan if bound == plan.bound else plan._replace(bound=bound)
            if bound == math.inf or (graph := self._graph(form, plan)) is None:
                break
            results = graph(tensors)
            bound = max(host.coarse_bound(results[0].item()), least)
            if bound == plan.bound:
                self._latest[form.blank, form.complete] = form, plan
                return self._unpacked(form, results)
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

    def _graph(self, form: Form, plan: host.Plan) -> Repeated | None:
        graph, step = self._graphs.get((form, plan)), self._step
        if graph is None and len(self._graphs) < MOST_GRAPHS:
            variant = type(step.method), form, plan, step.record, step.problem.batch
            graph = self._graphs[form, plan] = Repeated(perform, variant, step, form, plan)
        return graph

    def _unpacked(self, form: Form, results: Flat) -> tuple[Any, Estimate]:
        first = 1 + len(form.belief._fields)
        last = first + len(Estimate._fields) - 1
        notes = None if form.notes is None else dict(zip(form.notes, results[last:], strict=True))
        self._own = form.belief(*results[1:first])
        return self._own, Estimate._make([*results[first:last], notes])


def _layout(belief: Any) -> tuple[Any, ...]:
    return type(belief), *((x.shape, x.dtype) for x in belief)


def _variable(x: Tensor) -> Tensor:
    return x.detach().requires_grad_(x.is_floating_point())


@torch.no_grad()
def _require_agreement(found: Estimate, rehearsed: Estimate) -> None:
    """A compiler's faults are silent. The margin leaves room for resampling to round otherwise."""
    std = rehearsed.var.sqrt()
    margin = std / 10 + torch.finfo(std.dtype).eps ** 0.5 * rehearsed.mean.abs()
    errors = (found.mean - rehearsed.mean).abs().maximum((found.var.sqrt() - std).abs())
    if (errors > margin).any(-1).float().mean() > 0.5:
        raise ValueError("Compiled, the cycle gives other numbers.")
