"""The LETKF on a plane, alone or as one rank: plain|distributed UNKNOWNS ROWS SEED FOLDER."""

import json
import math
import os
import sys
from pathlib import Path

import numpy as np
import torch
from file_worker import forget_the_peak, resident
from plane_worker import HALF_WIDTH, MEMBERS, OBSERVED

import torchda as da


def last_members(door: str, unknowns: int, rows: int, seed: int) -> torch.Tensor:
    side, generator = math.isqrt(unknowns), torch.Generator().manual_seed(seed)
    places = torch.cartesian_prod(*[torch.arange(float(side))] * 2)
    seen = torch.randperm(side**2, generator=generator)[: round(OBSERVED * side**2)].clone()
    system = da.StateSpaceModel(
        lambda x: x.roll(side, -1),
        da.models.Select(seen),
        da.Gaussian(std=1.0),
        da.Gaussian(std=1.0),
        geometry=da.geometry.Euclidean(places, places[seen]),
    )
    y = torch.randn(rows, len(seen), generator=generator)
    method = da.LETKF(MEMBERS, 1.02, localization=da.GaspariCohn(HALF_WIDTH))
    assimilate = {"plain": da.assimilate, "distributed": da.distributed.assimilate}[door]
    return assimilate(method, system, y, seed=seed).state.belief.ensemble


if __name__ == "__main__":
    _, door, *sizes, folder = sys.argv
    unknowns, rows, seed = map(int, sizes)
    last_members(door, 20_000, 1, seed)
    forget_the_peak()
    before = resident("VmRSS")
    members = last_members(door, unknowns, rows, seed)
    own = Path(folder, os.environ.get("RANK", "0"))
    own.with_suffix(".json").write_text(json.dumps({"added": resident("VmHWM") - before}))
    np.save(own.with_suffix(".npy"), members.numpy())
