"""What each family of methods tunes, what it learns, and what it is compared with."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from torchda.analysis.localization import GaspariCohn
from torchda.analysis.optimal_proposal import OptimalProposal
from torchda.analysis.resampling.selection import Systematic
from torchda.cli.settings import call, dtype_of, make, plain
from torchda.core.distributions import Gaussian
from torchda.core.method import Method, Smoother
from torchda.core.random import derive_seed
from torchda.core.values import Value, require_count, require_non_negative, require_positive
from torchda.learned.constant import Positive
from torchda.methods.ensemble.base import EnsembleMethod
from torchda.methods.particle.filter import ParticleFilter
from torchda.training.data import Experiments
from torchda.training.field import FieldExperiments
from torchda.training.tuning import Grid, Tuned, default_half_widths

# The groups that only some methods have a slot for, and those methods.
ADAPTIVE = {
    "adaptive_taper": "method=letkf",
    "correction": "an ensemble filter, such as method=letkf",
}


class Family(ABC):
    """Builds the configured method, with classical or with learned parts.

    Attributes:
        slots: The keys under `method` that the classical method replaces.
        foreign: The groups that mean nothing to this family, and what to say if one is chosen.
    """

    slots: ClassVar[tuple[str, ...]]
    foreign: ClassVar[dict[str, str]]

    def __init__(self, cfg: DictConfig, data: Any) -> None:
        """`data` has the `system`: it is the experiments of training, or the case to be run."""
        self.cfg, self.data = cfg, data
        for group, advice in self.foreign.items():
            if not _is_off(cfg.get(group)):
                raise ValueError(f"{cfg.method._target_} takes no {group}. {advice}")
        for group, methods in ADAPTIVE.items():
            if group not in cfg.method and not _is_off(cfg.get(group)):
                raise ValueError(
                    f"{cfg.method._target_} takes no {group}. Use {group}=none, or {methods}."
                )

    @abstractmethod
    def grid(self) -> Grid:
        """The values to try for each argument of `classical`."""

    @abstractmethod
    def classical(self, **settings: Any) -> Method:
        """The method to tune and to beat. Each setting is a number or a batch of them."""

    def learned(self, tuned: Tuned) -> Method:
        """The method as configured, with slots that may start from the tuned values."""
        self.cfg.tuned.update(tuned)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(derive_seed(self.cfg.seed, "weights"))
            method = self.cfg.method
            slots = {name: _slot(method[name]) for name in self.slots if name in method}
        return self._method(slots | self._extras(slots, learn=True))

    def references(self, tuned: Tuned) -> dict[str, Method]:
        """More methods for the test, by their prefix in the metrics."""
        return {}

    def name(self, method: Method) -> str:
        return type(method).__name__

    def _extras(self, slots: dict[str, Any], learn: bool) -> dict[str, Any]:
        """Arguments that the configuration alone cannot give."""
        return {}

    def _method(self, parts: dict[str, Any]) -> Method:
        options = {key: value for key, value in self.cfg.method.items() if key not in self.slots}
        cls = get_object(options.pop("_target_"))
        parts = {key: value for key, value in parts.items() if key in self.cfg.method}
        return self.placed(call("method", cls, **make(options) | parts))

    def placed(self, method: Method) -> Method:
        """The method in the run's dtype, and on the device of its system."""
        return method.to(self.data.system._like().device, dtype_of(self.cfg))

    def values(self, name: str, require: Callable[[str, Any], None]) -> list[float]:
        node = self.cfg.tuning[name]
        values = list(node) if OmegaConf.is_list(node) else [node]
        if not values or not all(isinstance(value, int | float) for value in values):
            raise ValueError(f"tuning.{name} must be a list of numbers; got {node}.")
        require(f"tuning.{name}", values)
        return values


class Ensembles(Family):
    """Equally weighted members, against a constant inflation and Gaspari-Cohn."""

    slots = ("inflation", "forecast_inflation", "localization", *ADAPTIVE)
    foreign: ClassVar = {
        group: f"Use method=particle, or drop an experiment's own with '~{group}'."
        for group in ("resampler", "proposal")
    }

    def grid(self) -> Grid:
        inflations = self.values("inflation", require_positive)
        return {"inflation": inflations, "half_width": self._half_widths()}

    def classical(self, **settings: Any) -> Method:
        width: Value | None = settings["half_width"]
        taper = None if width is None else GaspariCohn(width)
        slots = {"inflation": settings["inflation"], "localization": taper}
        return self._method(slots | self._extras(slots, learn=False))

    def learned(self, tuned: Tuned) -> Method:
        # This Gaussian has the curvature of the tuned Gaspari-Cohn at its peak.
        width = tuned["half_width"]
        return super().learned(tuned | {"std": width and width * 0.3**0.5})

    def _half_widths(self) -> list[float] | None:
        if _is_off(self.cfg.method.get("localization")):
            return None
        geometry = self.data.system._places()
        if geometry is None:
            raise ValueError(
                "Localization needs a geometry, and this model and observation have none. "
                "Use localization=none, or describe one under `geometry`."
            )
        if self.cfg.tuning.half_width is None:
            return default_half_widths(geometry)
        return self.values("half_width", require_positive)

    def _extras(self, slots: dict[str, Any], learn: bool) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if slots.get("localization") is None:
            extras["velocity"] = None  # a model states its flow whether or not there is a taper
        blends = "hybrid" in self.cfg.method and self.cfg.get("hybrid")
        if blends and isinstance(self.data, FieldExperiments):
            weights = plain(self.cfg.hybrid)
            for name, weight in weights.items():
                require_non_negative(f"hybrid.{name}", weight)
            weights = {name: Positive(w) if learn and w else w for name, w in weights.items()}
            extras["hybrid"] = call("hybrid", self.data.hybrid, **weights)
        return extras


class Particles(Family):
    """Weighted particles, against the bootstrap filter with systematic resampling."""

    slots = ("resampler", "proposal", "threshold", "jitter")
    foreign: ClassVar = {
        "inflation": "Use inflation=none. Its spread is kept up by method.jitter.",
        "localization": "Use localization=none.",
    }

    def __init__(self, cfg: DictConfig, data: Experiments) -> None:
        if isinstance(data, FieldExperiments):
            raise ValueError("A field has too many variables for a particle filter's weights.")
        super().__init__(cfg, data)

    def grid(self) -> Grid:
        return {name: self.values(name, require_non_negative) for name in ("threshold", "jitter")}

    def classical(self, **settings: Any) -> Method:
        if (particles := self.cfg.tuning.particles) is not None:
            settings["particles"] = require_count("tuning.particles", particles, 1)
        return self._method(settings | {"resampler": Systematic(), "proposal": None})

    def references(self, tuned: Tuned) -> dict[str, Method]:
        method: Any = self.learned(tuned)
        learns = isinstance(method.proposal, torch.nn.Module) and [*method.proposal.parameters()]
        if not (learns and self._is_gaussian()):
            return {}
        method.proposal = OptimalProposal()
        return {"optimal_": method}

    def name(self, method: Any) -> str:
        known = {type(None): "bootstrap", OptimalProposal: "optimal proposal"}
        return f"{known.get(type(method.proposal), 'proposal')}, {method.particles} particles"

    def _is_gaussian(self) -> bool:
        system = self.data.system
        return all(isinstance(x, Gaussian) for x in (system.obs_noise, system.process_noise))


class Moments(Family):
    """A method without members. `tuning.slots` says where each tuned value goes under `method`."""

    slots = ()
    foreign: ClassVar = dict.fromkeys(("resampler", "proposal"), "Use method=particle.")

    def __init__(self, cfg: DictConfig, data: Experiments) -> None:
        super().__init__(cfg, data)
        self._paths = plain(cfg.tuning.slots)
        if "inflation" not in self._paths and not _is_off(cfg.inflation):
            raise ValueError(f"{cfg.method._target_} takes no inflation. Use inflation=none.")

    def grid(self) -> Grid:
        return {name: self.values(name, require_positive) for name in self._paths}

    def classical(self, **settings: Any) -> Method:
        node = _filled(plain(self.cfg.method))
        for name, path in self._paths.items():
            *outer, last = path.split(".")
            functools.reduce(operator.getitem, outer, node)[last] = settings[name]
        return self.placed(make(node)).requires_grad_(False)

    def learned(self, tuned: Tuned) -> Method:
        self.cfg.tuned.update(tuned)
        return self.placed(make(_filled(plain(self.cfg.method))))


def _filled(node: Any) -> Any:
    """A section with each `{value: x}`, which is how a group gives a plain number, as that x."""
    if not isinstance(node, dict):
        return node
    return node["value"] if list(node) == ["value"] else {k: _filled(x) for k, x in node.items()}


def family(cfg: DictConfig, data: Any) -> Family:
    cls = get_object(cfg.method._target_)
    if not isinstance(cls, type):  # a function of the user's, which makes an ensemble method
        return Ensembles(cfg, data)
    if issubclass(cls, EnsembleMethod):
        return Ensembles(cfg, data)
    if issubclass(cls, ParticleFilter) and not issubclass(cls, Smoother):
        return Particles(cfg, data)
    if "slots" in cfg.tuning:
        return Moments(cfg, data)
    raise ValueError(
        f"Training has no way to tune {cls.__name__}. Choose one of the files in conf/method, or "
        "give tuning.slots as conf/method/ekf.yaml does."
    )


def _slot(node: Any) -> Any:
    if not isinstance(node, DictConfig):
        return node
    return make(node) if "_target_" in node else plain(node)["value"]


def _is_off(slot: Any) -> bool:
    if not isinstance(slot, DictConfig):
        return slot is None
    # Unresolved, as a value that refers to a tuned one is still null.
    return OmegaConf.to_container(slot) in ({"value": None}, {"value": 1.0})
