"""The times for which a geometry lists the places of its observations."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.labelled import unlabelled
from torchda.core.values import require, to_tensor


def listed_times(times: Any, rows: int) -> Float[Tensor, " T"]:
    """Numbers, dates or `Observations`, in the unit that models are given `t` in."""
    times = to_tensor("The geometry's times", unlabelled(None, times)[1]).detach().cpu().double()
    if times.shape != (rows,):
        raise ValueError(
            f"The geometry's times have shape {tuple(times.shape)}; expected ({rows},), one for "
            "each set of places in obs."
        )
    require("The geometry's times", times.isfinite(), times, "finite")
    require("The steps between the geometry's times", times.diff() > 0, times.diff(), "positive")
    return times


def row_at(times: Float[Tensor, " T"], t: Tensor | float) -> int | None:
    """The row that is listed for the time t, if one is. This reads from the device."""
    t = to_tensor("t", t)
    now, *others = set(t.flatten().tolist())
    if others:
        raise ValueError(
            "Observations that move need one series of times for all experiments, but in one row "
            f"these are at {now:g} and {others[0]:g}."
        )
    listed = times.numpy()
    after = int(np.searchsorted(listed, now))
    row = min(max(after - 1, 0), min(after, len(listed) - 1), key=lambda k: abs(listed[k] - now))
    rounding = abs(now) * torch.finfo(t.dtype if t.is_floating_point() else torch.float64).eps
    steps = np.diff(listed[max(row - 1, 0) : row + 2])
    if len(steps) and 2 * rounding > steps.min():
        raise ValueError(
            f"In {t.dtype}, the geometry's times near {now:g} cannot be told apart. Measure times "
            "from a nearer origin, or use float64."
        )
    # Times that were added up step by step have more than one rounding in them.
    slack = steps.min() / 100 if len(steps) else 1e-9 * abs(now)
    return row if abs(listed[row] - now) <= slack + rounding else None
