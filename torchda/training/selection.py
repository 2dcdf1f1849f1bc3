"""Keep the best and the last checkpoint of a run."""

import math
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchda.core import storage
from torchda.io import checkpoints
from torchda.training.ranks import ALONE, Ranks


class AtomicIO(TorchCheckpointIO):
    """Lightning's checkpoints through torchda's own files: atomic, and read without code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        storage.write(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return checkpoints.read(path)


class Selection(Checkpoint):
    """Write last.ckpt after each epoch, and best.ckpt when the validation cost is the lowest yet.

    With `untrained`, the start competes too, so the best is never worse on validation than that.
    Lightning's own callback forgets the best score when a run resumes into another folder. Here
    the best weights travel inside last.ckpt, so that file alone is enough to resume.
    Rank 0 alone validates and writes, and the others take its scores.
    """

    def __init__(self, folder: Path, untrained: bool, ranks: Ranks = ALONE) -> None:
        self.untrained, self._ranks = untrained, ranks
        self.best_path, self.last_path = folder / "best.ckpt", folder / "last.ckpt"
        self.score, self.step = math.inf, 0
        self.weights: dict[str, Any] = {}
        self._judged_step: int | None = None

    def state_dict(self) -> dict[str, Any]:
        best = {"score": self.score, "step": self.step, "weights": self.weights}
        return best | {"judged_step": self._judged_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.score, self.step = _ranked(state_dict["score"]), state_dict["step"]
        self.weights, self._judged_step = state_dict["weights"], state_dict.get("judged_step")

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step == 0:
            score = self._ranks.first(module.validation_cost() if self._ranks.leads else math.inf)
            objective = module.objective
            for logger in trainer.loggers:
                logger.log_metrics({f"val/{objective.name}": objective.sign * score}, step=0)
            self._save(trainer, self.untrained and self._consider(module, score))

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        # Taken out, so that an epoch without validation is not judged by an earlier one's score.
        logged = trainer.callback_metrics.pop(f"val/{module.objective.name}", None)
        score = math.inf if logged is None else module.objective.sign * float(logged)
        score = self._ranks.first(score)
        # A limit on steps or time may cut an epoch short, and no run can resume from its middle.
        if (
            trainer.fit_loop.epoch_loop.batch_progress.current.completed
            == trainer.num_training_batches
        ):
            self._judged_step = trainer.global_step if math.isfinite(score) else None
            self._save(trainer, self._consider(module, score))

    def restore_best(self, module: Any) -> None:
        """Give the module its best weights, and make sure that best.ckpt holds them."""
        improved = self._judged_step != module.global_step and self._consider(
            module, module.validation_cost()
        )
        module.load_state_dict(self.weights, strict=False)
        if improved or not self.best_path.exists():
            storage.write(module.checkpoint(), self.best_path)

    def _consider(self, module: LightningModule, score: float) -> bool:
        score = _ranked(score)
        if self.weights and not score < self.score:
            return False
        self.score, self.step = score, module.global_step
        self.weights = {name: p.detach().cpu().clone() for name, p in module.named_parameters()}
        return True

    def _save(self, trainer: Trainer, best: bool) -> None:
        for path in [self.best_path] * best + [self.last_path]:
            trainer.save_checkpoint(path, weights_only=False)


def _ranked(score: float) -> float:
    """A score that is not finite is the worst. As the best so far, NaN could never be beaten."""
    return score if math.isfinite(score) else math.inf
