"""Keep the best and the last checkpoint of a run."""

import math
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchda.core import storage
from torchda.io import checkpoints


class AtomicIO(TorchCheckpointIO):
    """Lightning's checkpoints through torchda's own files: atomic, and read without code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        storage.write(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return checkpoints.read(path)


class Selection(Checkpoint):
    """Write last.ckpt after each epoch, and best.ckpt when the validation RMSE is the lowest yet.

    Lightning's own callback forgets the best score when a run resumes into another folder. Here
    the best weights travel inside last.ckpt, so that file alone is enough to resume.
    """

    def __init__(self, folder: Path) -> None:
        self.best_path, self.last_path = folder / "best.ckpt", folder / "last.ckpt"
        self.score, self.epoch = math.inf, -1
        self.weights: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"score": self.score, "epoch": self.epoch, "weights": self.weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.score, self.epoch, self.weights = (
            state_dict[k] for k in ("score", "epoch", "weights")
        )

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        # Taken out, so that an epoch without validation is not judged by an earlier one's score.
        score = float(trainer.callback_metrics.pop("val/rmse", math.inf))
        if score < self.score:
            self.score, self.epoch = score, trainer.current_epoch
            self.weights = {name: p.detach().cpu().clone() for name, p in module.named_parameters()}
            trainer.save_checkpoint(self.best_path, weights_only=False)
        trainer.save_checkpoint(self.last_path, weights_only=False)

    def restore_best(self, module: Any) -> None:
        """Give the module its best weights, and make sure that best.ckpt holds them."""
        if self.best_path.exists():
            module.load_state_dict(checkpoints.read(self.best_path)["state_dict"])
        else:  # nothing was trained, or the best epoch came before the run resumed
            module.load_state_dict(self.weights, strict=False)
            storage.write(module.checkpoint(), self.best_path)
