"""Gauss-Newton in ensemble space, as a repeated square-root analysis of the prior.

An iterate is an analysis of the prior: its members are x̄ + (w + T) A. Undoing that analysis on
the iterate's predictions gives what the prior members would predict, if the model were linear as
it is around the iterate: anomalies T⁻¹ Y and mean ȳ − w T⁻¹ Y. The analysis of the prior with
those predictions is the next Gauss-Newton iterate (Sakov, Oliver & Bertino, 2012).

Localized, each of P points has its own w and T, and all share the model runs (Bocquet, 2016).
"""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, column_lengths, recenter
from torchda.analysis.etkf import Transform
from torchda.core import host

ROUNDING = 8  # units in the last place, below which a difference says nothing


@torch.no_grad()
def softening(whitened: Float[Tensor, "*batch K Y"]) -> Float[Tensor, "*batch 1 Y"]:
    """A factor for each misfit in all iterations but the last, from predictions and observation.

    It is 1, unless members that fit the observation would differ by little more than rounding.
    Their predictions would then show no slope to the next iteration.
    """
    sizes = whitened.abs().amax(-2, keepdim=True)
    return 1 / (ROUNDING * torch.finfo(sizes.dtype).eps * sizes).clamp(min=1)


def regression_on(prior: Centered) -> Callable[[Tensor], Tensor]:
    """Keep the part of the predicted anomalies that is linear in the unknowns.

    With fewer unknowns than N − 1, some directions of ensemble space move none of them. The model's
    curvature shows there, and the fit would use it in their place (Evensen et al., 2019).
    """
    members, unknowns = prior.anomalies.shape[-2:]
    if unknowns >= members - 1:
        return lambda predicted: predicted
    anomalies = recenter(prior.anomalies)
    # One NaN would make the decomposition raise for the whole batch.
    basis = (anomalies / column_lengths(anomalies)).nan_to_num()
    inverse = torch.linalg.pinv(basis, rtol=ROUNDING * torch.finfo(prior.mean.dtype).eps)
    return lambda predicted: (basis @ (inverse @ predicted.to(basis))).to(predicted)


def gauss_newton(
    prior: Centered,
    misfit: Centered,
    misfit_of: Callable[[Centered], Centered],
    soft: Float[Tensor, "*batch P 1 L"],
    iterations: int,
    damping: float,
    tolerance: float,
) -> Centered:
    """The last iterate, from the prior and its misfit.

    Ensembles are (*batch, P, N, columns), and misfits are the whitened h(x) − y, (*batch, P, N, L).
    Each experiment of a batch stops on its own, by keeping its linearisation.
    """
    iterate, moving = prior, None
    for _ in range(iterations - 1):
        transform = Transform(soft * misfit.anomalies, -soft * misfit.mean)
        iterate, previous = transform.apply(prior), iterate
        if tolerance:
            moving = _moved(iterate, previous, prior, tolerance)
            if not host.is_planned() and not moving.any():  # a graph takes every iteration
                break
        linearised = transform.undo(misfit_of(iterate))
        if damping:
            linearised = Centered(*map(torch.lerp, linearised, misfit, (damping, damping)))
        if moving is not None:
            linearised = Centered(*map(torch.where, (moving, moving), linearised, misfit))
        misfit = linearised
    return Transform(misfit.anomalies, -misfit.mean).apply(prior)


@torch.no_grad()
def _moved(
    iterate: Centered, previous: Centered, prior: Centered, tolerance: float
) -> Bool[Tensor, "*batch 1 1 1"]:
    """Whether the members' RMS step, in units of each variable's prior spread, exceeds this."""
    std = prior.var.sqrt().unsqueeze(-2)
    steps = (iterate.members - previous.members) / std.masked_fill(std == 0, torch.inf)
    return steps.square().mean((-3, -2, -1), keepdim=True) > tolerance**2


def to_points(ensemble: Centered, points: int) -> Centered:
    """Deal the columns out to the points in turn: (*batch, N, C·P) to (*batch, P, N, C)."""
    return Centered(*(x.unflatten(-1, (-1, points)).movedim(-1, -3) for x in ensemble))


def from_points(rows: Float[Tensor, "*batch P N C"]) -> Float[Tensor, "*batch N CP"]:
    return rows.movedim(-3, -1).flatten(-2)
