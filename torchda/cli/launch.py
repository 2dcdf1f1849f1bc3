"""Start a Hydra command: find its configs, claim its folder, and report bad input in one line."""

import os
import platform
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import OmegaConfBaseException

from torchda.cli import words
from torchda.cli.folders import HYDRA, METRICS, RUN, SWEEP, RunFolder
from torchda.core import storage
from torchda.io import checkpoints

Task = Callable[[DictConfig, Path, str], Any]
Assign = Callable[[DictConfig], AbstractContextManager[Task | None]]

BAD_INPUT = (ValueError, OSError, ImportError, HydraException, OmegaConfBaseException)
FULL_ERROR = "HYDRA_FULL_ERROR"

# Hydra builds the callback itself, so this is how `launch` learns what that has claimed.
_claimed: list[RunFolder] = []


def config_folder() -> Path:
    """conf/ is inside the package in a wheel, and beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def unique_name() -> str:
    """A name that sorts by time, and that two runs started in the same second do not share."""
    return f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(3)}"


class KeepEarlierRuns(Callback):
    """Claim the folder before Hydra writes into it, and stop if it is another run's.

    Args:
        free: The settings that may differ when a run is continued. With None, the task compares
            its settings itself.
    """

    def __init__(self, free: Sequence[str] | None = None) -> None:
        self.free = free

    def on_run_start(self, config: DictConfig, **run: Any) -> None:
        folder = self._claim(config, RUN, run["config_name"], _settings(config), self.free)
        if folder.continued and folder.has_hydras_files():
            with read_write(config.hydra):
                config.hydra.output_subdir = None

    def on_multirun_start(self, config: DictConfig, **run: Any) -> None:
        pairs = (word.partition("=") for word in config.hydra.overrides.task)
        swept = {key: value for key, _, value in pairs}
        # Their order decides which job gets which number.
        swept["swept"] = [key for key, value in swept.items() if "," in value]
        command = f"{run['config_name']} --multirun"
        if self._claim(config, SWEEP, command, swept, self.free or ()).continued:
            with read_write(config.hydra):  # each job's configuration is composed from these
                config.hydra.overrides.hydra.append("hydra.output_subdir=null")

    def _claim(
        self, config: DictConfig, key: str, command: str, settings: Any, free: Sequence[str] | None
    ) -> RunFolder:
        try:
            name = OmegaConf.create({"name": "${run_name:}"}).name
            folder = RunFolder(Path(str(OmegaConf.select(config, key))), key, name)
            _claimed.append(folder)
            resumed = _resumes_in(folder.path, config.get("ckpt_path"))
            folder.claim(command, settings, free, overwrite=_overwrites(config), resumed=resumed)
        except BAD_INPUT as error:
            stop(error)  # Hydra would turn an exception from a callback into a warning
        if folder.continued:
            print(f"Continuing the run in {folder.path}")
        print(f"If this run is stopped, {_how_to_continue(folder)}", flush=True)
        return folder


def _how_to_continue(folder: RunFolder) -> str:
    return f"repeat the command with {words.typed(folder.key, str(folder.path))} to continue it."


def _settings(config: DictConfig) -> dict[str, Any]:
    everything: Any = OmegaConf.to_container(config)
    return {key: value for key, value in everything.items() if key != "hydra"}


def _overwrites(config: DictConfig) -> bool:
    return config.get("overwrite") is True


def _resumes_in(folder: Path, checkpoint: str | None) -> bool:
    try:
        found = checkpoint is not None and checkpoints.read(str(checkpoint)).get("run_folder")
    except (ValueError, OSError):
        return False
    return found == str(folder.resolve())


def _report(error: BaseException) -> None:
    print(f"Error: {words.explain(error, config_folder())}", file=sys.stderr)


def stop(error: BaseException) -> NoReturn:
    _report(error)
    sys.exit(1)


def launch(task: Task, config_name: str) -> None:
    """Run `task(cfg, folder, name)` under Hydra. The name is the job's own, and lasts as it does.

    The task writes metrics.json last. If it may find one there, it removes that before it writes
    anything else. A job with bad input says why, and the rest of a sweep goes on.
    """
    launch_assigned(lambda _: nullcontext(task), config_name)


def launch_assigned(assign: Assign, config_name: str) -> None:
    """As `launch`, with the task that `assign(cfg)` yields. For None, no folder is claimed."""
    name, failed, home, cwd = unique_name(), [], _process(), os.getcwd()
    full_error = os.environ.get(FULL_ERROR, "0")

    def job(cfg: DictConfig) -> Any:
        os.environ[FULL_ERROR] = full_error
        if cwd not in sys.path:  # in a launcher's process
            sys.path.append(cwd)
        try:
            with assign(cfg) as task:
                return None if task is None else _run(task, cfg, config_name, name)
        except BAD_INPUT as error:
            if full_error == "1":
                raise
            failed.append(error)
            _report(error)
            if _process() != home:  # `failed` is a copy. Hydra raises this once all jobs are done.
                cause = words.explain(error, config_folder())
                raise ValueError(f"Job {HydraConfig.get().job.num} failed: {cause}") from None

    OmegaConf.register_new_resolver("run_name", lambda: name, replace=True)
    sys.path.append(cwd)  # for a `_target_` in the user's own file
    with _process_state():
        try:
            sys.argv = [sys.argv[0], *words.tidy(sys.argv[1:], config_folder())]
            os.environ[FULL_ERROR] = "1"  # or Hydra would print its own errors, in its own words
            hydra.main(str(config_folder()), config_name, version_base="1.3")(job)()
        except (*BAD_INPUT, yaml.YAMLError) as error:
            if full_error == "1":
                raise
            stop(error)
        except KeyboardInterrupt:
            for folder in _claimed:
                print(f"Stopped. You can {_how_to_continue(folder)}", file=sys.stderr)
            sys.exit(130)
        if failed:
            sys.exit(1)
        for folder in _claimed:
            if folder.key == SWEEP and _all_finished(folder.path):
                folder.close_sweep()


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _all_finished(sweep: Path) -> bool:
    return all((job.parent / METRICS).exists() for job in sweep.glob(f"*/{HYDRA}"))


def _run(task: Task, cfg: DictConfig, command: str, name: str) -> Any:
    run = HydraConfig.get()
    path = Path(run.runtime.output_dir).resolve()
    with ExitStack() as stack:
        if run.mode == RunMode.MULTIRUN:  # a launcher may run this in another process
            if (path / METRICS).exists() and not _overwrites(cfg):
                print(f"{path} is finished already.")
                return None
            folder = RunFolder(path, RUN, f"{name}_{run.job.num}")
            stack.callback(folder.release)
            folder.claim(command, _settings(cfg), None, overwrite=_overwrites(cfg))
            if not folder.has_hydras_files():
                _write_hydras_files(path, cfg, run)
        else:
            folder = _claimed[-1] if _claimed else RunFolder(path, RUN, name)
        try:
            return task(cfg, path, folder.name)
        except Exception:
            folder.withdraw()
            raise


def _write_hydras_files(folder: Path, cfg: DictConfig, run: Any) -> None:
    """In a continued sweep, Hydra is kept from it, as it would rewrite the finished jobs' too."""
    parts = {"config": cfg, "hydra": {"hydra": run}, "overrides": run.overrides.task}
    for name, part in parts.items():
        with storage.replacing(folder / HYDRA / f"{name}.yaml") as partial:
            partial.write_text(OmegaConf.to_yaml(part), "utf-8")


@contextmanager
def _process_state() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C. Afterwards, free the folder and leave the process as it was."""
    argv, full_error = sys.argv, os.environ.get(FULL_ERROR)
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        handlers[signal.SIGINT] = signal.getsignal(signal.SIGINT)
        handlers[signal.SIGTERM] = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        while _claimed:
            _claimed.pop().release()
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        sys.argv = argv
        os.environ.pop(FULL_ERROR, None)
        if full_error is not None:
            os.environ[FULL_ERROR] = full_error


def once(show: Callable[..., None]) -> Callable[..., None]:
    """Python forgets what it has shown whenever its filters change, as they do often in a run."""
    shown: set[str] = set()

    def show_new(message: Any, *details: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *details, **more)

    return show_new
