"""The time and the inputs of each row."""

from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from torchda.core import clock
from torchda.core.state import State
from torchda.core.values import broadcast_batches, require, to_tensor


class Context(TypedDict):
    """What a model may name. A time is a scalar, or (*batch, 1) if it differs by experiment."""

    t: Tensor
    dt: Tensor
    u: Tensor | None


class Timeline:
    """Row k of `times` and `inputs` belongs to the forecast that ends at row k.

    Without `times`, rows are one interval of the dynamics apart (1 unless it is built in), from
    0 or from the time of the state that is continued.
    """

    def __init__(
        self, rows: int, times: Any, inputs: Any, state: State | None, dynamics: Any, like: Tensor
    ) -> None:
        self.rows, self.continued = rows, state is not None
        start, interval = None if state is None else state.time, getattr(dynamics, "_interval", 1.0)
        self._uneven = self._other_clock = self._gappy = self._newly_dated = False
        if times is None:
            self.times, gaps = _regular(rows, interval, start)
            if state is not None:
                self._other_clock = not torch.allclose(state.time, (state.cycle - 1) * gaps[..., 0])
        else:
            self.times, gaps = _given(rows, times, start)
            if getattr(dynamics, "_ignores_times", False):
                self._uneven = _uneven(gaps if self.continued else gaps[..., 1:], self.times)
        self._t, self._dt = _rows_first(self.times.to(like)), _rows_first(gaps.to(like))
        self._dtype = like.dtype
        self.inputs = None if inputs is None else _inputs(rows, inputs, like, self.continued)
        shapes = {"times": gaps.shape[:-1]}
        if self.inputs is not None:
            shapes["inputs"] = self.inputs.shape[:-2]
        self.batch = broadcast_batches(dict(shapes))

    def check_pace(self, labels: np.ndarray, state: State | None) -> None:
        """Times that came with the data, unasked, may not be what the models assume."""
        self._gappy = not is_steady(self.times)
        if state is not None and clock.calendar_of(labels) is not None:
            self._newly_dated = bool((state.time == state.cycle - 1).all()) and bool(
                (self.times[..., 0] - state.time > 1000).all()
            )

    def surprises(self, named: set[str]) -> Iterator[str]:
        """What the user may not expect, given the arguments that the models and noises name."""
        if self.inputs is not None and "u" not in named:
            yield "inputs are given, but no model or noise names `u`."
        if self._uneven:
            yield (
                "times are uneven, but the dynamics take the same number of steps in every cycle. "
                "Give the model steps=None to integrate over the time that has elapsed."
            )
        elif self._gappy and not named & {"t", "dt"}:
            yield (
                "The times of y are uneven, but no model or noise names `dt`, so every row counts "
                "as one step. Name `dt`, or add rows of NaN where times are absent."
            )
        if self._newly_dated and named & {"t", "dt"}:
            yield (
                "The state comes from a run without times, but y has dates, which count from 1970. "
                "Pass times= to keep the earlier clock."
            )
        if self._other_clock and named & {"t", "dt"}:
            yield (
                "The state comes from a run with times, but this run has none, so its rows are "
                "the default interval apart. Pass times=."
            )
        if "t" in named and (self.times.to(self._dtype).diff() <= 0).any():
            yield (
                f"In {self._dtype}, some rows get the same `t`. Measure times from a nearer "
                "origin, or use float64."
            )

    def settle(self) -> None:
        """Take all rows apart at once, which is faster than one by one."""
        self._t, self._dt = tuple(self._t), tuple(self._dt)

    def context(self, row: int) -> Context:
        u = None if self.inputs is None else self.inputs[..., row, :]
        return Context(t=self._t[row], dt=self._dt[row], u=u)

    def first_forecast(self) -> Context:
        """The context in which the dynamics can be tried out."""
        if self.continued:
            return self.context(0)
        if self.rows > 1:
            return self.context(1)
        only = self.context(0)
        u = None if only["u"] is None else only["u"].nan_to_num()
        return Context(t=only["t"] + 1, dt=torch.ones_like(only["dt"]), u=u)


def _rows_first(x: Tensor) -> Tensor | tuple[Tensor, ...]:
    return x if x.ndim == 1 else x.movedim(-1, 0)[..., None]


def _regular(
    rows: int, interval: float | np.ndarray, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    origin = -interval if start is None else np.array(start.tolist())
    batch = broadcast_batches({"dt": np.shape(interval), "the state's time": np.shape(origin)})
    steps = np.empty((*batch, 1 + rows))
    steps[..., 0], steps[..., 1:] = origin, np.expand_dims(interval, -1)
    # Adding one interval at a time gives the same times, to the bit, wherever a run is cut.
    return torch.from_numpy(steps.cumsum(-1)[..., 1:]), torch.from_numpy(steps[..., 1:])


def _given(rows: int, times: Any, start: Tensor | None) -> tuple[Tensor, Tensor]:
    times = to_tensor("times", times).cpu().double()
    if times.shape[-1:] != (rows,):
        raise ValueError(
            f"times has shape {tuple(times.shape)}; expected ({rows},) or (*batch, {rows}), "
            "one time for each row."
        )
    require("times", times.isfinite(), times, "finite")
    if start is not None:
        batch = broadcast_batches({"times": times.shape[:-1], "the state's time": start.shape})
        times = times.expand(*batch, rows)
    before = times[..., :1] if start is None else start.unsqueeze(-1).expand_as(times[..., :1])
    gaps = times.diff(prepend=before)
    backwards = (gaps <= 0).reshape(-1, rows).any(0)
    backwards[0] &= start is not None
    if backwards.any():
        row = int(backwards.nonzero()[0])
        earlier = f"row {row - 1}" if row else "the state that is continued"
        raise ValueError(f"times must increase, but row {row} is not later than {earlier}.")
    return times, gaps


def is_steady(times: Tensor) -> bool:
    """Whether all steps are alike, as those of calendar months still are."""
    gaps = times.diff()
    return not gaps.numel() or bool((gaps.amax(-1) <= 1.2 * gaps.amin(-1)).all())


def _uneven(gaps: Tensor, times: Tensor) -> bool:
    rounding = 4 * torch.finfo(torch.float32).eps * (times.max() - times.min())
    return bool(gaps.numel() and gaps.max() - gaps.min() > 1e-3 * gaps.max() + rounding)


def _inputs(rows: int, inputs: Any, like: Tensor, continued: bool) -> Tensor:
    inputs = to_tensor("inputs", inputs).to(like)
    if inputs.ndim < 2 or inputs.shape[-2] != rows:
        raise ValueError(f"inputs has shape {tuple(inputs.shape)}; expected (*batch, {rows}, U).")
    # The first row may belong to no forecast, and is then free to be missing.
    used = inputs if continued else inputs[..., 1:, :]
    require("inputs", used.isfinite(), used, "finite")
    return inputs
