"""`python scripts/train.py`: tune the classical filter, train the learned one, and test both."""

import functools
import json
import logging
import shlex
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks.progress.rich_progress import RichProgressBar, RichProgressBarTheme
from lightning.pytorch.loggers import TensorBoardLogger
from omegaconf import DictConfig, OmegaConf
from rich.console import Console

from torchda.cli import build, resume
from torchda.cli.launch import launch
from torchda.core.method import Method, Smoother
from torchda.core.random import resolve_seed
from torchda.core.values import require_count
from torchda.io.description import describe, first_unknown
from torchda.training import report
from torchda.training.board import Board
from torchda.training.data import Experiments
from torchda.training.module import FilterTraining, Schedule
from torchda.training.selection import AtomicIO, Selection
from torchda.training.tuning import Tuned, tune

log = logging.getLogger(__name__)

BOOKKEEPING = ("ckpt_path", "checkpoint_dir", "pictures_every", "facts")


def train(cfg: DictConfig, folder: Path, name: str) -> dict[str, Any]:
    """Run one experiment, write its outputs into `folder`, and return its metrics."""
    started = time.perf_counter()
    cfg.seed = resolve_seed(cfg.seed)
    resumed = resume.read(cfg)
    data = build.experiments(cfg)
    schedule = build.call("optimizer", Schedule, **cfg.optimizer)
    pictures_every = require_count("pictures_every", cfg.pictures_every, 1)
    selection = Selection(Path(cfg.checkpoint_dir).resolve() / name, cfg.select_untrained)
    board_folder = folder / "tensorboard"
    logger = TensorBoardLogger(board_folder, name="", version="", default_hp_metric=False)
    trainer = _trainer(cfg, logger, selection)
    device = trainer.strategy.root_device
    data.system.to(device)

    classical = functools.partial(build.classical_method, cfg, data)
    tuned = _tuned(cfg, data, classical) if resumed is None else Tuned(**resumed["tuned"])
    baseline_name, baseline = data.baseline(tuned.method(classical))
    method = build.learned_method(cfg, data, tuned)
    notes = {
        "config": OmegaConf.to_container(cfg),
        "tuned": tuned._asdict(),
        "run_folder": str(folder),
    }
    module = FilterTraining(method, data, schedule, notes)
    if resumed is not None:
        resume.check(cfg, resumed, module)

    board = Board(logger.experiment, data, tuned, baseline, pictures_every)
    log.info(f"Validation RMSE of {baseline_name}: {board.baseline_rmse:.4g}")
    learns = any(parameter.requires_grad for parameter in module.parameters())
    if learns:
        trainer.callbacks.insert(0, board)  # type: ignore[attr-defined]
        _fit(trainer, module, selection.last_path, cfg.ckpt_path)
    selection.restore_best(module.to(device))
    if learns and selection.step == 0:
        log.warning("No epoch beat the untrained filter on the validation data, so that is kept.")

    log.info("Testing the best checkpoint")
    metrics, figures = _test(module, baseline, board)
    metrics |= {
        "method": f"{'learned' if learns else 'fixed'} {type(method).__name__}",
        "baseline": baseline_name,
        "estimate": cfg.estimate if isinstance(method, Smoother) else "filtered",
        "tuned": tuned._asdict(),
        "checkpoint": str(selection.best_path),
        "last_checkpoint": str(selection.last_path) if selection.last_path.exists() else None,
        "val_rmse": selection.score,
        "best_step": selection.step,
        "steps": trainer.global_step,
        "seconds": round(time.perf_counter() - started, 1),
    }
    (folder / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
    board.show("test", figures, trainer.global_step, save_in=folder)
    scores = {f"test/{key}": metrics[key] for key in ("rmse", "baseline_rmse", "gain")}
    settings: Any = OmegaConf.to_container(cfg, resolve=True)
    shown = {key: value for key, value in settings.items() if key not in BOOKKEEPING}
    logger.log_hyperparams(shown, scores, trainer.global_step)
    logger.finalize("success")
    logger.experiment.close()

    Console().print(report.table(data, metrics))
    print(f"Best checkpoint: {selection.best_path}\nMetrics and pictures: {folder}")
    print(f"To see the run: {_tensorboard()} --logdir {shlex.quote(str(board_folder))}")
    return metrics


def _fit(trainer: Trainer, module: FilterTraining, last: Path, resumed: str | None) -> None:
    if unknown := first_unknown(describe(module.method)):
        log.warning(f"load_method will not be able to rebuild this filter: it holds {unknown}.")
    log.info(f"Training. Checkpoints go to {last.parent}")
    try:
        trainer.fit(module, datamodule=module.data, ckpt_path=resumed)
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from error
    except SystemExit:  # Lightning's answer to Ctrl-C
        if not trainer.interrupted:
            raise
        if source := last if last.exists() else resumed:
            log.warning(f"Interrupted. To resume, repeat the command with ckpt_path={source}")
        raise KeyboardInterrupt from None


def _trainer(cfg: DictConfig, logger: TensorBoardLogger, selection: Selection) -> Trainer:
    require_count("trainer.max_epochs", cfg.trainer.max_epochs, -1)
    require_count("trainer.log_every_n_steps", cfg.trainer.log_every_n_steps, 1)
    callbacks: list[Callback] = [selection]
    if cfg.trainer.enable_progress_bar:  # significant digits suit data in any units
        callbacks.append(RichProgressBar(theme=RichProgressBarTheme(metrics_format="#.4g")))
    try:
        trainer = Trainer(
            **cfg.trainer,
            precision="64-true" if cfg.dtype == "float64" else "32-true",
            logger=logger,
            callbacks=callbacks,
            plugins=[AtomicIO()],
            num_sanity_val_steps=0,
            enable_model_summary=False,
            inference_mode=False,  # in which a model could not take its own Jacobians
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer: {error}") from error
    if trainer.world_size > 1:
        raise ValueError("Training runs on one device. Use trainer.devices=1.")
    return trainer


def _tuned(cfg: DictConfig, data: Experiments, classical: Any) -> Tuned:
    inflations, widths = build.grid(cfg, "inflation"), build.half_widths(cfg, data)
    experiments = require_count("tuning.experiments", cfg.tuning.experiments, 1)
    # A mistake in the learned slots should show now, and not after the search.
    trial = build.learned_method(cfg, data, Tuned(inflations[0], widths[0] if widths else None))
    data.run(trial, data.system, data.validation.first(1, 1))

    log.info(f"Tuning the classical filter on {len(inflations) * len(widths or [1])} settings")
    tuned = tune(classical, data, inflations, widths, experiments)
    width = "" if tuned.half_width is None else f", half-width {tuned.half_width:g}"
    log.info(f"Tuned: inflation {tuned.inflation:g}{width}")
    return tuned


@torch.no_grad()
def _test(
    module: FilterTraining, baseline: Method, board: Board
) -> tuple[dict[str, Any], dict[str, Any]]:
    data = module.data
    module.eval()
    learned, classical = (
        data.run(method, module.system, data.test, progress=None)
        for method in (module.method, baseline)
    )
    figures = board.figures(module, data.test) | data.figures(data.test, learned, classical)
    return report.compare(data, learned, classical), figures


def _tensorboard() -> str:
    """The command of this environment, which the user may never have activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    return shlex.quote(str(beside)) if beside.exists() else "tensorboard"


def _job(cfg: DictConfig, folder: Path, name: str) -> float:
    # Lightning's tips about devices and data loaders do not apply to data that is made in memory.
    for package in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(package).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        return float(train(cfg, folder, name)["rmse"])


def main() -> None:
    launch(_job, "train")
