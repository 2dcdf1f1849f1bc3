"""Start a Hydra command: find its configs, name its folder, and report bad input in one line."""

import os
import re
import secrets
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchda.io import checkpoints

FIXED_VALUES = {
    "inflation": "For a fixed factor, use method.inflation=1.05.",
    "localization": "For a fixed width, use localization=gaspari_cohn localization.half_width=4.",
}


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
        if used and not _resumes_in(folder, config.get("ckpt_path")):
            # Hydra would turn any other exception from a callback into a warning.
            _stop(f"{folder} holds an earlier run. Give {key} a new or empty folder.")


def _resumes_in(folder: Path, checkpoint: str | None) -> bool:
    try:
        return checkpoints.read(str(checkpoint)).get("run_folder") == str(folder.resolve())
    except (ValueError, OSError):
        return False


def _stop(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(1)


def _check_choices(words: list[str]) -> None:
    """Hydra answers a number in place of a group's choice, as in inflation=1.05, by a traceback."""
    for word in words:
        group, _, value = word.partition("=")
        if re.fullmatch(r"\w+", group) and re.fullmatch(r"null|true|false|[-+.\de]+", value):
            choices = sorted(file.stem for file in (config_folder() / group).glob("*.yaml"))
            hint = FIXED_VALUES.get(group, "")
            if choices:
                _stop(f"{group} is one of {', '.join(choices)}; got {value}. {hint}".strip())


def launch(task: Callable[[DictConfig, Path, str], Any], config_name: str) -> None:
    """Run `task(cfg, folder, name)` under Hydra, where the name is the job's own.

    A job with bad input says why, and the rest of a sweep goes on.
    """
    _check_choices(sys.argv[1:])
    sys.path.append(os.getcwd())  # for a `_target_` in the user's own file
    name, failed = unique_name(), []

    def job(cfg: DictConfig) -> Any:
        run = HydraConfig.get()
        suffix = f"_{run.job.num}" if run.mode == RunMode.MULTIRUN else ""
        try:
            return task(cfg, Path(run.runtime.output_dir).resolve(), name + suffix)
        except (ValueError, OSError, ImportError, HydraException, OmegaConfBaseException) as error:
            if os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            failed.append(error)
            print(f"Error: {_cause(error)}", file=sys.stderr)

    OmegaConf.register_new_resolver("run_name", lambda: name, replace=True)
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
