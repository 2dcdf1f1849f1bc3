"""A rank's own members: the first ones, and their forecast. No draw depends on who makes it."""

from itertools import accumulate, pairwise

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.core.cycle import Cycle
from torchda.core.distributions import Ensemble
from torchda.core.noise import Independent, Noise
from torchda.core.random import derive_seed, generator_for
from torchda.core.values import Value, current, require, store
from torchda.distributed.team import Team
from torchda.distributed.transposition import even_split

BLOCK = 16  # of normal numbers, which PyTorch makes together on the CPU


class OwnMembers(Ensemble):
    """A prior of which each rank gives only some members, (n, X). They follow in the ranks' order.

    Each rank forecasts as many members as it gives here, which may be one, or none.
    """

    def __init__(self, members: Value) -> None:
        nn.Module.__init__(self)  # as an `Ensemble` would ask for two
        store(self, "members", members)
        rows = current(self.members, "OwnMembers")
        if rows.ndim != 2:
            raise ValueError(f"OwnMembers have shape {tuple(rows.shape)}; expected (n, X).")
        require("OwnMembers", rows.isfinite(), rows, "finite")


def split_given(team: Team, role: str, given: Tensor, size: int) -> tuple[list[range], Tensor]:
    """Each rank's members, and this one's values, from all members or from its own alone."""
    counts = team.each(len(given))
    if set(counts) == {size}:
        split = even_split(size, team.size)
        return split, given[split[team.rank].start : split[team.rank].stop]
    if sum(counts) != size:
        raise ValueError(
            f"The method has {size} members, but {role} has {counts} on the ranks. Give all {size} "
            "on every rank, or each member on one rank."
        )
    return [range(*ends) for ends in pairwise(accumulate(counts, initial=0))], given


def draw_prior(team: Team, prior: Noise, split: list[range], seed: int) -> Float[Tensor, "n X"]:
    """This rank's rows of the draw that `assimilate` makes on the CPU.

    That is one stream, in which no generator can skip ahead. So the ranks take turns, and each
    hands on the generator and what is left of its last block.
    """
    independent, like = isinstance(prior, Independent), prior.mean
    width = like.shape[-1] if independent else prior.root.shape[-2]
    white = like.new_empty(len(split[team.rank]), width)
    generator = generator_for(derive_seed(seed, "prior"), 0, torch.device("cpu"))
    spare = like.new_empty(0, device="cpu")
    for turn, members in enumerate(split):
        if turn == team.rank:
            for row, member in zip(white, members, strict=True):
                left = (split[-1].stop - member) * width - len(spare)
                drawn = torch.cat([spare, _blocks(width - len(spare), left, generator, spare)])
                row[:], spare = drawn[:width], drawn[width:].clone()
        baton = (generator.get_state().numpy(), spare.numpy()) if turn == team.rank else None
        state, spare = map(torch.tensor, team.each(baton)[turn] or ())
        generator.set_state(state)
    return (white.mul_(prior.std) if independent else white @ prior.root).add_(prior.mean)


def _blocks(needed: int, left: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Whole blocks of the `left` draws. An incomplete last one goes with the one before it."""
    count = max(0, needed + -needed % BLOCK)
    count = left if count and left - count < BLOCK else count
    return torch.randn(count, generator=generator, dtype=like.dtype, device=like.device)


def propagate(
    team: Team, own: Float[Tensor, "n X"], split: list[range], cycle: Cycle, seed: int
) -> Float[Tensor, "n X"]:
    """The members at the cycle's row. Each has its own generator, so that no rank waits."""
    own = cycle.advance(own) if len(own) else own
    if (noise := cycle.process_noise) is None:
        return own
    size, stream = split[-1].stop, derive_seed(seed, "members")
    own, total = own + noise.mean, own.new_zeros(own.shape[-1])
    for row, member in zip(own, split[team.rank], strict=True):
        generator = generator_for(stream, cycle.number * size + member, own.device)
        draw = noise.perturbations((1,), generator)[0]
        row += draw
        total += draw
    # Centred draws put no sampling error into the mean.
    return own.sub_(team.total(total) / size)
