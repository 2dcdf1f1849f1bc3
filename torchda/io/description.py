"""Modules as plain data: a class's name and its constructor's arguments, recursively.

A module can be described if it keeps each argument as an attribute of the same name.
"""

import importlib
import inspect
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchda import covariances, inflation, learned, models, resampling
from torchda.analysis.hybrid import Climatology, Hybrid
from torchda.analysis.localization import GaspariCohn, GaussianTaper, SeparableTaper, StepTaper
from torchda.analysis.optimal_proposal import OptimalProposal
from torchda.core.constraints import Angles, Bounds
from torchda.core.distributions import Ensemble, Gaussian
from torchda.core.geometry import Euclidean, Sphere
from torchda.core.mixture import Mixture
from torchda.core.observations import ReportedNoise
from torchda.core.system import StateSpaceModel
from torchda.estimation.augmentation import AugmentedSystem
from torchda.estimation.unknowns import Unknown
from torchda.inverse.enrml import EnRML
from torchda.inverse.esmda import ES, ESMDA
from torchda.inverse.localization import CorrelationThreshold
from torchda.inverse.rml import RML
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
from torchda.models.diffusion import Diffusion

# Files name these classes without their modules, so the source is free to move.
OWN_CLASSES: dict[str, type] = {
    cls.__name__: cls
    for cls in (
        *(KalmanFilter, OptimalInterpolation, EnKF, ETKF, LETKF, EnKS, IEnKS),
        *(ParticleFilter, ParticleSmoother, FixedLagParticleSmoother, OptimalProposal),
        *(EKF, UKF, RTSSmoother, DEnKF, EAKF, EnKFN, Var3D, Var4D, Bounds, Angles),
        *(getattr(inflation, name) for name in inflation.__all__),
        *(AdaptiveNoise, Kriging, AugmentedSystem, Unknown),
        *(getattr(covariances, name) for name in covariances.__all__),
        *(ETPF, GaussianMixtureFilter, ParticleFlowFilter),
        *(getattr(resampling, name) for name in resampling.__all__ if "Resample" not in name),
        *(ES, ESMDA, EnRML, RML, CorrelationThreshold),
        *(GaspariCohn, GaussianTaper, StepTaper, SeparableTaper, Climatology, Hybrid),
        *(StateSpaceModel, Gaussian, Ensemble, Mixture, Euclidean, Sphere, nn.Identity),
        *(ReportedNoise, Diffusion),
        *(getattr(models, name) for name in models.__all__),
        *(getattr(learned, name) for name in learned.__all__),
    )
}


def describe(thing: Any) -> Any:
    """Plain containers and tensors from which `rebuild` makes the same thing again."""
    if thing is None or type(thing) in (bool, str) or isinstance(thing, Tensor):
        return thing
    if isinstance(thing, np.bool_):
        return bool(thing)
    if isinstance(thing, numbers.Real):
        return int(thing) if isinstance(thing, numbers.Integral) else float(thing)
    if isinstance(thing, list | tuple | nn.ModuleList):
        return [describe(item) for item in thing]
    if inspect.isfunction(thing) and "<" not in thing.__qualname__:
        return {"function": f"{thing.__module__}:{thing.__qualname__}"}
    cls = type(thing)
    if not isinstance(thing, nn.Module) or "<" in cls.__qualname__:
        return {"unknown": f"a {cls.__name__} that cannot be imported by name"}
    if isinstance(thing, nn.Sequential):
        return {"unknown": "an nn.Sequential that is not wrapped in a class of its own"}
    arguments = {}
    for name, parameter in list(inspect.signature(cls.__init__).parameters.items())[1:]:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        lost = {"unknown": f"a {cls.__name__} that does not keep its argument as `self.{name}`"}
        arguments[name] = describe(getattr(thing, name)) if hasattr(thing, name) else lost
    own = OWN_CLASSES.get(cls.__name__) is cls
    name = cls.__name__ if own else f"{cls.__module__}:{cls.__qualname__}"
    return {"class": name, "arguments": arguments}


def first_unknown(description: Any) -> str | None:
    """What stands in the way of rebuilding, if anything does."""
    if isinstance(description, dict):
        if "unknown" in description:
            return str(description["unknown"])
        description = list(description.get("arguments", {}).values())
    parts = description if isinstance(description, list) else []
    return next(filter(None, map(first_unknown, parts)), None)


def imports(description: Any) -> set[str]:
    """The classes and functions in a description that are not torchda's own."""
    if isinstance(description, list):
        return set().union(*map(imports, description))
    if not isinstance(description, dict):
        return set()
    name = description.get("function") or description.get("class", "")
    inner = imports(list(description.get("arguments", {}).values()))
    return inner | {name} if ":" in name else inner


def rebuild(description: Any, trust: bool) -> Any:
    """Build what was described. Naming any class but torchda's own is code, and needs `trust`."""
    if isinstance(description, list):
        return [rebuild(item, trust) for item in description]
    if not isinstance(description, dict):
        return description
    if "function" in description:
        return _import(description["function"], trust)
    name = description["class"]
    cls = OWN_CLASSES[name] if name in OWN_CLASSES else _import(name, trust)
    arguments = {key: rebuild(value, trust) for key, value in description["arguments"].items()}
    # A layer draws its starting weights from the global generator.
    with torch.random.fork_rng(devices=[]):
        return cls(**arguments)


def _import(name: str, trust: bool) -> Any:
    module, colon, path = name.partition(":")
    if not colon:
        raise ValueError(f"The checkpoint holds a {name}, which needs a newer torchda.")
    if not trust:
        raise ValueError(
            f"The checkpoint names {module}.{path}, which is not part of torchda, and loading it "
            "would run that code. Pass trust=True if you trust the file."
        )
    try:
        found = importlib.import_module(module)
        for attribute in path.split("."):
            found = getattr(found, attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"The checkpoint needs {module}.{path}, but: {error}.") from error
    return found
