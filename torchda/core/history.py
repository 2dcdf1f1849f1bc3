"""The estimates of a run, gathered row by row."""

from collections.abc import Collection
from typing import Any

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torchda.core.method import Estimate, Method, Smoother
from torchda.core.result import Estimates
from torchda.core.state import fill

Fields = dict[str, Tensor]

AXES = {"mean": 1, "var": 1, "log_likelihood": 0, "ensemble": 2, "cov": 2}


class History:
    """The filtering estimates and, from a smoother, each row's estimate once it is final."""

    def __init__(self, method: Method, record: Collection[str], batch: tuple[int, ...]) -> None:
        self._smoother = method if isinstance(method, Smoother) else None
        self._record, self._batch = record, batch
        self._filtered: list[Estimate] = []
        self._final: list[Estimate] = []

    def add(self, belief: Any, filtered: Estimate) -> None:
        self._filtered.append(filtered)
        if (smoother := self._smoother) and _oldest_is_final(smoother, belief):
            self._final.append(smoother.review(belief, 0, self._record))

    def fields(
        self, belief: Any, failed_at: Int[Tensor, "*batch"], aside: Bool[Tensor, "*batch"] | None
    ) -> dict[str, Any]:
        """The estimates of a `Result`, with NaN from the row at which an experiment failed."""

        def gathered(estimates: list[Estimate], first: int) -> Fields:
            fields = self._stack(estimates)
            if aside is None:
                return fields
            rows = torch.arange(first, first + len(estimates), device=aside.device)
            lost = aside.unsqueeze(-1) & (rows >= failed_at.unsqueeze(-1))
            return {name: fill(x, lost, torch.nan) for name, x in fields.items()}

        filtered = gathered(self._filtered, 0)
        scores = filtered.pop("log_likelihood", None)
        fields: dict[str, Any] = {"log_likelihood": None if scores is None else scores.sum(-1)}
        fields["filtered"] = Estimates(**filtered)
        if self._smoother is None:
            return fields | filtered
        smoothed = self._final + self._open(belief)
        if before := len(smoothed) - len(self._filtered):
            fields["revised"] = Estimates(**gathered(smoothed[:before], -before))
        return fields | gathered(smoothed[before:], 0)

    def _open(self, belief: Any) -> list[Estimate]:
        """The rows that later observations would still change."""
        if (smoother := self._smoother) is None:
            return []
        rows = range(_oldest_is_final(smoother, belief), smoother.held(belief))
        return [smoother.review(belief, row, self._record) for row in rows]

    def _stack(self, estimates: list[Estimate]) -> Fields:
        """Each recorded field, on a time axis that follows the batch axes."""
        batch = self._batch
        return {
            name: torch.stack([x.expand(batch + (-1,) * AXES[name]) for x in series], len(batch))
            for name, series in zip(Estimate._fields, zip(*estimates, strict=True), strict=True)
            if series[0] is not None
        }


def _oldest_is_final(smoother: Smoother, belief: Any) -> bool:
    return smoother.lag is not None and smoother.held(belief) > smoother.lag
