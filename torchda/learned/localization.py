"""Tapers whose shape is learned."""

import itertools

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.analysis.localization import gaspari_cohn
from torchda.analysis.support import EDGE
from torchda.core.values import require_count, require_positive

# A weight that started at zero would have no gradient, and could never grow.
FLOOR = 0.01


class FreeTaper(nn.Module):
    """Learned weights at evenly spaced knots, joined linearly, and zero from `reach` on.

    It starts as Gaspari-Cohn. Over signed offsets it can learn that a flow carries information
    one way. The weights are positive and may exceed one.

    Args:
        half_width: That of the Gaspari-Cohn taper it starts as.
        reach: By default four half-widths.
        knots: The number of intervals between zero and `reach`.
        axes: 0 for a taper over distance. Otherwise the number of the geometry's coordinates,
            for a taper over the offset from a variable to an observation.
    """

    def __init__(
        self, half_width: float, reach: float | None = None, knots: int = 16, axes: int = 0
    ) -> None:
        super().__init__()
        require_positive("half_width", half_width)
        self.half_width = float(half_width)
        self.reach = 4 * self.half_width if reach is None else float(reach)
        require_positive("reach", self.reach)
        self.knots, self.axes = require_count("knots", knots, 2), require_count("axes", axes, 0)
        line = torch.arange(1 - knots if axes else 0, knots, device="cpu") * (self.reach / knots)
        places = torch.stack(torch.meshgrid([line] * max(axes, 1), indexing="ij"), dim=-1)
        start = gaspari_cohn(places.norm(dim=-1) / self.half_width).clamp(min=FLOOR)
        self.log_weights = nn.Parameter(start.log())

    @property
    def _support(self) -> float:
        return self.reach

    def forward(
        self, distance: Float[Tensor, "Y X"], offset: Float[Tensor, "Y X d"] | None = None
    ) -> Float[Tensor, "Y X"]:
        weights, per_knot = self.log_weights.exp().to(distance), self.knots / self.reach
        within = distance < self.reach * (1 - EDGE)
        if not self.axes:
            table = nn.functional.pad(weights, (0, 1))
            return _interpolate(table, per_knot * distance[..., None]) * within
        if offset is None or offset.shape[-1] != self.axes:
            raise ValueError(
                f"This taper was made for offsets along {self.axes} axes: expected offsets of "
                f"shape (Y, X, {self.axes}); got {None if offset is None else tuple(offset.shape)}."
            )
        table = nn.functional.pad(weights, (1, 1) * self.axes)
        return _interpolate(table, per_knot * offset + self.knots) * within


class CorrelationTaper(nn.Module):
    """A smooth `CorrelationThreshold` for `invert`, whose level and sharpness are learned.

    The weight is 1 / (1 + (level / z)^sharpness), where z = |r| √(N−1) counts a correlation in
    standard errors. So it carries over to other ensemble sizes.
    """

    def __init__(self, level: float = 3.0, sharpness: float = 8.0) -> None:
        super().__init__()
        require_positive("level", level)
        require_positive("sharpness", sharpness)
        self.level, self.sharpness = float(level), float(sharpness)
        self.log_level = nn.Parameter(torch.tensor(self.level, device="cpu").log())
        self.log_sharpness = nn.Parameter(torch.tensor(self.sharpness, device="cpu").log())

    def forward(
        self, correlation: Float[Tensor, "*batch Y X"], members: Float[Tensor, "*batch 1 1"]
    ) -> Float[Tensor, "*batch Y X"]:
        z = correlation.abs() * (members - 1).sqrt()
        excess = z.masked_fill(z == 0, 1).log() - self.log_level.to(z)
        return (self.log_sharpness.to(z).exp() * excess).sigmoid().masked_fill(z == 0, 0)


def _interpolate(table: Tensor, position: Float[Tensor, "... axes"]) -> Float[Tensor, "..."]:
    """Multilinear interpolation in a cubic table, at fractional indices clamped to its edges."""
    last = table.shape[0] - 1
    position = position.clamp(0, last)
    below = position.detach().floor().clamp(max=last - 1)
    fractions, indices = (position - below).unbind(-1), below.long().unbind(-1)
    total = torch.zeros_like(fractions[0])
    for corner in itertools.product((0, 1), repeat=table.ndim):
        term = table[tuple(index + up for index, up in zip(indices, corner, strict=True))]
        for fraction, up in zip(fractions, corner, strict=True):
            term = term * (fraction if up else 1 - fraction)
        total = total + term
    return total
