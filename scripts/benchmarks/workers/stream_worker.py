"""The peak memory of a long run, in MiB, with its results in a file or held: file|held ROWS."""

import sys
import tempfile
from pathlib import Path

import torch
from file_worker import resident

import torchda as da

VARIABLES, MEMBERS, STRETCH = 20_000, 4, 20


def run(streamed: bool, rows: int) -> None:
    places = torch.arange(VARIABLES)
    system = da.StateSpaceModel(
        torch.nn.Identity(),
        da.models.Select(seen := places[::10]),
        prior=da.Gaussian(std=1.0),
        obs_noise=da.Gaussian(std=1.0),
        process_noise=da.Gaussian(std=0.1),
        geometry=da.geometry.Euclidean(places, seen),
    )
    method = da.LETKF(MEMBERS, localization=da.GaspariCohn(4.0))
    y = (torch.randn(STRETCH, len(seen)) for _ in range(rows // STRETCH))
    if not streamed:
        da.assimilate(method, system, torch.cat(list(y)), record=["ensemble"])
        return
    with tempfile.TemporaryDirectory() as folder:
        da.io.assimilate_to_file(method, system, y, Path(folder) / "a.nc", record=["ensemble"])


if __name__ == "__main__":
    run({"file": True, "held": False}[sys.argv[1]], int(sys.argv[2]))
    print(round(resident("VmHWM") / 2**20))
