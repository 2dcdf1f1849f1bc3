"""Trainable modules that fit the same slots as the fixed ones."""

from torchda.learned.constant import Positive
from torchda.learned.dynamics import StencilDynamics
from torchda.learned.inflation import InflationNetwork
from torchda.learned.localization import CorrelationTaper, FreeTaper

__all__ = ["CorrelationTaper", "FreeTaper", "InflationNetwork", "Positive", "StencilDynamics"]
