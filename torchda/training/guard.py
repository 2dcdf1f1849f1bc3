"""Keep what is not finite out of the weights, the optimiser and the checkpoints."""

import logging
from collections.abc import Iterator
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.nn.utils import get_total_norm
from torch.optim import Optimizer

from torchda.core.values import require_count
from torchda.training.ranks import ALONE, Ranks

log = logging.getLogger(__name__)

ANNOUNCED = 5  # skipped steps that get a line of their own in the log
ADVICE = (
    "Try a lower optimizer.lr and optimizer.direct_lr, a shorter data.window or dtype=float64, "
    "and check that your own modules have finite values and gradients."
)


class TrainingFailure(ValueError):
    """So many steps in a row were skipped that training stopped."""


class Guard(Callback):
    """Skip and count each step whose loss, gradient or outcome is not finite.

    After a skipped step, the weights, the buffers and the optimiser's state are as they were
    before it. With accumulated gradients, one bad batch spoils its whole step, and so does one
    rank's on all ranks. It serves any `LightningModule`, which may also have:

        failure: Why the batch just seen is useless although its loss is finite, or None.
        restart(): Called from the second skip in a row, to drop what is carried between batches.

    Attributes:
        patience: This many skips in a row raise a `TrainingFailure`.
        skipped: The count so far, that of a resumed run included.
    """

    def __init__(self, patience: int, ranks: Ranks = ALONE) -> None:
        self.patience, self._ranks = require_count("patience", patience, 1), ranks
        self.skipped, self._in_a_row = 0, 0
        self._reason: str | None = None
        self._stepped = False
        self._before: _Snapshot | None = None

    def state_dict(self) -> dict[str, Any]:
        return {"skipped": self.skipped, "in_a_row": self._in_a_row}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.skipped, self._in_a_row = state_dict["skipped"], state_dict["in_a_row"]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._before, self._reason, self._stepped = None, None, False

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        # Before the forward pass, which may write to buffers such as running means.
        self._before = self._before or _Snapshot(module, trainer.optimizers)

    def on_before_backward(self, trainer: Trainer, module: LightningModule, loss: Tensor) -> None:
        self._reason = self._reason or getattr(module, "failure", None)
        if not loss.isfinite().all():
            self._reason = self._reason or "the loss was not finite"

    def on_before_optimizer_step(
        self, trainer: Trainer, module: LightningModule, optimizer: Optimizer
    ) -> None:
        norm = get_total_norm([p.grad for p in module.parameters() if p.grad is not None])
        module.log("train/gradient_norm", norm)
        if not norm.isfinite():
            self._reason = self._reason or "the gradient's norm was not finite"
        if self._reason:
            optimizer.zero_grad(set_to_none=False)  # clipping by value needs some gradient
        self._stepped = True

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if not self._stepped:  # gradients are still being accumulated
            return
        before, reason = self._before, self._reason
        self._before, self._reason, self._stepped = None, None, False
        assert before is not None
        if reason is None and before.is_spoiled():
            reason = "the weights or the optimiser's moments would not have stayed finite"
        reason = next(filter(None, self._ranks.gather(reason)), None)
        if reason is None:
            self._in_a_row = 0
        else:
            before.restore()
            self._count(trainer, module, reason)
        module.log("train/skipped_steps", float(self.skipped))

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.skipped:
            log.warning(f"{self.skipped} of {trainer.global_step} steps were skipped.")

    def _count(self, trainer: Trainer, module: Any, reason: str) -> None:
        self.skipped, self._in_a_row = self.skipped + 1, self._in_a_row + 1
        if self.skipped <= ANNOUNCED:
            more = " Further ones are only counted." if self.skipped == ANNOUNCED else ""
            log.warning(f"Step {trainer.global_step} is skipped: {reason}.{more}")
        if self._in_a_row >= self.patience:
            for logger in trainer.loggers:
                logger.log_metrics({"train/skipped_steps": self.skipped}, trainer.global_step - 1)
            raise TrainingFailure(
                f"Training stopped at step {trainer.global_step}, as {self._in_a_row} steps in a "
                f"row were skipped (patience={self.patience}). In the last, {reason}. {ADVICE}"
            )
        if self._in_a_row > 1 and hasattr(module, "restart"):
            module.restart()


class _Snapshot:
    """A copy of all that a training step may change."""

    def __init__(self, module: LightningModule, optimizers: list[Optimizer]) -> None:
        self._module, self._optimizers = module, optimizers
        self._values = {name: x.detach().clone() for name, x in self._named()}
        self._states = [
            {p: {k: _copy(v) for k, v in state.items()} for p, state in optimizer.state.items()}
            for optimizer in optimizers
        ]

    def _named(self) -> Iterator[tuple[str, Tensor]]:
        yield from self._module.named_parameters()
        yield from self._module.named_buffers()

    @torch.no_grad()
    def is_spoiled(self) -> bool:
        """Whether something has stopped being finite. A buffer may hold NaN or ∞ on purpose."""
        states = [state for optimizer in self._optimizers for state in optimizer.state.values()]
        moments = [x for state in states for x in state.values() if _is_real(x)]
        values = {name: x for name, x in self._named() if _is_real(x)}
        if get_total_norm([*moments, *values.values()], 1).isfinite():
            return False
        return any(not x.isfinite().all() for x in moments) or any(
            (self._values[name].isfinite() & ~x.isfinite()).any() for name, x in values.items()
        )

    @torch.no_grad()
    def restore(self) -> None:
        for name, x in self._named():
            if not torch.equal(x, self._values[name]):  # a constant may be an unwritable view
                x.copy_(self._values[name])
        for optimizer, states in zip(self._optimizers, self._states, strict=True):
            optimizer.state.clear()
            optimizer.state.update(states)


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()
