"""Ensemble data assimilation in PyTorch, with learned components."""

from torchda import (
    covariances,
    diagnostics,
    distributed,
    geometry,
    inflation,
    io,
    learned,
    models,
    resampling,
)
from torchda.analysis.hybrid import Climatology, Hybrid
from torchda.analysis.localization import GaspariCohn, GaussianTaper, SeparableTaper, StepTaper
from torchda.analysis.optimal_proposal import OptimalProposal
from torchda.core.assimilate import assimilate, forecast
from torchda.core.constraints import Angles, Bounds
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.divergence import CollapseWarning, DivergenceWarning
from torchda.core.fallback import CompileWarning
from torchda.core.mixture import Mixture
from torchda.core.observations import Observations
from torchda.core.result import Result
from torchda.core.simulate import simulate
from torchda.core.state import State, load_state
from torchda.core.system import StateSpaceModel
from torchda.estimation.augmentation import AugmentedSystem, augment
from torchda.estimation.em import expectation_maximization
from torchda.estimation.evidence import compare_systems
from torchda.estimation.fit import Fit, FitWarning
from torchda.estimation.likelihood import maximum_likelihood
from torchda.estimation.structural import fit_structural
from torchda.estimation.takens import takens_system
from torchda.estimation.unknowns import Unknown
from torchda.inverse.enrml import EnRML
from torchda.inverse.esmda import ES, ESMDA
from torchda.inverse.inversion import Inversion
from torchda.inverse.invert import invert
from torchda.inverse.localization import CorrelationThreshold
from torchda.inverse.outputs import FailureWarning
from torchda.inverse.result import InversionResult
from torchda.inverse.rml import RML
from torchda.io.checkpoints import load_method, load_system, save_method
from torchda.io.inversions import load_inversion, save_inversion
from torchda.methods.adaptive_noise import AdaptiveNoise
from torchda.methods.ensemble.denkf import DEnKF
from torchda.methods.ensemble.eakf import EAKF
from torchda.methods.ensemble.enkf import EnKF
from torchda.methods.ensemble.enkfn import EnKFN
from torchda.methods.ensemble.enks import EnKS
from torchda.methods.ensemble.etkf import ETKF
from torchda.methods.ensemble.ienks import IEnKS
from torchda.methods.ensemble.letkf import LETKF
from torchda.methods.gaussian.interpolation import OptimalInterpolation
from torchda.methods.gaussian.kalman import KalmanFilter
from torchda.methods.gaussian.kriging import Kriging
from torchda.methods.gaussian.nonlinear import EKF, UKF
from torchda.methods.gaussian.smoother import RTSSmoother
from torchda.methods.particle.etpf import ETPF
from torchda.methods.particle.filter import ParticleFilter
from torchda.methods.particle.flow import ParticleFlowFilter
from torchda.methods.particle.mixture import GaussianMixtureFilter
from torchda.methods.particle.smoothers import FixedLagParticleSmoother, ParticleSmoother
from torchda.methods.variational.var import Var3D, Var4D
from torchda.metrics.probabilistic import crps, energy_score
from torchda.metrics.scores import rmse

__all__ = [
    "EAKF",
    "EKF",
    "ES",
    "ESMDA",
    "ETKF",
    "ETPF",
    "LETKF",
    "RML",
    "UKF",
    "AdaptiveNoise",
    "Angles",
    "AugmentedSystem",
    "Bounds",
    "Climatology",
    "CollapseWarning",
    "CompileWarning",
    "CorrelationThreshold",
    "DEnKF",
    "DivergenceWarning",
    "EnKF",
    "EnKFN",
    "EnKS",
    "EnRML",
    "Ensemble",
    "FailureWarning",
    "Fit",
    "FitWarning",
    "FixedLagParticleSmoother",
    "GaspariCohn",
    "Gaussian",
    "GaussianMixtureFilter",
    "GaussianTaper",
    "Hybrid",
    "IEnKS",
    "Inversion",
    "InversionResult",
    "KalmanFilter",
    "Kriging",
    "Mixture",
    "Observations",
    "OptimalInterpolation",
    "OptimalProposal",
    "ParticleFilter",
    "ParticleFlowFilter",
    "ParticleSmoother",
    "RTSSmoother",
    "Result",
    "SeparableTaper",
    "State",
    "StateSpaceModel",
    "StepTaper",
    "Unknown",
    "Var3D",
    "Var4D",
    "assimilate",
    "augment",
    "compare_systems",
    "covariances",
    "crps",
    "diagnostics",
    "distributed",
    "energy_score",
    "expectation_maximization",
    "fit_structural",
    "forecast",
    "geometry",
    "inflation",
    "invert",
    "io",
    "learned",
    "load_inversion",
    "load_method",
    "load_state",
    "load_system",
    "maximum_likelihood",
    "models",
    "resampling",
    "rmse",
    "save_inversion",
    "save_method",
    "simulate",
    "takens_system",
]
