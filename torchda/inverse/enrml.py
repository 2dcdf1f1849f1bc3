"""The iterative ensemble smoother."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import center
from torchda.core.values import Value
from torchda.inverse import localization as local
from torchda.inverse.descent import Descent, Memory
from torchda.inverse.method import Run
from torchda.inverse.problem import InverseProblem
from torchda.inverse.survivors import Survivors
from torchda.inverse.update import Update
from torchda.linalg.basic import default_tolerance, identity, safe_sqrt, stack_rows, widest


class EnRML(Descent):
    """Randomised maximum likelihood, with one Jacobian regressed from all members.

    It works in the subspace of the prior members (Evensen, Raanes, Stordal & Hove, 2019), or on
    the parameters themselves if they are fewer than the members, or localized.

    Args:
        iterations: The most steps that it tries. Each takes one run of the forward model.
        localization: As for `ESMDA`. With no fewer parameters than members, each output is then
            regressed on the parameters in its reach, which holds Y matrices of N × N.
        step_length: The share of a step that is taken, at most. With 1, a linear model takes one.
        damping: The first Levenberg-Marquardt λ, or None for the prior's mismatch. With 0, a line
            search halves the step instead when it fails.
        tolerance: Stop at a step smaller than this share of the posterior's spread, or at one
            within 100 times that which has stopped shrinking.
        perturbations: What is added to y for each member, (*batch, N, Y), in place of random draws.
    """

    # The shared Jacobian need not point downhill, so insisting on descent stalls far from a fit.
    slack = 2.0

    def __init__(
        self,
        iterations: int = 40,
        localization: Any = None,
        *,
        step_length: Value = 0.5,
        damping: Value | None = 0.0,
        tolerance: float = 1e-3,
        perturbations: Value | None = None,
    ) -> None:
        super().__init__(iterations, localization, step_length, damping, tolerance, perturbations)

    def _in_subspace(self, prior: Tensor) -> bool:
        return self.localization is None and prior.shape[-1] >= prior.shape[-2]

    def coordinates(self, prior: Tensor, group: Survivors) -> Memory:
        if self._in_subspace(prior):
            start = widest(identity(prior.shape[-2], prior))
            return {"start": start, "shift": torch.zeros_like(start)}
        anomalies = group.center(widest(prior)).anomalies
        std = safe_sqrt(group.mean(anomalies.square()))
        start = anomalies / std.masked_fill(std == 0, 1)
        return {"start": start, "shift": torch.zeros_like(start), "std": std}

    def members(self, memory: Memory, shift: Tensor) -> Tensor:
        prior = memory["prior"]
        if self._in_subspace(prior):
            return (shift.to(prior) @ center(prior).anomalies).add_(prior)
        return prior + (shift * memory["std"]).to(prior)

    def cost(
        self,
        memory: Memory,
        shift: Tensor,
        misfit: Tensor,
        group: Survivors,
        problem: InverseProblem,
    ) -> Tensor:
        root, inverse = _prior(memory, group)
        if self.localization is None:
            # What a shift still owes to failed members is free of penalty, so it earns no fit
            # either. Otherwise every step towards the survivors' answer would seem to go uphill.
            misfit = misfit - (shift - shift @ (inverse @ root)) @ memory["slopes"]
        return problem.squared_norm(misfit) + _prior_norm(shift, inverse)

    def pooled(self, values: Tensor, group: Survivors) -> Tensor:
        return group.mean(values)

    def gauss_newton(
        self, memory: Memory, run: Run, data: Tensor, problem: InverseProblem
    ) -> Tensor:
        """The ensemble smoother's update, on the model as it is linearised around the members.

        With damping it starts from part of the way back to the prior, and inflates R by 1 + λ
        (Chen & Oliver, 2013).
        """
        start, shift, group = memory["start"], memory["shift"], run.group
        inflation = 1 + memory["damping"]
        back = -shift / inflation
        rows = stack_rows(group.center(start).anomalies, back)
        predicted, undone = self._linearised(rows, memory, run, problem).chunk(2, -2)
        residuals = data - run.outputs - undone
        update = Update(problem, group, predicted, residuals, inflation, run.magnitude)
        return shift + back + update.apply(start, self.localization) - start

    def _linearised(
        self, rows: Float[Tensor, "*batch M K"], memory: Memory, run: Run, problem: InverseProblem
    ) -> Float[Tensor, "*batch M Y"]:
        """What these changes do to the outputs, by regression on the members.

        The members say nothing of the directions that they do not span. With no slope there, each
        step would undo the fit along them, so the regression only corrects a first guess.
        """
        anomalies = run.group.center(memory["start"] + memory["shift"]).anomalies
        inverse = _pseudo_inverse(anomalies, memory)
        outputs, (size, dim) = run.group.center(run.outputs).anomalies, anomalies.shape[-2:]
        if self.localization is not None and dim >= size:
            # A localized step leaves the members' span. The slopes, (X, Y), could be huge.
            both = stack_rows(anomalies, rows)
            guess = local.regressed(self.localization, problem, run.group, anomalies, outputs, both)
            return guess[..., size:, :] + rows @ inverse @ (outputs - guess[..., :size, :])
        # An exact observation or a failure takes a direction away. It keeps its last slope.
        last = memory.get("slopes", outputs.new_zeros(dim, outputs.shape[-1]))
        memory["slopes"] = last + inverse @ (outputs - anomalies @ last)
        return rows @ memory["slopes"]

    def squared_step(
        self, memory: Memory, change: Tensor, run: Run, problem: InverseProblem
    ) -> Tensor:
        group = run.group
        inverse = _pseudo_inverse(group.center(memory["start"] + memory["shift"]).anomalies, memory)
        outputs = group.center(run.outputs).anomalies
        tall = change.shape[-2] > change.shape[-1]
        effect = change @ (inverse @ outputs) if tall else change @ inverse @ outputs
        return problem.squared_norm(effect) + _prior_norm(change, _prior(memory, group)[1])


def _prior(memory: Memory, group: Survivors) -> tuple[Tensor, Tensor]:
    """A root of the survivors' prior covariance, and its pseudo-inverse."""
    root = group.root(group.center(memory["start"]).anomalies)
    return root, _pseudo_inverse(root, memory)


def _prior_norm(shift: Tensor, inverse: Float[Tensor, "*batch K N"]) -> Float[Tensor, "*batch N 1"]:
    if inverse.shape[-2] < inverse.shape[-1]:  # the same norm, from a smaller matrix
        inverse = torch.linalg.qr(inverse.mT, mode="r").R.mT
    return (shift @ inverse).square().sum(-1, keepdim=True)


def _pseudo_inverse(anomalies: Float[Tensor, "*batch N K"], memory: Memory) -> Tensor:
    """Directions that only the members' rounding spans count as none. The prior's spread is 1."""
    rounding = default_tolerance(memory["prior"].dtype)
    return torch.linalg.pinv(anomalies, atol=rounding, rtol=rounding)
