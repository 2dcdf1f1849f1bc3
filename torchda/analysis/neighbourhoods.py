"""Each point's own problem: the observations that reach it, with the noise that its taper gives."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core import host
from torchda.core.noise import Independent, Noise
from torchda.linalg.basic import identity, safe_sqrt, widest


def most_in_reach(taper: Float[Tensor, "*batch P Y"]) -> int:
    return max(1, host.count((taper > 0).sum(-1).max()))


class Neighbourhoods:
    """The L observations that weigh most at each of P points.

    Without `cov`, a point's precision is diag(ρ). With it, that is √ρ R⁻¹ √ρ, where R is the block
    of `cov` for the observations in reach.
    """

    def __init__(
        self,
        taper: Float[Tensor, "*batch P Y"],
        count: int,
        cov: Float[Tensor, "*batch Y Y"] | None = None,
    ) -> None:
        weights, local = taper.topk(count, dim=-1)
        self._shape, self._lower = taper.shape, None
        self._local, self._root = local.unsqueeze(-1), safe_sqrt(weights).unsqueeze(-1)
        if cov is not None:
            block = self._take(widest(cov)).take_along_dim(self._local.mT, dim=-1)
            both = (self._root > 0) & (self._root.mT > 0)
            self._lower = torch.linalg.cholesky_ex(block.where(both, identity(count, block))).L

    def whiten(self, rows: Float[Tensor, "*batch K Y"]) -> Float[Tensor, "*batch P K L"]:
        columns = self._root * self._take(rows.mT)
        if self._lower is not None:
            columns = torch.linalg.solve_triangular(self._lower, widest(columns), upper=False)
        return columns.mT.to(rows.dtype)

    def unwhiten_gains(self, gains: Float[Tensor, "*batch P L C"]) -> Float[Tensor, "*batch P Y C"]:
        """From gains for what `whiten` returns, the gains for what it takes."""
        if self._lower is not None:
            gains = torch.linalg.solve_triangular(self._lower.mT, gains, upper=True)
        zeros = gains.new_zeros(*self._shape, gains.shape[-1])
        return zeros.scatter(-2, self._local.expand_as(gains), self._root * gains)

    def _take(self, columns: Float[Tensor, "*batch Y K"]) -> Float[Tensor, "*batch P L K"]:
        *batch, points, count, _ = self._local.shape
        index = self._local.flatten(-3, -2).expand(*batch, -1, columns.shape[-1])
        return columns.expand(*batch, -1, -1).gather(-2, index).unflatten(-2, (points, count))


def local_whitening(
    noise: Noise, taper: Float[Tensor, "*batch Y P"] | None, batch: tuple[int, ...]
) -> Callable[[Tensor], Tensor]:
    """From rows (*batch, K, Y) to each point's whitened ones. Without a taper, P is 1."""
    if taper is None:
        return lambda rows: noise.whiten(rows).unsqueeze(-3)
    taper, count = taper.mT.expand(*batch, -1, -1), most_in_reach(taper.mT)
    if not isinstance(noise, Independent):
        return Neighbourhoods(taper, count, noise.cov).whiten
    local = Neighbourhoods(taper, count)
    return lambda rows: local.whiten(noise.whiten(rows))
