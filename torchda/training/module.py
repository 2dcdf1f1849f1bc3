"""Truncated backpropagation through the filter."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from torchda.core.method import Method
from torchda.core.result import Result
from torchda.core.state import State
from torchda.core.system import StateSpaceModel
from torchda.io import checkpoints
from torchda.training.data import Experiments
from torchda.training.objectives import Objective
from torchda.training.optimizer import Schedule
from torchda.training.parallel import tied
from torchda.training.ranks import ALONE, Ranks
from torchda.training.report import diagnostics, pooled
from torchda.training.revival import revive
from torchda.training.windows import Window, Windows


class FilterTraining(LightningModule):
    """Minimise an objective, over the parameters of a method and of the system that it is given.

    The ensemble is carried from each window to the next, and the gradient is not.
    `failure` and `restart` are for the `Guard`.
    """

    def __init__(
        self,
        method: Method,
        system: StateSpaceModel,
        data: Experiments,
        objective: Objective,
        schedule: Schedule,
        notes: dict[str, Any],
        ranks: Ranks = ALONE,
    ) -> None:
        """`notes` are plain containers that go into every checkpoint."""
        super().__init__()
        self.method, self.system, self.data = method, system, data
        self.objective, self.schedule, self.notes = objective, schedule, notes
        self.ranks = ranks
        self._carried: State | None = None
        self._truths: list[Tensor] = []  # a smoother's window may reach back beyond the last one
        self._window: Window | None = None
        self.failure: str | None = None

    def train_dataloader(self) -> Windows:
        share = self.data.share(self.ranks.rank, self.ranks.size)
        return Windows(lambda: share.draw(self.current_epoch), self.data.windows)

    def val_dataloader(self) -> Windows:
        return Windows(lambda: iter([self.data.validation]), 1)

    def training_step(self, window: Window) -> Tensor:
        state, record = self._carried if window.continues else None, self.objective.record
        result = self.data.run(self.method, self.system, window, state, record, training=True)
        loss = self.objective.cost(self.data, result, window).mean()
        loss = loss / self.objective.unit(self.data)
        self._carried, self._window = self._carry(result, window), window
        with torch.no_grad():
            found = diagnostics(self.data, result, window)
        return self._conclude(loss, found, lost=bool((result.diverged >= 0).all()))

    def _conclude(self, loss: Tensor, found: dict[str, Tensor], lost: bool = False) -> Tensor:
        """Log the figures of all ranks' experiments, and give the loss to differentiate."""
        found = found | {"loss": loss}
        if self.ranks.size > 1:
            parts = self.ranks.gather(({name: x.item() for name, x in found.items()}, lost))
            found, lost = pooled([part for part, _ in parts]), all(lost for _, lost in parts)
            loss = tied(loss, self)
        # The stand-ins would give a finite loss, and nothing to learn from.
        self.failure = "every experiment diverged" if lost else None
        self._log("train", found)
        # A window in which nothing learned has any say, such as one of gaps, changes nothing.
        return loss if loss.requires_grad else loss.requires_grad_()

    @torch.no_grad()
    def _carry(self, result: Result, window: Window) -> State:
        state = result.state.detach()
        if not self.data.shows_truth:
            return state
        self._truths = [*(self._truths if window.continues else ()), *window.truth.unbind(1)]
        errors, std = self.data.score(result, window), 0.25 * self.data.scale
        return revive(self.method, state, errors, self._truths, std, window.seed)

    @torch.no_grad()
    def restart(self) -> None:
        """Draw the carried ensembles anew, as at an epoch's start. Their clock goes on."""
        if self._carried is None or (window := self._window) is None:
            return
        last = window.rows(slice(-1, None))
        last = last._replace(y=torch.full_like(last.y, torch.nan))
        fresh = self.data.run(self.method, self.system, last).state
        self._carried = self._carried._replace(belief=fresh.belief, diverged=fresh.diverged)

    def _log(self, section: str, found: dict[str, Tensor]) -> None:
        for name, value in found.items():
            self.log(f"{section}/{name}", value, prog_bar=name == self.objective.name, batch_size=1)

    def validation_step(self, window: Window) -> None:
        if self.ranks.leads:
            self._log("val", self._validate(window))

    def _validate(self, window: Window) -> dict[str, Tensor]:
        result = self.data.run(self.method, self.system, window, record=self.objective.record)
        return diagnostics(self.data, result, window)

    def validation_cost(self) -> float:
        return self.objective.validate(self.data, self.method, self.system)

    def configure_optimizers(self) -> Any:
        optimizer = self.schedule.optimizer(self)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: self.schedule.factor(k))
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def checkpoint(self) -> dict[str, Any]:
        """All that `load_method` and `load_system` need."""
        modules = checkpoints.contents(method=self.method, system=self.system)
        return modules | self.notes | self.data.notes()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.checkpoint())
