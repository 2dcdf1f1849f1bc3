"""Randomised maximum likelihood, and the control of its Gauss-Newton steps.

Member j minimises ‖x − xⱼ‖² + ‖g(x) − dⱼ‖², in the norms of the prior and of R, where xⱼ is its
start and dⱼ its perturbed data. The data are perturbed once, or the target would keep moving.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.random import derive_seed, generator_for
from torchda.core.values import (
    Value,
    cast,
    current,
    require,
    require_components,
    require_count,
    require_non_negative,
    require_within,
    store,
)
from torchda.inverse.method import InverseMethod, Progress, Run
from torchda.inverse.problem import InverseProblem
from torchda.inverse.survivors import Survivors

Memory = dict[str, Tensor]

DAMPING_FACTOR = 3.0
STALLED = 100  # the multiple of the tolerance at which steps that no longer shrink may end


class Descent(InverseMethod):
    """Try a step. If the cost fell, make the next one bolder, and if it rose, more careful.

    A member is its start plus a `shift`, in coordinates that the particular method chooses.

    Attributes:
        slack: A step is taken back if it multiplies the cost by more than this.
    """

    slack: ClassVar[float]
    step_length: Value
    damping: Value | None
    perturbations: Value | None

    def __init__(
        self,
        iterations: int,
        localization: Any,
        step_length: Value,
        damping: Value | None,
        tolerance: float,
        perturbations: Value | None,
    ) -> None:
        super().__init__(localization)
        self.iterations = require_count("iterations", iterations, 1)
        self.tolerance = require_within("tolerance", tolerance, "[0, inf)")
        store(self, "step_length", step_length)
        store(self, "damping", damping)
        store(self, "perturbations", perturbations)
        length = current(self.step_length, "step_length")
        require("step_length", (length > 0) & (length <= 1), length, "above 0 and at most 1")
        require_non_negative("damping", 0.0 if damping is None else self.damping)

    @abstractmethod
    def coordinates(self, prior: Tensor, group: Survivors) -> Memory:
        """What the method keeps beside the `prior`, with a `shift` of zero."""

    @abstractmethod
    def members(self, memory: Memory, shift: Float[Tensor, "*batch N K"]) -> Tensor: ...

    @abstractmethod
    def cost(
        self,
        memory: Memory,
        shift: Tensor,
        misfit: Tensor,
        group: Survivors,
        problem: InverseProblem,
    ) -> Float[Tensor, "*batch N 1"]:
        """Each member's objective, where `misfit` is its outputs less its data."""

    @abstractmethod
    def pooled(self, values: Float[Tensor, "*batch N 1"], group: Survivors) -> Tensor:
        """What the step control goes by: each member's own value, or their mean."""

    @abstractmethod
    def gauss_newton(
        self, memory: Memory, run: Run, data: Tensor, problem: InverseProblem
    ) -> Float[Tensor, "*batch N K"]:
        """The shift after a full damped step from the accepted members, whose run this is."""

    @abstractmethod
    def squared_step(
        self, memory: Memory, change: Tensor, run: Run, problem: InverseProblem
    ) -> Float[Tensor, "*batch N 1"]:
        """Each member's squared step, in the norm of the posterior's precision."""

    @property
    def runs(self) -> int:
        return self.iterations + 1

    def prepare(self, problem: InverseProblem) -> None:
        super().prepare(problem)
        for name in ("step_length", "damping"):
            if (value := getattr(self, name)) is not None:
                require_components(name, current(value), 1)
                problem.admit(name, current(value).shape[:-1])
        if self.perturbations is not None:
            given, wanted = current(self.perturbations), (problem.members, problem.obs_dim)
            if given.shape[-2:] != wanted:
                raise ValueError(
                    f"perturbations has shape {tuple(given.shape)}; expected "
                    f"(*batch, {wanted[0]}, {wanted[1]}), a row for each member."
                )
            require("perturbations", given.isfinite(), given, "finite")
            problem.admit("perturbations", given.shape[:-2])

    def step(self, progress: Progress, run: Run, problem: InverseProblem) -> Progress:
        data = self._data(run, problem)
        if run.number == 0:
            memory, kept = self._start(progress, run, problem), ~progress.converged
        else:
            growth = self._growth(progress, run, data, problem)
            kept = (growth <= self.slack) & ~progress.converged
            memory = self._adapt(progress.memory, growth <= 1, kept)
            memory["shift"] = memory["tried"].where(kept, memory["shift"])
        accepted = run._replace(outputs=run.outputs.where(kept, progress.predicted))
        if run.jacobian is not None:
            earlier = memory.get("jacobian", run.jacobian)
            memory["jacobian"] = run.jacobian.where(kept.unsqueeze(-1), earlier)

        change = self.gauss_newton(memory, accepted, data, problem) - memory["shift"]
        small = self._arrived(memory, change, accepted, data, problem)
        converged = progress.converged | (small | ~run.group.alive).all(-2, keepdim=True)
        # A member that has arrived waits: rounding would reject its steps and raise its damping.
        change = change.masked_fill(converged | small, 0)
        memory["tried"] = memory["shift"] + memory["length"] * change
        estimate = progress.trial.where(kept, progress.estimate)
        trial = self.members(memory, memory["tried"])
        return Progress(estimate, trial, accepted.outputs, converged, memory)

    def _data(self, run: Run, problem: InverseProblem) -> Float[Tensor, "*batch N Y"]:
        if self.perturbations is not None:
            return problem.y + problem.mask(cast(self.perturbations, problem.y))
        generator = generator_for(derive_seed(run.seed, "data"), 0, problem.y.device)
        return problem.y + problem.perturbations(run.group, generator)

    def _start(self, progress: Progress, run: Run, problem: InverseProblem) -> Memory:
        if self.damping is None:
            damping = self.pooled(problem.mismatch(run.outputs), run.group)
        else:
            damping = _setting(self.damping, run.outputs)
        controls = {"damping": damping, "length": _setting(self.step_length, run.outputs)}
        prior = progress.estimate.clone()  # until now, it may have been the caller's tensor
        return {"prior": prior} | self.coordinates(prior, run.group) | controls

    @torch.no_grad()
    def _growth(
        self, progress: Progress, run: Run, data: Tensor, problem: InverseProblem
    ) -> Tensor:
        """The trial's cost over that of the accepted members."""
        if problem.noise is None:  # exact constraints leave no finite cost to compare
            return data.new_ones(1, 1)
        memory = progress.memory

        def cost(shift: str, outputs: Tensor) -> Tensor:
            each = self.cost(memory, memory[shift], outputs - data, run.group, problem)
            return self.pooled(each, run.group)

        new, old = cost("tried", run.outputs), cost("shift", progress.predicted)
        return (new / old).masked_fill(new == old, 1)

    @torch.no_grad()
    def _arrived(
        self, memory: Memory, change: Tensor, run: Run, data: Tensor, problem: InverseProblem
    ) -> Tensor:
        """Whether the step is negligible, or is small and has stopped shrinking.

        Rounding, a noisy simulator and each new failure all keep the target moving a little.
        """
        damping = memory["damping"]
        if damping.any():  # a step that is small only because it is damped is no sign of arrival
            undamped = memory | {"damping": torch.zeros_like(damping)}
            change = self.gauss_newton(undamped, run, data, problem) - memory["shift"]
        squared = self.pooled(self.squared_step(memory, change, run, problem), run.group)
        size = (squared / min(problem.dim, problem.members)).sqrt()
        expected = memory.get("size", size + torch.inf) * (1 - memory["length"] / (1 + damping) / 4)
        memory["size"] = size
        stalled = (size > expected) & (size <= STALLED * self.tolerance)
        return (size <= self.tolerance) | stalled

    def _adapt(self, memory: Memory, fell: Tensor, kept: Tensor) -> Memory:
        damping, length = memory["damping"], memory["length"]
        longer = (2 * length).minimum(_setting(self.step_length, length))
        # Damping that has faded would take many failures to matter again.
        more = torch.where(damping > 0, (DAMPING_FACTOR * damping).clamp(min=1), 0)
        return memory | {
            "damping": torch.where(fell, damping / DAMPING_FACTOR, damping.where(kept, more)),
            "length": torch.where(fell, longer, length.where(kept | (damping > 0), length / 2)),
        }


def _setting(value: Value, like: Tensor) -> Float[Tensor, "*batch 1 1"]:
    return torch.atleast_1d(cast(value, like)).unsqueeze(-1)
