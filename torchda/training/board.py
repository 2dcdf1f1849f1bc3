"""What a run shows in TensorBoard, beyond the scalars that the module logs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer
from matplotlib.figure import Figure
from matplotlib.image import imsave
from torch.utils.tensorboard import SummaryWriter

from torchda.core import storage
from torchda.io import plots
from torchda.learned.constant import Positive
from torchda.training import pictures
from torchda.training.contenders import Unknown
from torchda.training.tuning import Tuned
from torchda.training.windows import Window


class Board(Callback):
    """After each validation: the baseline's score, the learned constants, and pictures.

    A system's unknown parameters are shown more often, as their paths are the run's result.
    """

    def __init__(
        self,
        writer: SummaryWriter,
        tuned: Tuned,
        baseline: Mapping[str, float],
        unknowns: Mapping[str, Unknown],
        every: int,
    ) -> None:
        """`baseline` holds its validation scores, by name."""
        self.writer, self.tuned, self.every = writer, tuned, every
        self.baseline, self.unknowns = baseline, unknowns
        self._runs: dict[str, SummaryWriter] = {}

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        # As a run of its own, a reference gets its own colour in the chart that it shares.
        known = any(unknown.true is not None for unknown in self.unknowns.values())
        names = ["baseline", *["true"] * known]
        self._runs = {name: SummaryWriter(Path(self.writer.log_dir) / name) for name in names}

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        for run in self._runs.values():
            run.close()

    def on_exception(self, trainer: Trainer, module: LightningModule, _: BaseException) -> None:
        self.teardown(trainer, module, "fit")  # which Lightning then leaves out

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.global_step == 0:
            self._log_baseline(0)
            self._log_unknowns(0)

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step % trainer.log_every_n_steps == 0:
            self._log_unknowns(trainer.global_step)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        # Before the checkpoint, so that a kill leaves no hole in the charts.
        for run in (self.writer, *self._runs.values()):
            run.flush()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        step = max(trainer.global_step - 1, 0)  # where Lightning puts the validation's scalars
        self._log_baseline(step)
        for name, part in module.named_modules():
            if isinstance(part, Positive):
                self.writer.add_scalar(f"learned/{name}", part.value.mean(), step)
        if (trainer.current_epoch + 1) % self.every == 0:
            self.show("val", self.figures(module, module.data.validation), step)

    def figures(self, module: Any, window: Window) -> dict[str, Figure]:
        return pictures.draw(module.method, module.system, module.data, window, self.tuned)

    def show(
        self, section: str, figures: dict[str, Figure], step: int, save_in: Path | None = None
    ) -> None:
        for name, figure in figures.items():
            pixels = plots.render(figure)
            self.writer.add_image(f"{section}/{name}", pixels, step, dataformats="HWC")
            if save_in is not None:
                with storage.replacing(save_in / f"{name}.png") as partial:
                    imsave(partial, pixels, format="png")

    def _log_baseline(self, step: int) -> None:
        for name, score in self.baseline.items():
            self.writer.add_scalar(f"val/baseline_{name}", score, step)
            self._runs["baseline"].add_scalar(f"val/{name}", score, step)

    def _log_unknowns(self, step: int) -> None:
        for name, unknown in self.unknowns.items():
            pairs = np.broadcast(unknown.constant.value.cpu().numpy(), np.array(unknown.true))
            for index, (learned, true) in enumerate(pairs):
                tag = f"parameters/{name}" + (f"/{index}" if pairs.size > 1 else "")
                self.writer.add_scalar(tag, learned, step)
                if true is not None:
                    self._runs["true"].add_scalar(tag, true, step)
