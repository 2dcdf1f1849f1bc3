"""Track a drifting field on a torus, with the members and the tiles shared among processes.

    torchrun --standalone --nproc-per-node=2 scripts/distributed_example.py

It also runs under plain `python`. With --checkpoint=FOLDER, a killed job can be continued.
"""

import argparse
import os

import torch

import torchda as da

MEMBERS, ROWS, SMOOTH = 24, 12, 3.0


def fields(seeds: range, side: int) -> torch.Tensor:
    """Smooth random fields of variance 1, one for each seed."""
    k = 2 * torch.pi * torch.fft.fftfreq(side)
    spectrum = torch.exp(-(SMOOTH**2) * (k[:, None] ** 2 + k**2) / 4)
    spectrum /= spectrum.square().mean().sqrt()
    drawn = torch.empty(len(seeds), side, side)
    for field, seed in zip(drawn, seeds, strict=True):
        white = field.normal_(generator=torch.Generator().manual_seed(seed))
        field.copy_(torch.fft.ifft2(torch.fft.fft2(white) * spectrum).real)
    return drawn.flatten(1)


def main(side: int, checkpoint: str | None) -> None:
    def drift(x: torch.Tensor) -> torch.Tensor:
        return x.unflatten(-1, (side, side)).roll((1, 2), (-2, -1)).flatten(-2)

    # Every rank builds the same problem from the same seeds, but only its own members.
    generator = torch.Generator().manual_seed(MEMBERS + 1)
    places = torch.cartesian_prod(*[torch.arange(float(side))] * 2)
    seen = torch.randperm(side**2, generator=generator)[: side**2 // 25]
    truth = fields(range(MEMBERS, MEMBERS + 1), side).repeat(ROWS, 1)
    for row in range(1, ROWS):
        truth[row] = drift(truth[row - 1])
    y = truth[:, seen] + 0.5 * torch.randn(ROWS, len(seen), generator=generator)
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    own = range(MEMBERS * rank // ranks, MEMBERS * (rank + 1) // ranks)
    system = da.StateSpaceModel(
        dynamics=drift,
        observation=da.models.Select(seen),
        prior=da.distributed.OwnMembers(fields(own, side)),
        obs_noise=da.Gaussian(std=0.5),
        geometry=da.geometry.Euclidean(places, places[seen], period=side),
    )
    method = da.LETKF(MEMBERS, inflation=1.02, localization=da.GaspariCohn(4.0))

    share = da.distributed.assimilate(method, system, y, seed=0, checkpoint=checkpoint)
    if (whole := share.gather()) is not None:
        print(f"Rank 0 had {len(share.members)} members and {len(share.variables)} variables.\n")
        scores = da.rmse(whole.mean, truth), whole.var.mean(-1).sqrt()
        for row, (error, spread) in enumerate(zip(*scores, strict=True)):
            print(f"{row:3}  RMSE {error:.3f}  spread {spread:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128, help="of the grid, in cells")
    parser.add_argument("--checkpoint", help="a folder that all ranks see")
    main(**vars(parser.parse_args()))
