"""Dynamics and observation operators."""

from torchda.models.linear import Linear, Select
from torchda.models.lorenz import Lorenz63, Lorenz96
from torchda.models.ode import ODE

__all__ = ["ODE", "Linear", "Lorenz63", "Lorenz96", "Select"]
