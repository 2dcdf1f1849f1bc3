"""What a distributed run returns on each rank."""

from dataclasses import dataclass, field

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchda.core.result import Estimates
from torchda.core.state import State
from torchda.distributed.team import Team
from torchda.distributed.transposition import Transposition


@dataclass(frozen=True, kw_only=True, eq=False)
class Share:
    """One rank's part of the result.

    Attributes:
        variables: The indices of the variables that this rank has analysed, in ascending order.
        mean, var: The estimate of those variables at each row, and its variance.
        members: The numbers of the members that this rank has forecast.
        state: Where the run stopped, with those members alone. It continues a distributed run.
        times: The time of each row, in float64 on the CPU.
    """

    variables: Int[Tensor, " x"]
    mean: Float[Tensor, "T x"]
    var: Float[Tensor, "T x"]
    members: range
    state: State
    times: Float[Tensor, " T"]
    _regions: list[Tensor] = field(repr=False)
    _timeout: float = field(repr=False)

    @torch.no_grad()
    def gather(self, rank: int = 0) -> Estimates | None:
        """`.mean` and `.var` of all variables, (T, X), on one rank. The others get None.

        Every rank must call this.
        """
        team = Team(self.mean.device, self._timeout)
        with team.together():
            named = team.each(rank)
            if rank not in range(team.size) or named != [rank] * team.size:
                raise ValueError(
                    f"All ranks must name the same rank, from 0 to {team.size - 1}; got {named}."
                )
            rows = [range(len(self.mean) * (x == rank)) for x in range(team.size)]
            mean, var = map(Transposition(team, rows, self._regions).to_rows, (self.mean, self.var))
        return Estimates(mean=mean, var=var) if team.rank == rank else None
