"""Dynamics, observation operators and whole systems."""

from torchda.models.analogues import Analogues
from torchda.models.from_numpy import NumPy
from torchda.models.interpolation import Interpolate
from torchda.models.kuramoto import KuramotoSivashinsky
from torchda.models.linear import Linear, Select
from torchda.models.lorenz import Lorenz63, Lorenz96, TwoScaleLorenz96
from torchda.models.neurons import HodgkinHuxley
from torchda.models.ode import ODE
from torchda.models.populations import SIR, LotkaVolterra
from torchda.models.structural import Structural
from torchda.models.turbulence import NavierStokes2D
from torchda.models.volatility import StochasticVolatility

__all__ = [
    "ODE",
    "SIR",
    "Analogues",
    "HodgkinHuxley",
    "Interpolate",
    "KuramotoSivashinsky",
    "Linear",
    "Lorenz63",
    "Lorenz96",
    "LotkaVolterra",
    "NavierStokes2D",
    "NumPy",
    "Select",
    "StochasticVolatility",
    "Structural",
    "TwoScaleLorenz96",
]
