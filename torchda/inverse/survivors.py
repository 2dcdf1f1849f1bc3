"""Statistics over the members that are left. Failed ones keep their rows, so batches stay whole."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.analysis.ensemble import Centered
from torchda.linalg.basic import large_empty


@dataclass(frozen=True)
class Survivors:
    alive: Bool[Tensor, "*batch N 1"]

    def count(self, like: Tensor) -> Float[Tensor, "*batch 1 1"]:
        return self.alive.sum(-2, keepdim=True, dtype=like.dtype)

    def mean(self, rows: Float[Tensor, "*batch N D"]) -> Float[Tensor, "*batch 1 D"]:
        return rows.where(self.alive, 0).sum(-2, keepdim=True) / self.count(rows)

    def center(self, rows: Float[Tensor, "*batch N D"]) -> Centered:
        """The anomalies of failed members are zero."""
        mean = self.mean(rows)
        return Centered(mean, (rows - mean).where(self.alive, 0))

    def root(self, anomalies: Float[Tensor, "*batch N D"]) -> Float[Tensor, "*batch N D"]:
        """The anomalies over √(n−1), for n survivors."""
        return anomalies * (self.count(anomalies) - 1).rsqrt()

    def stand_in(self, rows: Float[Tensor, "*batch N D"]) -> Float[Tensor, "*batch N D"]:
        """A copy in which a survivor takes the place of each failed member."""
        first = self.alive.int().argmax(-2, keepdim=True)
        survivor = rows.detach().take_along_dim(first, -2)
        out = None if rows.requires_grad else large_empty(rows.shape, rows)
        return torch.where(self.alive, rows, survivor, out=out)
