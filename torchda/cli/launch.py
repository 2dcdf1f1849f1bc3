"""Start a Hydra command: find its configs, name its folder, and report bad input in one line."""

import functools
import os
import secrets
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException, InstantiationException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException


def config_folder() -> Path:
    """conf/ is inside the package in a wheel, and beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def unique_name() -> str:
    """A name that sorts by time, and that two runs started in the same second do not share."""
    return f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(3)}"


class KeepEarlierRuns(Callback):
    """Stop before Hydra writes into the folder of another run, unless that run is resumed."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        self._check(config, "hydra.run.dir", "")

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self._check(config, "hydra.sweep.dir", "*/")

    def _check(self, config: DictConfig, key: str, jobs: str) -> None:
        folder = Path(OmegaConf.select(config, key))
        used = any(any(folder.glob(jobs + name)) for name in ("metrics.json", "tensorboard"))
        if used and not config.get("ckpt_path"):
            # Hydra would turn any other exception from a callback into a warning.
            message = f"{folder} holds an earlier run. Give {key} a new or empty folder."
            print(f"Error: {message}", file=sys.stderr)
            sys.exit(1)


def launch(task: Callable[[DictConfig], Any], config_name: str) -> None:
    """Run a task under Hydra. A job with bad input says why, and the rest of a sweep goes on."""
    failed = []

    @functools.wraps(task)
    def job(cfg: DictConfig) -> Any:
        try:
            return task(cfg)
        except (ValueError, OSError, HydraException, OmegaConfBaseException) as error:
            if os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            failed.append(error)
            print(f"Error: {_cause(error)}", file=sys.stderr)

    OmegaConf.register_new_resolver("run_name", unique_name, use_cache=True, replace=True)
    try:
        hydra.main(str(config_folder()), config_name, version_base="1.3")(job)()
    except KeyboardInterrupt:
        sys.exit(130)
    if failed:
        sys.exit(1)


def _cause(error: BaseException) -> BaseException:
    while isinstance(error, InstantiationException) and error.__cause__ is not None:
        error = error.__cause__
    return error
