"""Resamplers, for the `resampler` slot of the particle methods."""

from torchda.analysis.resampling.base import Resampled, Resampler
from torchda.analysis.resampling.reweighting import (
    KernelMixture,
    MarginalStopGradient,
    Soft,
    StopGradient,
)
from torchda.analysis.resampling.selection import Multinomial, Residual, Stratified, Systematic
from torchda.analysis.resampling.transport import OptimalTransport

__all__ = [
    "KernelMixture",
    "MarginalStopGradient",
    "Multinomial",
    "OptimalTransport",
    "Resampled",
    "Resampler",
    "Residual",
    "Soft",
    "StopGradient",
    "Stratified",
    "Systematic",
]
