"""Entropy-regularised optimal transport, differentiated at its solution."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.linalg.basic import identity
from torchda.linalg.orders import first_order

ABSORB_EVERY = 10
OVERSHOOT = 0.7
NEGLIGIBLE = -40.0  # smaller exponents change no sum, and their products would be subnormal


def transport(
    cost: Float[Tensor, "*batch M N"],
    log_weights: Float[Tensor, "*batch N"],
    epsilon: Float[Tensor, "*#batch 1"],
    iterations: int,
) -> Float[Tensor, "*batch M N"]:
    """The plan T ≥ 0 that minimises Σ T (cost + ε log T), for a cost of the order of 1.

    Its rows sum to 1 and its columns to M × the weights. It is T = softmax(h − cost / ε) along the
    rows, for a potential h that Sinkhorn's iteration finds. The gradient comes from the condition
    on the columns, so that no iteration is kept for it.
    """
    logits = cost / -epsilon.unsqueeze(-1)
    log_mass = log_weights.clamp(min=NEGLIGIBLE / 2).unsqueeze(-2) + math.log(cost.shape[-2])
    with torch.no_grad():
        potential = _potential(logits, log_mass, epsilon.unsqueeze(-1).clamp(max=1), iterations)
    plan = _exp_rows(logits + potential)
    if not (plan.requires_grad or log_mass.requires_grad):
        return plan
    # A Newton step on log(column sums) = log(mass), from a residual whose value is zero.
    residual = log_mass - plan.sum(-2, keepdim=True).log()
    step = _solve_linearised(plan.detach(), residual - residual.detach())
    return first_order(_exp_rows(logits + (potential + step)), "Optimal transport")


def _exp_rows(logits: Tensor) -> Tensor:
    return (logits - logits.detach().amax(-1, keepdim=True)).clamp_(min=NEGLIGIBLE).softmax(-1)


def _potential(logits: Tensor, log_mass: Tensor, first_share: Tensor, iterations: int) -> Tensor:
    """Sinkhorn's iteration in the log domain, while ε falls from 1 in the first half.

    Between exact steps it multiplies by the current plan, which is far cheaper and gives the same
    iterates. Their scalings go into the potential before they can overflow (Schmitzer, 2019).
    """
    stages, mass = math.ceil(iterations / ABSORB_EVERY), log_mass.exp()
    dual = torch.zeros_like(logits[..., :1, :])  # h less the log-mass, at the final ε
    for stage in range(stages):
        # The final ε over this stage's.
        share = first_share ** max(0, 1 - (stage + 1) / math.ceil(stages / 2))
        log_plan = torch.addcmul(log_mass + share * dual, share, logits).log_softmax(-1)
        # Each column is scaled to a peak of 1, so that none underflows.
        peak = log_plan.amax(-2, keepdim=True)
        kernel = log_plan.sub_(peak).clamp_(min=NEGLIGIBLE).exp_()
        scaling = mass / kernel.sum(-2, keepdim=True)
        rows = torch.ones_like(kernel[..., :1]).mT
        for _ in range(min(ABSORB_EVERY, iterations - stage * ABSORB_EVERY) - 1):
            rows = _overrelaxed(rows, (scaling @ kernel.mT).reciprocal_())
            scaling = _overrelaxed(scaling, mass / (rows @ kernel))
        dual = dual + (scaling.log() - peak) / share
    return log_mass + dual


def _overrelaxed(old: Tensor, new: Tensor) -> Tensor:
    """Going on past a small step speeds the convergence (Thibault et al., 2021)."""
    return (new / old).clamp_(0.5, 2).pow_(OVERSHOOT).mul_(new)


def _solve_linearised(
    plan: Float[Tensor, "*batch M N"], residual: Float[Tensor, "*batch 1 N"]
) -> Float[Tensor, "*batch 1 N"]:
    """The change of h that changes the logarithms of the column sums c by `residual`.

    It solves (diag c − TᵀT) δ = c residual, scaled to a unit diagonal.
    """
    root = plan.sum(-2, keepdim=True).sqrt()
    scaled, size = plan / root, plan.shape[-1]
    # A constant in h changes nothing, and the outer product fixes it. The ridge does so for
    # clusters that exchange no mass.
    ridge = 1 + max(16 * math.sqrt(size) * torch.finfo(plan.dtype).eps, 1e-8)
    matrix = ridge * identity(size, plan) - scaled.mT @ scaled + root.mT * root / plan.shape[-2]
    lower = torch.linalg.cholesky_ex(matrix).L
    return torch.cholesky_solve((root * residual).mT, lower).mT / root
