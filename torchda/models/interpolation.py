"""Observations between the points of a grid."""

import inspect
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchda.core import schedule
from torchda.core.calling import StandIn
from torchda.core.geometry import Geometry, Sphere, _array
from torchda.core.values import require_floating
from torchda.models import grids, triangles

BLOCK = 2**16  # places that move whose weights are worked out together, or more on a large grid


class Interpolate(StandIn):
    """Observe the state at the places `geometry.obs`, from its values at `geometry.state`.

    On a rectilinear grid, in any order and with any spacing, it is multilinear in the coordinates.
    The corners of a cell that are not in the state are land, and the others share their weight.
    Among scattered points it is linear on the Delaunay triangles, which fill their convex hull.
    With levels, it is also linear between those of each corner, which is land beyond them.

    Where the geometry's observations move, it names `t`, and gives NaN for one that has no place.

    Args:
        geometry: A `Euclidean` or a `Sphere`, with one variable at each place and level.

    Raises:
        ValueError: If a place is outside the grid, or has only land around it. See `covers`.
    """

    _indices: Tensor
    _weights: Tensor
    _any_layout = True

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        _check(geometry)
        self.geometry, self.dim = geometry, len(geometry.state)
        named = inspect.signature(self.forward).parameters
        self._signature = {name: x.replace(annotation=x.empty) for name, x in named.items()}
        if geometry.times is None and type(self).forward is Interpolate.forward:
            del self._signature["t"]  # so that a method knows it to be the same in every row
        self._blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if geometry.times is not None:
            self._of_row(0)  # so that a mistake shows at once
            self._blocks.clear()  # as `.to()` may yet round the places
            return
        for name, value in zip(("_indices", "_weights"), _table(geometry), strict=True):
            by_corner = torch.from_numpy(value.T.copy()).to(geometry.state.device)
            self.register_buffer(name, by_corner, persistent=False)

    @staticmethod
    def covers(geometry: Geometry) -> Bool[np.ndarray, "*T Y"]:
        """Which of the places `geometry.obs` can be interpolated to."""
        _check(geometry)
        return _corners(geometry).weights.sum(-1) > 0

    def forward(
        self, x: Float[Tensor, "... X"], t: Tensor | float | None = None
    ) -> Float[Tensor, "... Y"]:
        require_floating(self, x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(
                f"Interpolate's geometry has {self.dim} points: expected a state of shape "
                f"(…, {self.dim}); got {tuple(x.shape)}."
            )
        if self.geometry.times is None:
            return _weighted_sum(x, self._indices, self._weights)
        if t is None:
            raise ValueError("Interpolate's observations move, so it needs the time: call f(x, t).")
        row = schedule.row_at(self.geometry.times, t)
        indices, weights = (torch.from_numpy(table.T) for table in self._of_row(row or 0))
        placed = (weights > 0).any(0) & (row is not None)
        return _weighted_sum(x, indices, weights).where(placed.to(x.device), torch.nan)

    def _of_row(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Finding the cells costs as much for one row as for a block of them."""
        rows = max(1, max(BLOCK, self.dim // 2) // self.geometry.obs.shape[-2])
        block, within = divmod(row, rows)
        if block not in self._blocks:
            # A smoother's window may still lie in the block before.
            self._blocks = {k: x for k, x in self._blocks.items() if abs(k - block) == 1}
            self._blocks[block] = _table(self.geometry, slice(block * rows, (block + 1) * rows))
        indices, weights = self._blocks[block]
        return indices[within], weights[within]


def _weighted_sum(x: Tensor, indices: Int[Tensor, "K Y"], weights: Float[Tensor, "K Y"]) -> Tensor:
    corners = x.gather(-1, indices.to(x.device).flatten().expand(*x.shape[:-1], -1))
    return (corners.unflatten(-1, indices.shape) * weights.to(x)).sum(-2)


def _table(geometry: Geometry, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The variables around each place, (…, Y, K), and weights that add up to 1 if it is one."""
    indices, weights, inside = _corners(geometry, rows)
    _require_covered(geometry, rows, inside, weights.sum(-1) > 0)
    # Where all places lie on grid lines or points, fewer corners will do.
    order = np.argsort(-weights, axis=-1, kind="stable")[..., : max(1, (weights > 0).sum(-1).max())]
    indices, weights = (np.take_along_axis(x, order, -1) for x in (indices, weights))
    indices = np.where(weights > 0, indices, indices[..., :1]).astype(np.int64)
    total = weights.sum(-1, keepdims=True)
    return indices, weights / np.where(total > 0, total, 1)


def _check(geometry: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise ValueError(
            "Interpolate takes a geometry.Euclidean or a geometry.Sphere; "
            f"got {type(geometry).__name__}."
        )
    if any(x.requires_grad for x in (*geometry.parameters(), *geometry.buffers())):
        raise ValueError(
            "Interpolate works out its weights once, so no gradient would reach the geometry. "
            "Give it one whose places and periods are detached."
        )
    points = _array(geometry.state)
    if geometry.state_levels is not None:
        points = np.column_stack([points, _array(geometry.state_levels)])
        if np.isnan(points).any():
            raise ValueError(
                "Interpolate needs a level for each variable. Give it the places of one field, "
                "and apply it to that part of the state."
            )
    _require_distinct(points)


def _corners(geometry: Geometry, rows: slice = slice(None)) -> grids.Corners:
    """Those of the places, or of some rows of places that move. What has no place has no weight."""
    places, periods = _array(geometry.obs[rows]), geometry.periods()
    placed, sphere = ~np.isnan(places).any(-1), isinstance(geometry, Sphere)
    layered = geometry.obs_levels is not None
    points = geometry._columns().places if layered else _array(geometry.state)
    wanted = np.where(placed[..., None], places, points[0]).reshape(placed.size, -1)
    found = grids.corners(points, wanted, periods, sphere)
    indices, weights, inside = found or triangles.corners(points, wanted, periods, sphere)
    if (levels := geometry.obs_levels) is not None:
        levels = (levels[rows] if levels.ndim > 1 else levels).expand(placed.shape)
        indices, weights = _between_levels(
            geometry, indices, weights, _array(levels).reshape(-1, 1)
        )
    indices, weights = (x.reshape(*placed.shape, -1) for x in (indices, weights))
    return grids.Corners(indices, weights * placed[..., None], inside.reshape(placed.shape))


def _between_levels(
    geometry: Geometry, columns: np.ndarray, weights: np.ndarray, levels: Float[np.ndarray, "Y 1"]
) -> tuple[np.ndarray, np.ndarray]:
    """Share each corner's weight between the variables below and above the observation."""
    assert geometry.state_levels is not None
    own = _array(geometry.state_levels)
    below, above = geometry._columns().around(columns.clip(min=0), levels)
    rounding, gap = grids.ROUNDING * np.abs(own).max(), own[above] - own[below]
    within = (levels >= own[below] - rounding) & (levels <= own[above] + rounding)
    share = ((levels - own[below]) / np.where(gap > 0, gap, np.inf)).clip(0, 1)
    shared = [np.where(within, weights * x, 0) for x in (1 - share, share)]
    return np.concatenate([below, above], -1), np.concatenate(shared, -1)


def _require_distinct(points: Float[np.ndarray, "X d"]) -> None:
    order = np.lexsort(points.T)
    repeats = np.flatnonzero((np.diff(points[order], axis=0) == 0).all(-1))
    if repeats.size:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise ValueError(
            f"The variables {first} and {second} are both at {_written(points[first])}, so it is "
            "unclear which is observed. Give Interpolate the places of one field, and apply it to "
            "that part of the state."
        )


def _require_covered(
    geometry: Geometry, rows: slice, inside: np.ndarray, covered: np.ndarray
) -> None:
    places, faults = _array(geometry.obs[rows]), []
    placed = ~np.isnan(places).any(-1)
    land = "On land" if geometry.obs_levels is None else "On land, or beyond the levels"

    def named(*index: int) -> str:
        row = f" of row {(rows.start or 0) + index[0]}" * (len(index) > 1)
        level = ""
        if (levels := geometry.obs_levels) is not None:
            level = f" on level {levels.expand(geometry.obs.shape[:-1])[rows][index]:g}"
        return f"{index[-1]}{row} at {_written(places[index])}{level}"

    for fault, which in {"Outside the grid": ~inside, land: inside & ~covered}.items():
        if found := np.argwhere(which & placed).tolist():
            shown = ", ".join(named(*index) for index in found[:5])
            more = f" and {len(found) - 5} more" * (len(found) > 5)
            faults.append(f"{fault}: observation{'s' * (len(found) > 1)} {shown}{more}.")
    if faults:
        order = " Places are (latitude, longitude)." * isinstance(geometry, Sphere)
        raise ValueError(
            f"Interpolate has no points of the state around some places. {' '.join(faults)}{order} "
            "Correct them, or keep those for which Interpolate.covers(geometry) is true."
        )


def _written(place: np.ndarray) -> str:
    return f"({', '.join(f'{x:.8g}' for x in place.tolist())})"
