"""Ensemble data assimilation in PyTorch, with learned components."""

from torchda import geometry, learned, models
from torchda.analysis.hybrid import Climatology, Hybrid
from torchda.analysis.localization import GaspariCohn, GaussianTaper, StepTaper
from torchda.core.assimilate import assimilate, forecast
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.divergence import DivergenceWarning
from torchda.core.result import Result
from torchda.core.simulate import simulate
from torchda.core.state import State, load_state
from torchda.core.system import StateSpaceModel
from torchda.io.checkpoints import load_method, load_system, save_method
from torchda.methods.ensemble.enkf import EnKF
from torchda.methods.ensemble.enks import EnKS
from torchda.methods.ensemble.etkf import ETKF
from torchda.methods.ensemble.ienks import IEnKS
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.gaussian.interpolation import OptimalInterpolation
from torchda.methods.gaussian.kalman import KalmanFilter
from torchda.metrics.scores import rmse

__all__ = [
    "ETKF",
    "LETKF",
    "Climatology",
    "DivergenceWarning",
    "EnKF",
    "EnKS",
    "Ensemble",
    "GaspariCohn",
    "Gaussian",
    "GaussianTaper",
    "Hybrid",
    "IEnKS",
    "KalmanFilter",
    "OptimalInterpolation",
    "Result",
    "State",
    "StateSpaceModel",
    "StepTaper",
    "assimilate",
    "forecast",
    "geometry",
    "learned",
    "load_method",
    "load_state",
    "load_system",
    "models",
    "rmse",
    "save_method",
    "simulate",
]
