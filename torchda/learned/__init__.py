"""Trainable modules that fit the same slots as the fixed ones."""

from torchda.learned.constant import Bounded, Positive
from torchda.learned.dynamics import StencilDynamics
from torchda.learned.inflation import InflationNetwork
from torchda.learned.localization import CorrelationTaper, FreeTaper
from torchda.learned.proposal import NeuralProposal

__all__ = [
    "Bounded",
    "CorrelationTaper",
    "FreeTaper",
    "InflationNetwork",
    "NeuralProposal",
    "Positive",
    "StencilDynamics",
]
