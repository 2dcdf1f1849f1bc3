"""Which rank analyses which variables, and which observations it needs for them."""

import copy
from itertools import chain

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torchda.analysis.localization import Localization, reach_of
from torchda.analysis.tiles import TILE
from torchda.core import tiling
from torchda.core.geometry import Geometry
from torchda.core.values import store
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


def nearby(team: Team, region: Geometry, localization: Localization) -> list[Int[Tensor, " _"]]:
    """For each rank, the observations within reach of the tiles of its region."""
    reach, vertical = reach_of(localization), reach_of(localization, "vertical_support")
    assert reach is not None
    lists = tiling.search(region, TILE, reach, vertical)[1]
    found = np.unique(np.fromiter(chain.from_iterable(lists), np.int64))
    # A problem needs an observation. One that is out of reach has no weight.
    own = found if len(found) else np.zeros(1, np.int64)
    return [torch.tensor(x, device=team.device) for x in team.each(own)]


def restricted(geometry: Geometry, side: str, chosen: Int[Tensor, " _"]) -> Geometry:
    """A geometry with only some places of its "state", or of its "obs" if they stand still."""
    part = copy.copy(geometry)
    part._parameters, part._buffers = dict(geometry._parameters), dict(geometry._buffers)
    for name in (side, f"{side}_levels"):
        if (values := getattr(geometry, name)) is not None:
            delattr(part, name)
            store(part, name, values[chosen.to(values.device)])
    # The searches among the variables stay good while those stay the same.
    part._searches = {} if side == "state" else geometry._searches
    part._placed = part._nearest = None
    return part
