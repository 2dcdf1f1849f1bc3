"""Find, set aside and report the experiments whose values stop being finite, or collapse."""

import math
import warnings

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchda.core.method import Estimate

IMPOSSIBLE = (
    "met an observation that is impossible under every particle",
    "Try more particles or a likelihood with wider support, or mark that observation as NaN.",
)


class DivergenceWarning(RuntimeWarning):
    """Some experiments stopped being finite. `Result.diverged` says which, and when."""


class CollapseWarning(RuntimeWarning):
    """One particle took nearly all the weight. `Result.effective_size` says where."""


def newly_diverged(
    estimate: Estimate, diverged: Int[Tensor, "*batch"]
) -> Bool[Tensor, "*batch"] | None:
    """The experiments that failed in this cycle, or None. A healthy cycle costs one host read."""
    mean, var, likelihood = estimate.mean, estimate.var, estimate.log_likelihood
    total = mean + var if likelihood is None else mean + var + likelihood.unsqueeze(-1)
    if math.isfinite(total.sum().item()):
        return None
    healthy = mean.isfinite().all(-1) & var.isfinite().all(-1)
    if likelihood is not None:
        healthy = healthy & likelihood.isfinite()
    failed = ~healthy & (diverged < 0)
    return failed if failed.any() else None


def first_failure(values: Tensor) -> Int[Tensor, "*batch"]:
    """For (*batch, T, D), −1 or the first row that is not finite."""
    failed = ~values.isfinite().all(-1)
    return torch.where(failed.any(-1), failed.int().argmax(-1), -1)


def is_impossible(estimate: Estimate) -> Bool[Tensor, "*batch"] | bool:
    """Whether the observation has no probability under any particle."""
    if estimate.effective_size is None or estimate.log_likelihood is None:
        return False
    return estimate.log_likelihood.isneginf()


def report(
    diverged: Int[Tensor, "*batch"], advice: str, impossible: Bool[Tensor, "*batch"] | None = None
) -> None:
    kinds = [(diverged, "diverged", advice)]
    if impossible is not None:
        kinds = [
            (diverged.masked_fill(impossible, -1), "diverged", advice),
            (diverged.masked_fill(~impossible, -1), *IMPOSSIBLE),
        ]
    sentences = [
        f"{listed}. The values are NaN from there on. {cure}"
        for cycles, what, cure in kinds
        if (listed := _listed(cycles, what))
    ]
    if sentences:
        warnings.warn(" ".join(sentences), DivergenceWarning, 4)


def report_collapse(
    effective_size: Float[Tensor, "*batch T"], first_cycle: int, size: int, advice: str
) -> None:
    """Warn once, if one particle ever held nearly all the weight."""
    floor = min(2, 1 + (size - 1) / 20)
    collapsed = effective_size < floor
    cycles = torch.where(collapsed.any(-1), first_cycle + collapsed.int().argmax(-1), -1)
    if listed := _listed(cycles, "began to collapse"):
        warnings.warn(
            f"The weights collapsed in {collapsed.sum().item()} of {collapsed.numel()} cycles, to "
            f"an effective size below {floor:g} of {size}, so the estimates there rest on one "
            f"particle. {listed}. {advice}",
            CollapseWarning,
            4,
        )


def _listed(cycles: Int[Tensor, "*batch"], what: str) -> str | None:
    """The experiments whose cycle is not −1, in words."""
    table = np.array(cycles.tolist())
    if not (found := np.argwhere(table >= 0).tolist()):
        return None
    if table.ndim == 0:
        return f"The experiment {what} at cycle {table}"
    shown = [f"experiment {i} at cycle {table[tuple(i)]}" for i in found[:5]]
    listed = ", ".join(shown + ["…"] * (len(found) > 5))
    return f"{len(found)} of {cycles.numel()} experiments {what}: {listed}"
