"""The ensemble smoother, with one or multiple data assimilation."""

import numbers
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.random import derive_seed, generator_for
from torchda.core.values import (
    Value,
    broadcast_batches,
    current,
    require_count,
    require_flag,
    require_positive,
    store,
)
from torchda.inverse.method import InverseMethod, Progress, Run
from torchda.inverse.problem import InverseProblem
from torchda.inverse.update import Update
from torchda.linalg.basic import widest


class ESMDA(InverseMethod):
    """Assimilate the same data several times, with R inflated (Emerick & Reynolds, 2013).

    Args:
        steps: The number of equal steps, or the relative factors of R, (*batch, steps). Those are
            scaled so that their reciprocals total 1, and the data count exactly once.
        localization: A taper over distance, a `CorrelationThreshold`, or weights (Y, X).
        stochastic: Perturb the observations. Otherwise use the symmetric square root.
    """

    steps: int | Value

    def __init__(
        self, steps: int | Value = 4, localization: Any = None, *, stochastic: bool = True
    ) -> None:
        super().__init__(localization)
        self.stochastic = require_flag("stochastic", stochastic)
        if isinstance(steps, numbers.Number) or not current(steps, "steps").ndim:
            self.steps = require_count("steps", steps, 1, ", or a list of factors")
        else:
            store(self, "steps", steps)
            _checked("steps", self.steps)

    @property
    def factors(self) -> Float[Tensor, "*batch steps"]:
        """What R is multiplied by in each step."""
        relative = [1] * self.steps if isinstance(self.steps, int) else self.steps
        factors = _checked("steps", relative)
        return factors * factors.reciprocal().sum(-1, keepdim=True)

    @property
    def runs(self) -> int:
        return self.factors.shape[-1] + 1

    def prepare(self, problem: InverseProblem) -> None:
        super().prepare(problem)
        problem.admit("steps", self.factors.shape[:-1])

    def step(self, progress: Progress, run: Run, problem: InverseProblem) -> Progress:
        progress = progress._replace(predicted=run.outputs)
        if run.number == self.runs - 1:
            return progress._replace(converged=torch.ones_like(progress.converged))
        factor = self.factors[..., run.number, None, None].to(run.outputs)
        mean, anomalies = run.group.center(run.outputs)
        residuals = problem.y - mean
        if self.stochastic:
            generator = generator_for(derive_seed(run.seed, "data"), run.number, mean.device)
            draws = problem.perturbations(run.group, generator)
            residuals = residuals + factor.sqrt() * draws - anomalies
        # The members keep the rounding of earlier steps, also where their outputs have shrunk.
        magnitude = run.magnitude.maximum(progress.memory.get("magnitude", mean.new_zeros(())))
        update = Update(problem, run.group, anomalies, residuals, factor, magnitude)
        members = update.apply(progress.estimate, self.localization)
        return progress._replace(estimate=members, trial=members, memory={"magnitude": magnitude})

    def _rescheduled(self, taken: int, factors: Value, batch: tuple[int, ...]) -> "ESMDA":
        """The method that begins with the steps taken, and goes on with these factors."""
        before = self.factors[..., :taken]
        after = _checked("factors", factors).to(before)
        if broadcast_batches({"the inversion": batch, "factors": after.shape[:-1]}) != batch:
            raise ValueError(
                f"factors has shape {tuple(after.shape)}; expected (*batch, steps), with no more "
                f"batch axes than the inversion's {batch}."
            )
        used, added = (x.reciprocal().sum(-1, keepdim=True) for x in (before, after))
        used, added = torch.broadcast_tensors(used, added)
        worst = (used + added - 1).abs().argmax()
        spent, total = (x.flatten()[worst].item() for x in (used, used + added))
        if abs(total - 1) > 1e-3 * (1 - spent):  # the allowance is for factors typed to 4 digits
            raise ValueError(
                f"With the {taken} steps already taken, the reciprocals of the factors would total "
                f"{total:.7g}, so the data would not count exactly once. Those of the remaining "
                f"factors must total {1 - spent:.7g}."
            )
        schedule = torch.cat([before.expand(*used.shape[:-1], -1), after * added / (1 - used)], -1)
        return ESMDA(schedule, self.localization, stochastic=self.stochastic)


class ES(ESMDA):
    """The ensemble smoother: one update (van Leeuwen & Evensen, 1996). See `ESMDA`."""

    def __init__(self, localization: Any = None, *, stochastic: bool = True) -> None:
        super().__init__(1, localization, stochastic=stochastic)


def _checked(name: str, factors: Value) -> Tensor:
    values = widest(current(factors, name))
    if not values.ndim or not values.numel():
        raise ValueError(f"{name} has shape {tuple(values.shape)}; expected one or more factors.")
    require_positive(name, values)
    return values
