"""Group places into compact tiles, and find the observations near each."""

import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from torchda.core.geometry import Geometry, _array

MANY_LISTED = 2**26  # targets in the lists of all tiles, which then take gigabytes
SLABS = 32  # groups of tiles at about one height, each of which searches its own targets


def search(
    geometry: Geometry, most: int, reach: float, vertical_reach: float | None
) -> tuple[Int[np.ndarray, "tiles P"], list[Any]]:
    """The variables of each tile, and the observations that may be in reach of them."""
    places, targets = geometry._embedded(geometry.state), geometry._embedded(geometry.obs)
    placed = np.arange(len(targets))
    if geometry._placed is not None:
        placed = placed[geometry._placed.cpu().numpy()]
    if vertical_reach is None or geometry.state_levels is None or geometry.obs_levels is None:
        points = _kept_tiles(geometry, places, most)
        nearby: list[Any] = near_tiles(places[points], targets[placed], reach)
    else:
        levels, seen = _array(geometry.state_levels), _array(geometry.obs_levels)[placed]
        # Tiles are compact in units of the reaches. Rounded, their ratio outlasts a training step.
        stretch = 2.0 ** round(math.log2(reach / vertical_reach))
        points = _kept_tiles(geometry, _with_heights(places, levels, stretch), most, stretch)
        heights = levels[points], seen, vertical_reach
        nearby = near_tiles_and_levels(places[points], targets[placed], reach, *heights)
    return points, nearby if len(placed) == len(targets) else [placed[x] for x in nearby]


def _kept_tiles(geometry: Geometry, places: np.ndarray, most: int, *key: float) -> np.ndarray:
    """Any grouping gives the same analysis, so one stays good even if the places are learned."""
    if geometry._searches.get("tiles", [None])[0] != (most, *key):
        points = bisect(places, most)
        geometry._searches["tiles"] = (most, *key), points.astype(np.min_scalar_type(len(places)))
    return geometry._searches["tiles"][1]


def bisect(points: Float[np.ndarray, "X e"], most: int) -> Int[np.ndarray, "tiles P"]:
    """Halve every group across its longest side, until each has at most `most` points.

    All tiles have the same size, for which a few points are listed twice.
    """
    count = len(points)
    levels = max(0, math.ceil(math.log2(count / most)))
    spare = -count % 2**levels
    groups = np.concatenate([np.arange(count), np.arange(spare) * (count // max(spare, 1))])[None]
    # The coordinates move with their points, so that each group's stay together in memory.
    places = np.ascontiguousarray(points.T).take(groups, axis=1)
    for _ in range(levels):
        (number, size), longest = groups.shape, np.ptp(places, axis=2).argmax(0)
        order = places[longest, np.arange(number)].argpartition(size // 2, axis=1)
        order = (order + size * np.arange(number)[:, None]).reshape(2 * number, size // 2)
        groups, places = groups.take(order), places.reshape(len(places), -1).take(order, axis=1)
    return groups


def near_tiles(
    tiles: Float[np.ndarray, "tiles P e"], targets: Float[np.ndarray, "Y e"], reach: float
) -> list[list[int]]:
    """For each tile, all targets within `reach` of any of its points, and some a little further."""
    centres = (tiles.min(1) + tiles.max(1)) / 2
    radii = np.linalg.norm(tiles - centres[:, None], axis=2).max(1)
    tree, radii = KDTree(targets), (radii + reach) * (1 + 1e-9)
    typical = tree.query_ball_point(centres[::64], radii[::64], return_length=True).mean()
    if typical * len(tiles) > MANY_LISTED and 4 * typical > len(targets):
        warnings.warn(
            f"The taper reaches to {reach:.4g}, which takes in about {typical:.0f} of "
            f"{len(targets)} observations at each variable. Time and memory then grow with all "
            "pairs. Is its length in the geometry's unit? On a sphere, that is km.",
            RuntimeWarning,
            stacklevel=2,
        )
    return list(tree.query_ball_point(centres, radii))


def _with_heights(
    points: Float[np.ndarray, "X e"], levels: Float[np.ndarray, " X"], stretch: float
) -> Float[np.ndarray, "X e+1"]:
    """The points with one more coordinate. Those of no level lie apart, so as to share tiles."""
    heights = stretch * levels
    if (whole := np.isnan(heights)).any():
        top = np.max(heights, where=~whole, initial=0)
        heights[whole] = top + 2 * (np.ptp(points, axis=0).max() + 1)
    return np.column_stack([points, heights])


def near_tiles_and_levels(
    tiles: Float[np.ndarray, "tiles P e"],
    targets: Float[np.ndarray, "Y e"],
    reach: float,
    levels: Float[np.ndarray, "tiles P"],
    target_levels: Float[np.ndarray, " Y"],
    vertical_reach: float,
) -> list[Int[np.ndarray, " _"]]:
    """The same, less the targets that lie too far above or below. NaN is near every level."""
    low, high = levels.min(1) - vertical_reach, levels.max(1) + vertical_reach
    found = {}
    for slab in np.array_split(np.argsort(low), min(SLABS, len(tiles))):
        among = np.flatnonzero(_between(target_levels, low[slab].min(), high[slab].max()))
        for tile, listed in zip(slab, near_tiles(tiles[slab], targets[among], reach), strict=True):
            near = among[listed]
            found[tile] = near[_between(target_levels[near], low[tile], high[tile])]
    return [found[tile] for tile in range(len(tiles))]


def _between(levels: np.ndarray, low: float, high: float) -> np.ndarray:
    return ~((levels < low) | (levels > high))
