"""From a configuration to objects."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchda.analysis.localization import GaspariCohn
from torchda.core.distributions import Gaussian
from torchda.core.method import Method
from torchda.core.random import derive_seed
from torchda.core.system import StateSpaceModel
from torchda.core.values import current, require_count, require_non_negative, require_positive
from torchda.io.netcdf.grid import read_field
from torchda.learned.constant import Positive
from torchda.methods.ensemble.base import EnsembleMethod
from torchda.models.linear import Select
from torchda.training.data import Experiments
from torchda.training.field import FieldExperiments
from torchda.training.tuning import Tuned, default_half_widths
from torchda.training.twin import TwinExperiments

T = TypeVar("T")

SLOTS = ("inflation", "forecast_inflation", "localization")


def _plain(node: DictConfig) -> dict[str, Any]:
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)  # type: ignore[return-value]


def _make(node: Any, **arguments: Any) -> Any:
    return instantiate(node, _convert_="all", **arguments)


def call(section: str, function: Callable[..., T], *arguments: Any, **settings: Any) -> T:
    """Call a function with the settings of a section, and name any that it does not take."""
    try:
        inspect.signature(function).bind(*arguments, **settings)
    except TypeError as error:
        raise ValueError(f"The settings under `{section}` do not fit: {error}.") from None
    return function(*arguments, **settings)


def dtype_of(cfg: DictConfig) -> torch.dtype:
    if cfg.dtype not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64; got {cfg.dtype!r}.")
    return getattr(torch, cfg.dtype)


def experiments(cfg: DictConfig) -> Experiments:
    """The data, with the facts about it that other parts of the configuration refer to."""
    if cfg.estimate not in ("filtered", "smoothed"):
        raise ValueError(f"estimate must be filtered or smoothed; got {cfg.estimate!r}.")
    data = _field(cfg) if cfg.data.kind == "field" else _twin(cfg)
    data.smoothed = cfg.estimate == "smoothed"
    geometry = data.system._places()
    cfg.facts.update(
        location=data.location,
        scale=data.scale,
        obs_scale=data.obs_scale,
        axes=0 if geometry is None else geometry.state.shape[1],
    )
    return data


def _options(cfg: DictConfig) -> dict[str, Any]:
    return {key: value for key, value in _plain(cfg.data).items() if key != "kind"}


def _twin(cfg: DictConfig) -> TwinExperiments:
    if "prior" not in cfg or "observation" not in cfg:
        raise ValueError("A simulated truth needs a model with a prior, such as model=lorenz96.")
    dynamics, dtype = _make(cfg.model), dtype_of(cfg)
    prior = call("prior", Gaussian, **_plain(cfg.prior))
    dim = prior.dim or getattr(dynamics, "dim", None)
    if dim is None:
        raise ValueError(
            "The state's size is unknown. Give prior.mean one value for each variable."
        )
    seen = cfg.observation
    require_positive("observation.std", seen.std)
    require_non_negative("process_std", cfg.process_std)
    if seen.operator is not None:
        operator = _make(seen.operator)
    elif seen.indices is not None:
        operator = Select(_plain(seen)["indices"])
    else:
        operator = Select(range(0, dim, require_count("observation.every", seen.every, 1)))
    system = StateSpaceModel(
        dynamics,
        operator,
        Gaussian(current(prior.mean).expand(dim).clone(), std=prior.std),
        Gaussian(std=seen.std),
        Gaussian(std=cfg.process_std) if cfg.process_std else None,
        None if cfg.geometry is None else _make(cfg.geometry),
    )
    # The system also makes the truth, which must not move with the optimiser.
    system.to(dtype).requires_grad_(False)
    return call("data", TwinExperiments, system, cfg.seed, **_options(cfg))


def _field(cfg: DictConfig) -> FieldExperiments:
    if OmegaConf.is_missing(cfg.data, "path"):
        raise ValueError("Name a NetCDF file with data.path=FILE.nc.")
    if "prior" in cfg:
        raise ValueError(
            "A field needs dynamics on its own grid: use experiment=field with its model=stencil."
        )
    if cfg.process_std:
        raise ValueError(
            "process_std is for simulated truths. A field's noise comes from its data."
        )
    options = _options(cfg)
    names = {key: options.pop(key) for key in ("variable", "latitude", "longitude")}
    field = read_field(
        str(options.pop("path")), **{k: None if v is None else str(v) for k, v in names.items()}
    )
    dynamics = _make(cfg.model, _partial_=True)
    return call("data", FieldExperiments, field, dynamics, cfg.seed, dtype_of(cfg), **options)


def half_widths(cfg: DictConfig, data: Experiments) -> list[float] | None:
    """The grid of Gaspari-Cohn widths to tune over, or None if the method is not localized."""
    if cfg.method.get("localization") is None or _is_off(cfg.method.localization):
        return None
    geometry = data.system._places()
    if geometry is None:
        raise ValueError(
            "Localization needs a geometry, and this model and observation have none. "
            "Use localization=none, or describe one under `geometry`."
        )
    if cfg.tuning.half_width is None:
        return default_half_widths(geometry)
    return grid(cfg, "half_width")


def grid(cfg: DictConfig, name: str) -> list[float]:
    node = cfg.tuning[name]
    values = list(node) if OmegaConf.is_list(node) else [node]
    if not values or not all(isinstance(value, int | float) for value in values):
        raise ValueError(f"tuning.{name} must be a list of numbers; got {node}.")
    require_positive(f"tuning.{name}", values)
    return values


def _is_off(slot: Any) -> bool:
    return isinstance(slot, DictConfig) and "_target_" not in slot and slot.get("value") is None


def _method(cfg: DictConfig, data: Experiments, slots: dict[str, Any], learn: bool) -> Method:
    options = {key: value for key, value in cfg.method.items() if key not in SLOTS}
    make = get_object(options.pop("_target_"))
    arguments = {key: value for key, value in slots.items() if key in cfg.method}
    if "velocity" in options and arguments.get("localization") is None:
        options["velocity"] = None  # a model states its flow whether or not there is a taper
    if "hybrid" in cfg.method and cfg.get("hybrid") and isinstance(data, FieldExperiments):
        weights = _plain(cfg.hybrid)
        for name, weight in weights.items():
            require_non_negative(f"hybrid.{name}", weight)
        weights = {name: Positive(w) if learn and w else w for name, w in weights.items()}
        arguments["hybrid"] = call("hybrid", data.hybrid, **weights)
    method = call("method", make, **_make(options) | arguments)
    if not isinstance(method, EnsembleMethod):
        raise ValueError(
            f"Training needs an ensemble filter or smoother; got {type(method).__name__}."
        )
    return method.to(dtype_of(cfg))


def classical_method(
    cfg: DictConfig, data: Experiments, inflation: float | Tensor, taper: GaspariCohn | None
) -> Method:
    """The configured filter, with a constant inflation and Gaspari-Cohn in its slots."""
    return _method(cfg, data, {"inflation": inflation, "localization": taper}, learn=False)


def learned_method(cfg: DictConfig, data: Experiments, tuned: Tuned) -> Method:
    """The configured filter, with slots that start from the tuned values."""
    # This Gaussian has the curvature of the tuned Gaspari-Cohn at its peak.
    cfg.tuned.update(tuned._asdict(), std=tuned.half_width and tuned.half_width * 0.3**0.5)

    def slot(node: Any) -> Any:
        if not isinstance(node, DictConfig):
            return node
        return _make(node) if "_target_" in node else _plain(node)["value"]

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(derive_seed(cfg.seed, "weights"))
        slots = {name: slot(cfg.method[name]) for name in SLOTS if name in cfg.method}
    return _method(cfg, data, slots, learn=True)
