"""Which rank analyses which variables, and which observations it needs for them."""

from itertools import chain

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torchda.analysis.tiles import TILE
from torchda.core import tiling
from torchda.core.geometry import Euclidean, Geometry, Sphere
from torchda.distributed.team import Team
from torchda.distributed.transposition import even_split


def share_out(team: Team, geometry: Geometry) -> list[Int[Tensor, " _"]]:
    """For each rank, the variables of a run of neighbouring tiles, in ascending order."""
    order = torch.empty(len(geometry.state), dtype=torch.long, device=team.device)
    if team.rank == 0:  # alone, since other processors may break ties in other ways
        listed = tiling.bisect(geometry._embedded(geometry.state), TILE).ravel()
        once = np.sort(np.unique(listed, return_index=True)[1])
        order.copy_(torch.from_numpy(listed[once]))
    parts = team.spread(order, 0).split([len(x) for x in even_split(len(order), team.size)])
    return [part.sort().values for part in parts]


def nearby(
    team: Team, geometry: Geometry, variables: Int[Tensor, " x"], reach: float
) -> list[Int[Tensor, " _"]]:
    """For each rank, the observations within reach of its tiles."""
    places = geometry._embedded(geometry.state[variables.to(geometry.state.device)])
    tiles = places[tiling.bisect(places, TILE)]
    lists = tiling.near_tiles(tiles, geometry._embedded(geometry.obs), reach)
    found = np.unique(np.fromiter(chain.from_iterable(lists), np.int64))
    # A problem needs an observation. One that is out of reach has no weight.
    own = found if len(found) else np.zeros(1, np.int64)
    return [torch.tensor(x, device=team.device) for x in team.each(own)]


def restricted(
    geometry: Geometry, variables: Int[Tensor, " x"], observations: Int[Tensor, " y"]
) -> Geometry:
    device = geometry.state.device
    places = geometry.state[variables.to(device)], geometry.obs[observations.to(device)]
    return Sphere(*places) if isinstance(geometry, Sphere) else Euclidean(*places, geometry.period)
