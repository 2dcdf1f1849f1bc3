"""Dynamics and observation operators."""

from torchda.models.linear import Linear, Select
from torchda.models.lorenz import Lorenz63, Lorenz96
from torchda.models.ode import ODE
from torchda.models.populations import SIR, LotkaVolterra

__all__ = ["ODE", "SIR", "Linear", "Lorenz63", "Lorenz96", "LotkaVolterra", "Select"]
