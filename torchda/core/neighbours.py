"""Nearest-neighbour searches among coordinates, some of which may be periodic."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree


def embed(places: np.ndarray, periods: list[float]) -> np.ndarray:
    """Bend each periodic axis into a circle of the same length."""
    columns = []
    for x, period in zip(places.T, periods, strict=True):
        if np.isinf(period):
            columns.append(x)
        else:
            radius = period / (2 * np.pi)
            columns += [radius * np.cos(x / radius), radius * np.sin(x / radius)]
    return np.stack(columns, axis=1)


class Columns:
    """The variables, grouped by their place. Those of one place are in the order of their levels.

    Attributes:
        places: The distinct ones, (C, d), in the order in which they first appear.
    """

    def __init__(self, places: np.ndarray, periods: list[float], levels: np.ndarray | None) -> None:
        _, first, column = np.unique(places, axis=0, return_index=True, return_inverse=True)
        self.places, self._periods = places[np.sort(first)], periods
        self._column = first.argsort().argsort()[column.ravel()]
        self._levels = np.zeros(len(places)) if levels is None else levels
        self._heights = np.unique(self._levels)
        keys = self._key(self._column, self._levels)
        self._order = keys.argsort(kind="stable")
        self._keys = keys[self._order]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(embed(self.places, self._periods))

    def _key(self, column: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return column * (len(self._heights) + 1) + np.searchsorted(self._heights, levels)

    def around(self, column: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each column, the variables next below and above a level. Beyond an end, that end's."""
        ends = (
            np.searchsorted(self._keys, (column + k) * (len(self._heights) + 1)) for k in (0, 1)
        )
        first, stop = ends
        above = np.searchsorted(self._keys, self._key(column, levels))
        return self._order[(above - 1).clip(first, stop - 1)], self._order[above.clip(max=stop - 1)]

    def nearest(
        self, targets: np.ndarray, levels: np.ndarray | None, rank: np.ndarray | int = 0
    ) -> np.ndarray:
        """The variable at the nearest place, and there at the nearest level.

        Of several such, it is the one that `rank` others come before, or else the last.
        """
        column = self._tree.query(embed(targets, self._periods))[1]
        levels = np.zeros(len(targets)) if levels is None else levels
        below, above = (self._levels[index] for index in self.around(column, levels))
        # A variable without a level comes last, and serves only a target that has none.
        lower = ~np.isnan(levels) & ~(np.abs(above - levels) <= np.abs(below - levels))
        keys = self._key(column, np.where(lower, below, above))
        first, stop = (np.searchsorted(self._keys, keys, side) for side in ("left", "right"))
        return self._order[np.minimum(first + rank, stop - 1)]

    def stencil(self, radius: int, stride: int) -> np.ndarray:
        """Each variable's index, then those of its kind at −radius … radius strides on each axis.

        On a ring these are the inputs of a circular convolution. Beyond an edge or a coast, the
        nearest place stands in.
        """
        own, rank = np.arange(len(self._order)), np.empty_like(self._order)
        rank[self._order] = own - np.searchsorted(self._keys, self._keys)
        places, found = self.places[self._column], [own]
        for step in np.diag(self._spacings()):
            shifts = [k * stride for k in range(-radius, radius + 1) if k]
            found += [self.nearest(places + k * step, self._levels, rank) for k in shifts]
        return np.stack(found, axis=1)

    def _spacings(self) -> list[float]:
        """A grid's step along each axis; for scattered places, the typical gap between them."""
        tree = self._tree
        gap = np.median(tree.query(tree.data, k=[2])[0]) if len(self.places) > 1 else 0.0
        steps = (np.diff(np.unique(x)) for x in self.places.T)
        return [float(max(gap, np.median(step))) if len(step) else 0.0 for step in steps]
