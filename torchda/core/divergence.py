"""Find, set aside and report the experiments whose values stop being finite."""

import math
import warnings

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torchda.core.method import Estimate


class DivergenceWarning(RuntimeWarning):
    """Some experiments stopped being finite. `Result.diverged` says which, and when."""


def newly_diverged(
    estimate: Estimate, diverged: Int[Tensor, "*batch"]
) -> Bool[Tensor, "*batch"] | None:
    """The experiments that failed in this cycle, or None. A healthy cycle costs one host read."""
    mean, var, likelihood = estimate.mean, estimate.var, estimate.log_likelihood
    total = (mean + var).sum()
    if likelihood is not None:
        total = total + likelihood.sum()
    if math.isfinite(total.item()):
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


def report(diverged: Int[Tensor, "*batch"], advice: str) -> None:
    found = [tuple(index) for index in (diverged >= 0).nonzero().tolist()]
    if not found:
        return
    if diverged.ndim == 0:
        what = f"The experiment diverged at cycle {int(diverged)}"
    else:
        shown = [f"experiment {list(i)} at cycle {int(diverged[i])}" for i in found[:5]]
        listed = ", ".join(shown + ["…"] * (len(found) > 5))
        what = f"{len(found)} of {diverged.numel()} experiments diverged: {listed}"
    warnings.warn(f"{what}. The values are NaN from there on. {advice}", DivergenceWarning, 4)
