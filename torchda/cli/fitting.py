"""Lightning's trainer, as a training run sets it up and calls it."""

import logging
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks.progress.rich_progress import RichProgressBar, RichProgressBarTheme
from lightning.pytorch.loggers import TensorBoardLogger
from omegaconf import DictConfig

from torchda.cli.cluster import Hardware
from torchda.core.random import derive_seed
from torchda.core.values import require_count
from torchda.io.description import describe, first_unknown
from torchda.training.guard import ADVICE, TrainingFailure
from torchda.training.module import FilterTraining
from torchda.training.parallel import Together
from torchda.training.precision import MIXED, NetworkPrecision
from torchda.training.ranks import Ranks
from torchda.training.selection import AtomicIO

log = logging.getLogger(__name__)

DDP = (None, "auto", "ddp", "ddp_find_unused_parameters_true")


class Reseed(Callback):
    """Seed the global generator for each stage, as a user's module may draw from it.

    A continued run skips some stages, and must draw the same numbers in the others.
    """

    def __init__(self, seed: int, rank: int = 0) -> None:
        self.seed, self.rank = seed, rank

    def __call__(self, *stage: str | int) -> None:
        torch.manual_seed(derive_seed(self.seed, "global", *stage))

    def on_train_start(self, *_: Any) -> None:
        self("untrained")

    def on_train_epoch_start(self, trainer: Trainer, *_: Any) -> None:
        self("epoch", trainer.current_epoch, *([self.rank] if self.rank else []))


def precision(cfg: DictConfig) -> str:
    """Lightning's name for it. `dtype` sets that of the analysis; networks may have less."""
    full, given = "64-true" if cfg.dtype == "float64" else "32-true", cfg.trainer.get("precision")
    if given is None or str(given) in (full, full[:2]):
        return full
    if str(given) in MIXED and cfg.dtype != "float64":
        return str(given)
    raise ValueError(
        f"trainer.precision={given} does not go with dtype={cfg.dtype}. The analysis needs float32 "
        "or better, and dtype chooses between float32 and float64. With float32, "
        "trainer.precision=bf16-mixed or 16-mixed runs the networks alone in half precision."
    )


def make_trainer(
    cfg: DictConfig,
    hardware: Hardware,
    ranks: Ranks,
    logger: TensorBoardLogger | None,
    callbacks: list[Callback],
) -> Trainer:
    require_count("trainer.max_epochs", cfg.trainer.max_epochs, -1)
    require_count("trainer.log_every_n_steps", cfg.trainer.log_every_n_steps, 1)
    if cfg.trainer.enable_progress_bar:  # significant digits suit data in any units
        callbacks.append(RichProgressBar(theme=RichProgressBarTheme(metrics_format="#.4g")))
    name: Any = precision(cfg)
    mixed = [NetworkPrecision(name, hardware.kind)] if name in MIXED else []
    settings: dict[Any, Any] = dict(cfg.trainer) | {
        "strategy": _strategy(cfg, hardware, ranks),
        "num_nodes": hardware.nodes,
        "precision": None if mixed else name,
    }
    try:
        return Trainer(
            **settings,
            logger=logger or False,
            callbacks=callbacks,
            plugins=[AtomicIO(), *mixed],
            num_sanity_val_steps=0,
            enable_model_summary=False,
            inference_mode=False,  # in which a model could not take its own Jacobians
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer: {error}") from error


def _strategy(cfg: DictConfig, hardware: Hardware, ranks: Ranks) -> Any:
    given = cfg.trainer.get("strategy")
    if ranks.size == 1:
        return "auto" if given in DDP else given
    if given not in DDP:
        raise ValueError(
            f"Several devices train with DDP, and not with {given}. Use trainer.strategy=ddp."
        )
    if require_count("data.batch_size", cfg.data.batch_size, 1) % ranks.size:
        raise ValueError(
            f"data.batch_size={cfg.data.batch_size} is the batch of all {ranks.size} processes "
            f"together, so it must be a multiple of {ranks.size}."
        )
    return Together(ranks, hardware.devices)


def fit(trainer: Trainer, module: FilterTraining, last: Path, resumed: str | None) -> str | None:
    """Train. Returns the reason and the advice, if the steps kept failing."""
    if unknown := first_unknown(describe(module.method)):
        log.warning(f"load_method will not be able to rebuild this filter: it holds {unknown}.")
    learns_system = any(parameter.requires_grad for parameter in module.system.parameters())
    if learns_system and (unknown := first_unknown(describe(module.system))):
        log.warning(f"load_system will not be able to rebuild this system: it holds {unknown}.")
    log.info(f"Training. Checkpoints go to {last.parent}")
    try:
        trainer.fit(module, ckpt_path=resumed)
    except TrainingFailure as error:
        return str(error)
    except ValueError as error:  # finite weights may still give a value that a method refuses
        if not trainer.global_step:
            raise
        best = last.with_name("best.ckpt")
        kept = f" The best weights so far are in {best}." if best.exists() else ""
        raise ValueError(f"After step {trainer.global_step}: {error} {ADVICE}{kept}") from error
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from error
    except SystemExit:  # Lightning's answer to Ctrl-C
        if not trainer.interrupted:
            raise
        if source := last if last.exists() else resumed:
            log.warning(f"To resume in a new folder, or for longer, add ckpt_path={source}")
        raise KeyboardInterrupt from None
    return None
