"""What an inversion returns."""

from dataclasses import dataclass
from functools import cached_property

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchda.inverse.survivors import Survivors


@dataclass(frozen=True, kw_only=True, eq=False)
class InversionResult:
    """The calibrated members. Runs of the forward model are counted from 0, the prior's.

    Attributes:
        ensemble: The n members that never failed. In a batch, a member that failed in only some
            problems is NaN in those.
        predicted: Their outputs in the last accepted run, NaN where y is. Once an inversion is
            done, those are the outputs of `ensemble`.
        mean, var: Of the members that never failed.
        mismatch: After each run, the members' mean of (g − y) R⁻¹ (g − y)ᵀ per observation. A good
            fit is near 1.
        failed: For each of the N members, −1 or the run in which it failed.
        converged: ES-MDA has taken all its steps, or an iteration has met its tolerance.
        diverged: For each problem of a batch, −1 or the run that it could not go on from. Its
            members are then the last good ones, and its later mismatches are NaN.
    """

    ensemble: Float[Tensor, "*batch n X"]
    predicted: Float[Tensor, "*batch n Y"]
    mismatch: Float[Tensor, "*batch runs"]
    failed: Int[Tensor, "*batch N"]
    converged: Bool[Tensor, "*batch"]
    diverged: Int[Tensor, "*batch"]

    @cached_property
    def _group(self) -> Survivors:
        return Survivors(~self.ensemble[..., :1].isnan())

    @cached_property
    def mean(self) -> Float[Tensor, "*batch X"]:
        return self._group.mean(self.ensemble).squeeze(-2)

    @cached_property
    def var(self) -> Float[Tensor, "*batch X"]:
        return self._group.root(self._group.center(self.ensemble).anomalies).square().sum(-2)
