"""The earlier rows that a smoother's belief holds, on the last axis but one."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.timeline import Context
from torchda.core.values import require_count
from torchda.linalg.basic import stack_rows


def checked_lag(lag: int | None) -> int | None:
    return None if lag is None else require_count("lag", lag, 0, ", or None for all rows")


def require_within_lag(belief: Any, lag: int | None) -> None:
    if lag is not None and (held := belief.earlier.shape[-2]) > lag:
        raise ValueError(
            f"The state holds {held} earlier rows, more than this method's lag of {lag}. "
            "Continue it with the lag that made it."
        )


def members_at(belief: Any, row: int) -> Float[Tensor, "*batch N X"]:
    """Rows count from the oldest, and the last is the belief's own ensemble."""
    return belief.ensemble if row == belief.earlier.shape[-2] else belief.earlier[..., row, :]


def appended(
    rows: Float[Tensor, "... W D"], row: Float[Tensor, "... D"], lag: int | None = None
) -> Tensor:
    """The last `lag` rows, once this one has joined them."""
    row = row.unsqueeze(-2)
    if lag is not None and rows.shape[-2] >= lag:
        if not lag:
            return row[..., :0, :]
        rows = rows[..., 1:, :]
    # A view of the caller's times or inputs would change when the caller reuses them.
    return stack_rows(rows, row) if rows.shape[-2] else row.clone()


def entering_context(context: Context) -> dict[str, Tensor]:
    """The rows to append to a belief's `t`, `dt` and `u`."""
    t, dt, u = torch.atleast_1d(context["t"]), torch.atleast_1d(context["dt"]), context["u"]
    return {"t": t, "dt": dt, "u": t.new_empty(0) if u is None else u}


def earlier_context(belief: Any, row: int, now: Context) -> Context:
    """What the dynamics were given in the forecast from an earlier row."""
    t, dt = (x[..., row, :].reshape_as(now["t"]) for x in (belief.t, belief.dt))
    return Context(t=t, dt=dt, u=belief.u[..., row, :] if belief.u.shape[-1] else None)
