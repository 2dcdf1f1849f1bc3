"""The local analysis of a large state, a few tiles at a time. No array is Y × X.

The points of a tile share a short list of observations. So a tile is a small dense problem, and
`local_gains` solves several as one batch.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchda.analysis.ensemble import Centered, apply_gains
from torchda.analysis.letkf import Gains
from torchda.analysis.localization import (
    Localization,
    check_lengths,
    rises,
    tells_variables_apart,
    weights_at,
)
from torchda.analysis.support import reach_of, require_zero_beyond
from torchda.core import tiling
from torchda.core.problem import Problem

DENSE_PAIRS = 2**22  # of an observation and a variable, up to which one table of weights is faster
TILE = 64  # points
AT_ONCE = 2**18  # pairs in one batch, whose recurrence then stays in the cache
KEPT_PAIRS = 2**25  # up to which the weights are kept from cycle to cycle


class Patch(NamedTuple):
    """Some tiles. A list of observations that is shorter than L is padded with some of weight 0."""

    points: Int[Tensor, "tiles P"]
    nearby: Int[Tensor, "tiles L"]
    listed: Bool[Tensor, "tiles L 1"]
    placed: bool = True  # or else they are variables that every observation reaches

    def ends(self, of_observations: Tensor, of_variables: Tensor) -> tuple[Tensor, Tensor]:
        """The tiles' part of a geometry's places or levels, which may be on another device."""
        device = of_variables.device
        return of_observations[self.nearby.to(device)], of_variables[self.points.to(device)]

    def own(self, rows: Float[Tensor, "*batch K tiles*P"]) -> Float[Tensor, "*batch tiles K P"]:
        return rows.unflatten(-1, self.points.shape).movedim(-2, -3)

    def local(self, columns: Float[Tensor, "*batch Y K"]) -> Float[Tensor, "*batch tiles L K"]:
        return columns[..., self.nearby, :].where(self.listed, 0)


Taper = Float[Tensor, "*batch tiles L P"]


def calls_for_tiles(problem: Problem) -> bool:
    return problem.state_dim * problem.obs_dim > DENSE_PAIRS and problem.geometry is not None


class Tiles:
    """A localization, made ready for one set of places on a large state."""

    def __init__(self, localization: Localization, support: float, problem: Problem) -> None:
        geometry = problem.geometry
        assert geometry is not None
        check_lengths(localization, len(geometry.state))
        self._localization, self._geometry, self._like = localization, geometry, problem.like
        self._reaches = support, reach_of(localization, "vertical_support")
        self._patches = list(_patches(*tiling.search(geometry, TILE, *self._reaches), problem))
        self._order = torch.cat([patch.points.flatten() for patch in self._patches])
        # Any one of a point's copies will do.
        slots = np.empty(problem.state_dim, np.int64)
        slots[self._order.cpu().numpy()] = np.arange(len(self._order))
        self._slots = torch.from_numpy(slots).to(self._order.device)
        self._scale: Callable[[Patch, Taper], Taper] | None = None
        first, *others = self._patches
        self._kept = [self._weigh(first, verify=True)]
        if sum(x.nearby.numel() * x.points.shape[1] for x in self._patches) <= KEPT_PAIRS:
            self._kept += map(self._weigh, others)
        problem.admit("localization", self._kept[0].shape[:-3])

    def update(
        self,
        forecast: Centered,
        predicted: Float[Tensor, "*batch N Y"],
        innovation: Float[Tensor, "*batch 1 Y"],
        gains: Callable[..., Gains],
        roots: tuple[Float[Tensor, "*batch K X"], Float[Tensor, "*batch K Y"]] | None = None,
        cov: Float[Tensor, "*batch Y Y"] | None = None,
    ) -> Centered:
        """The analysis, with `gains(s, z, taper)` as the local solver.

        The observations are whitened, or else the solver is also given its block of `cov`.
        `roots` are Z and S, where those are more than the ensemble's own.
        """
        size = predicted.shape[-2]
        seen = [innovation.expand_as(predicted[..., :1, :]), predicted, *(roots or ())[1:]]
        by_observation = torch.cat(seen, -2).mT.contiguous()

        def analyse(patch: Patch, taper: Taper, *own: Tensor) -> Centered:
            prior, local = Centered(*own[:2]), patch.local(by_observation).mT
            d, images = local[..., :1, :], local[..., 1 : 1 + size, :]
            if roots is None:
                s, z = (size - 1) ** -0.5 * images, prior.root
            else:
                s, z = local[..., 1 + size :, :], own[2]
            near = patch.nearby
            block = [] if cov is None else [cov[..., near.unsqueeze(-1), near.unsqueeze(-2)]]
            return apply_gains(prior, images, d, *gains(s, z, taper, *block))

        return Centered(*self.map(analyse, *forecast, *(roots or ())[:1]))

    def map(
        self, function: Callable[..., Sequence[Tensor]], *fields: Float[Tensor, "*batch _ X"]
    ) -> list[Float[Tensor, "*batch _ X"]]:
        """New fields from `function(patch, taper, *fields)`, which has them as (…, tiles, K, P)."""
        sizes = [patch.points.numel() for patch in self._patches]
        parts = zip(
            *(x.index_select(-1, self._order).split(sizes, -1) for x in fields), strict=True
        )
        found = []
        for patch, taper in self._tapers():
            pieces = function(patch, taper, *map(patch.own, next(parts, ())))
            found.append([x.movedim(-3, -2).flatten(-2) for x in pieces])
        # Each copy of the ensemble is let go before the next is made.
        del parts
        joined = [torch.cat(each, -1) for each in zip(*found, strict=True)]
        del found
        return [x.index_select(-1, self._slots) for x in joined]

    def scaled(self, scale: Callable[[Patch, Taper], Taper]) -> "Tiles":
        """The same tiles, with each patch's weights changed by positive factors."""
        twin = copy.copy(self)
        twin._scale = scale
        return twin

    def reached(self, present: Bool[Tensor, "*batch Y"] | None) -> Bool[Tensor, "*batch X"]:
        """The variables at which some observation that is present has a weight."""
        return self._reached_by_all if present is None else self._reached(present)

    def offsets(self, patch: Patch) -> Float[Tensor, "tiles L P d"]:
        return self._geometry.offsets(*patch.ends(self._geometry.obs, self._geometry.state))

    @cached_property
    def _reached_by_all(self) -> Tensor:
        return self._reached(self._like.new_ones(len(self._geometry.obs), dtype=torch.bool))

    @torch.no_grad()
    def _reached(self, present: Tensor) -> Tensor:
        def any_weight(patch: Patch, taper: Taper) -> list[Tensor]:
            return [present[..., patch.nearby].unsqueeze(-2).to(taper) @ taper > 0]

        return self.map(any_weight)[0].squeeze(-2)

    def _tapers(self) -> Iterator[tuple[Patch, Taper]]:
        for k, patch in enumerate(self._patches):
            taper = self._kept[k] if k < len(self._kept) else self._weigh(patch)
            yield patch, taper if self._scale is None else self._scale(patch, taper)

    def _weigh(self, patch: Patch, verify: bool = False) -> Taper:
        (points, nearby, listed, placed), geometry = patch, self._geometry
        if not placed:
            return self._like.new_ones(*self._kept[0].shape[:-3], *nearby.shape, points.shape[1])
        # The taper takes the tiles one below another, as one table.
        offset, rise = self.offsets(patch).flatten(0, 1), None
        if geometry.obs_levels is not None and geometry.state_levels is not None:
            rise = rises(*patch.ends(geometry.obs_levels, geometry.state_levels)).flatten(0, 1)
        variable = points.repeat_interleave(nearby.shape[1], 0) if self._indexed else None
        pair = {"rise": rise, "observation": nearby.view(-1, 1), "variable": variable}
        weights = weights_at(self._localization, offset, self._like, **pair)
        if verify:
            require_zero_beyond(weights, offset, rise, *self._reaches)
        return weights.unflatten(-2, nearby.shape) * listed

    @cached_property
    def _indexed(self) -> bool:
        return tells_variables_apart(self._localization)


def _patches(points: np.ndarray, nearby: Sequence[Any], problem: Problem) -> Iterator[Patch]:
    """Tiles with about as many observations go together, so that little is padding."""
    counts, device = np.array([len(x) for x in nearby]), problem.like.device
    order, first = np.argsort(-counts, kind="stable"), 0
    while first < len(order):
        longest = max(1, counts[order[first]])
        chosen = order[first : first + max(1, AT_ONCE // (longest * points.shape[1]))]
        listed = np.arange(longest) < counts[chosen, None]
        indices = np.zeros(listed.shape, np.int64)
        indices[listed] = np.concatenate([nearby[tile] for tile in chosen])
        parts = points[chosen].astype(np.int64), indices, listed[..., None]
        yield Patch(*(torch.from_numpy(x).to(device) for x in parts))  # type: ignore[arg-type]
        first += len(chosen)
    if count := problem.system._unplaced:
        last = torch.arange(problem.state_dim - count, problem.state_dim, device=device)[None]
        every = torch.arange(problem.obs_dim, device=device)[None]
        yield Patch(last, every, every.unsqueeze(-1) >= 0, placed=False)
