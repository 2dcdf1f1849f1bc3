"""`python scripts/train.py`: tune the classical filter, train the learned one, and test both."""

import copy
import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.loggers import TensorBoardLogger
from omegaconf import DictConfig, OmegaConf

from torchda.cli import build, folders, outcome, resume
from torchda.cli.fitting import Reseed, fit, make_trainer
from torchda.cli.follower import follow
from torchda.cli.launch import Task, config_folder, launch_assigned, once
from torchda.cli.progress import Progress
from torchda.cli.spelling import misspelt
from torchda.cli.team import Orders, Team, hydras_settings
from torchda.core import storage
from torchda.core.method import Smoother
from torchda.core.values import require_count, require_flag
from torchda.training.board import Board
from torchda.training.contenders import Contender
from torchda.training.data import Experiments
from torchda.training.guard import Guard, TrainingFailure
from torchda.training.objectives import Objective, ProperScore
from torchda.training.selection import Selection

log = logging.getLogger(__name__)


def train(cfg: DictConfig, folder: Path, name: str, team: Team) -> dict[str, Any]:
    """Run or continue an experiment, with its outputs in `folder`, and return its metrics."""
    started = time.perf_counter()
    if mistake := misspelt(cfg, config_folder()):
        log.warning(mistake)
    checkpoints = Path(cfg.checkpoint_dir).resolve() / name
    selection = Selection(checkpoints, cfg.select_untrained, team.ranks)
    progress, source, resumed = _so_far(cfg, folder, name, selection.last_path)
    reseed = Reseed(cfg.seed)
    reseed("data")
    build.settle_loss(cfg)
    settled, objective = copy.deepcopy(cfg), build.objective(cfg)
    data = build.experiments(cfg)
    progress.require_data(data.digest, cfg.data.get("path"))
    with_crps = require_flag("report_crps", cfg.report_crps) or isinstance(objective, ProperScore)
    build.schedule(cfg)  # a mistake in it should show before the search
    pictures_every = require_count("pictures_every", cfg.pictures_every, 1)
    # TensorBoard drops what an earlier process logged from this step on, as it is repeated.
    step = 0 if resumed is None else resumed["global_step"]
    purge: Any = {"purge_step": step} if (folder / "tensorboard").exists() else {}
    logger = TensorBoardLogger(folder / "tensorboard", "", "", default_hp_metric=False, **purge)
    guard = Guard(cfg.patience, team.ranks)
    trainer = make_trainer(cfg, team.hardware, team.ranks, logger, [reseed, guard, selection])
    device = trainer.strategy.root_device
    data.system.to(device)

    lineup = build.lineup(cfg, data, progress)
    learner, baseline, tuned = lineup.learner, lineup.baseline, lineup.tuned
    notes: dict[str, Any] = {
        "config": OmegaConf.to_container(cfg),
        "tuned": tuned,
        "run_folder": str(folder),
    }
    module = build.training(cfg, learner, data, notes, team.ranks)
    if resumed is not None:
        resume.check(cfg, str(source), resumed, module)
    (folder / folders.METRICS).unlink(missing_ok=True)  # of the run that `ckpt_path` takes further

    to_beat = _to_beat(objective, data, baseline)
    board = Board(logger.experiment, tuned, to_beat, lineup.unknowns, pictures_every)
    failure = None
    if lineup.learns:
        trainer.callbacks.insert(0, board)  # type: ignore[attr-defined]
        start, hydra = source and str(Path(source).resolve()), hydras_settings()
        orders = Orders(settled, hydra, name, progress.searches, data.digest, checkpoints, start)
        with team.training(orders):
            failure = fit(trainer, module, selection.last_path, source)
    reseed("selection")
    selection.restore_best(module.to(device))
    if lineup.learns and selection.step == 0:
        log.warning("No epoch beat the untrained filter on the validation data, so that is kept.")
    if lineup.settle():
        module.method, module.system = lineup.learner.method, lineup.learner.system
        tuned = board.tuned = notes["tuned"] = lineup.tuned
        selection.score = module.validation_cost()
        storage.write(module.checkpoint(), selection.best_path)

    log.info("Testing the best checkpoint")
    reseed("test")
    metrics, figures = outcome.test(module, lineup, board, with_crps)
    metrics |= {
        "method": learner.name,
        "baseline": baseline.name,
        "estimate": cfg.estimate if isinstance(learner.method, Smoother) else "filtered",
        "loss": cfg.loss,
        "tuned": tuned,
        "parameters": lineup.parameters(),
        **outcome.selected(module, selection),
        "steps": trainer.global_step,
        "skipped_steps": guard.skipped,
        "failure": failure,
        "seconds": round(time.perf_counter() - started, 1),
    }
    board.show("test", figures, trainer.global_step, save_in=folder)
    outcome.close(logger, cfg, metrics)
    folders.write_json(metrics, folder / folders.METRICS)
    outcome.show(data, metrics, lineup, folder)
    if failure is not None:
        raise TrainingFailure(f"{failure} The best weights so far are in {selection.best_path}.")
    return metrics


def _so_far(
    cfg: DictConfig, folder: Path, name: str, last: Path
) -> tuple[Progress, str | None, dict[str, Any] | None]:
    """The finished searches, and the path and contents of any checkpoint. Settles the seed."""
    folders.clear_partials(last.parent)
    progress, source = Progress(folder, name), resume.source(cfg, last)
    resumed = None if source is None else resume.read(source)
    if resumed is not None:
        progress.take(resumed["tuned"])
        cfg.seed = resumed["config"]["seed"] if cfg.seed is None else cfg.seed
        log.info(f"Resuming after step {resumed['global_step']}, from {source}")
    cfg.seed = progress.seed(cfg.seed)
    return progress, source, resumed


def _to_beat(objective: Objective, data: Experiments, baseline: Contender) -> dict[str, float]:
    if not objective.can_judge(baseline.method):
        return {}
    score = objective.sign * objective.validate(data, baseline.method, baseline.system)
    log.info(f"Validation {objective.title} of {baseline.name}: {score:.4g}")
    return {objective.name: score}


@contextmanager
def _assign(cfg: DictConfig) -> Iterator[Task | None]:
    """The run for rank 0. Any other rank does its part here, and has no use for a folder."""
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        warnings.filterwarnings("ignore", "times are uneven")  # a file's pace is checked once
        warnings.showwarning = once(warnings.showwarning)
        team = Team(cfg)
        with team.meeting():
            if team.ranks.leads:
                yield lambda cfg, folder, name: float(train(cfg, folder, name, team)["rmse"])
            else:
                follow(team.ranks)
                yield None


def main() -> None:
    launch_assigned(_assign, "train")
