"""Start a run from the method in the checkpoint under `weights`."""

import logging
from contextlib import suppress
from typing import Any

import torch
from omegaconf import DictConfig

from torchda.cli.families import Family
from torchda.core.method import Method
from torchda.core.system import StateSpaceModel
from torchda.io import checkpoints
from torchda.io.description import describe, imports

log = logging.getLogger(__name__)


def stored_method(methods: Family, system: StateSpaceModel) -> Method | None:
    """The checkpoint's method at the configured ensemble size, tried on the run's system."""
    cfg, data = methods.cfg, methods.data
    if cfg.weights is None:
        return None
    path = str(cfg.weights)
    checkpoint = checkpoints.read(path)
    stored = checkpoint.get("modules", {}).get("method")
    configured: Any = methods.learned(
        {name: x[0] if x else None for name, x in methods.grid().items()}
    )
    # Code that the configuration names has run already, so the file may name it too.
    trust = imports(stored) <= imports(describe(configured))
    try:
        method = checkpoints.restore(checkpoint, path, "method", trust)
    except ValueError as error:
        cure = "Configure the same modules as the run that wrote it."
        message = str(error).replace("Pass trust=True if you trust the file.", cure)
        raise ValueError(f"weights: {message}") from error
    if type(method) is not type(configured):
        raise ValueError(
            f"weights: {path} holds a method of class {type(method).__name__}, but this run's is "
            f"{type(configured).__name__}. Choose the `method` of the run that wrote it."
        )
    sizes = [name for name in ("members", "particles") if name in stored["arguments"]]
    for size in sizes:
        method = checkpoints.restore(checkpoint, path, "method", trust, getattr(configured, size))
    methods.placed(method).train()
    try:
        with torch.no_grad():
            data.run(method, system, data.validation.first(1, 2))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"weights: the method in {path} does not fit this run. {error}") from error

    log.info(f"Starting from the {type(method).__name__} in {path}, on the configured system")
    _warn_of_options(cfg, method, (*methods.slots, *sizes))
    _warn_of_system(checkpoint, path)
    return method


def only_tested(cfg: DictConfig) -> bool:
    return cfg.weights is not None and cfg.trainer.max_epochs == 0 and cfg.ckpt_path is None


def _warn_of_options(cfg: DictConfig, method: Method, exempt: tuple[str, ...]) -> None:
    for name, value in cfg.method.items():
        kept = getattr(method, str(name), None)
        plain = isinstance(value, int | float) and isinstance(kept, int | float)
        if plain and name not in exempt and kept != value:
            log.warning(f"method.{name!s}={value} sets only the baseline. The weights keep {kept}.")


def _warn_of_system(checkpoint: dict[str, Any], path: str) -> None:
    with suppress(ValueError):  # there is none, or it is the user's own
        if any(True for _ in checkpoints.restore(checkpoint, path, "system", False).parameters()):
            log.warning(
                f"The learned system in {path} is not used: `weights` takes only the method, and "
                "the system starts as configured. load_system gives the stored one."
            )
