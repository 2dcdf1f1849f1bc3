"""Truncated backpropagation through the filter."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchda.core.method import Method, Smoother
from torchda.core.random import derive_seed, generator_for, standard_normal
from torchda.core.state import State, fill, fill_belief
from torchda.core.values import require_count, require_positive
from torchda.io import checkpoints
from torchda.training.data import Experiments, Window

COLLAPSE = 20  # the ratio of error to spread from which an ensemble counts as collapsed


@dataclass(frozen=True)
class Schedule:
    """Adam, with rates that fall along a cosine to `final` of their start in `decay_steps`.

    The schedule does not depend on the number of epochs, so a run can be resumed for longer.
    """

    lr: float  # for the layers of networks
    direct_lr: float  # for what is learned directly: constants, taper weights
    decay_steps: int
    final: float

    def __post_init__(self) -> None:
        for name in ("lr", "direct_lr", "final"):
            require_positive(f"optimizer.{name}", getattr(self, name))
        require_count("optimizer.decay_steps", self.decay_steps, 1)

    def factor(self, step: int) -> float:
        cosine = (1 + math.cos(math.pi * min(step / self.decay_steps, 1))) / 2
        return self.final + (1 - self.final) * cosine


class FilterTraining(LightningModule):
    """Minimise the RMSE of a method's estimates, over its parameters and its system's.

    The ensemble is carried from each window to the next, and the gradient is not.
    """

    def __init__(
        self, method: Method, data: Experiments, schedule: Schedule, notes: dict[str, Any]
    ) -> None:
        """`notes` are plain containers that go into every checkpoint."""
        super().__init__()
        self.method, self.system = method, data.system
        self.data, self.schedule, self.notes = data, schedule, notes
        self._carried: State | None = None
        self._truths: list[Tensor] = []  # a smoother's window may reach back beyond the last one

    def training_step(self, window: Window) -> Tensor:
        state = self._carried if window.continues else None
        result = self.data.run(self.method, self.system, window, state)
        errors = self.data.score(result, window)
        self._truths = [*(self._truths if window.continues else ()), *window.truth.unbind(1)]
        self._carried = self._revive(result.state.detach(), errors, window)
        error = errors.mean()
        # In units of the field's own variation, one clipping threshold suits all data.
        loss = error / self.data.scale
        self.log("train/rmse", error, prog_bar=True)
        self.log_dict({"train/loss": loss, "train/spread": spread(result.var)})
        self.log("train/diverged", (result.diverged >= 0).float().sum())
        # A window in which nothing learned has any say, such as one of gaps, changes nothing.
        return loss if loss.requires_grad else loss.requires_grad_()

    def _revive(self, state: State, errors: Tensor, window: Window) -> State:
        """Start again near the truth where an experiment diverged, or collapsed far from it.

        A collapsed ensemble ignores the observations, and so gives no gradient to learn from.
        """
        members = state.belief.ensemble
        collapsed = errors > COLLAPSE * members.var(-2).mean(-1).sqrt()
        lost = (state.diverged >= 0) | collapsed
        if not lost.any():
            return state
        generator = generator_for(derive_seed(window.seed, "revive"), state.cycle, members.device)
        noise = 0.25 * self.data.scale * standard_normal(members.shape, generator, members)
        # One member's noise moves the centre, so that the error is as large as the spread.
        errors = noise[:, :1] + noise - noise.mean(1, True)
        belief = fill_belief(state.belief, lost, 0)
        held = self.method.held(belief) if isinstance(self.method, Smoother) else 1
        rows = torch.stack(self._truths[-held:], 1).nan_to_num()[:, None] + errors[:, :, None]
        fresh = {"ensemble": rows[:, :, -1]}
        if held > 1:
            fresh["earlier"] = rows[:, :, :-1]
        revived = {name: getattr(belief, name) + fill(x, ~lost, 0) for name, x in fresh.items()}
        diverged = state.diverged.clamp(max=-1)
        return state._replace(belief=belief._replace(**revived), diverged=diverged)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        self.log("train/gradient_norm", norm)
        if not norm.isfinite():  # one such step would ruin every weight
            optimizer.zero_grad()

    def validation_step(self, window: Window) -> None:
        result = self.data.run(self.method, self.system, window)
        scores = {
            "val/spread": spread(result.var[:, window.burn_in :]),
            "val/diverged": (result.diverged >= 0).float().sum(),
        }
        self.log("val/rmse", self.data.score(result, window).mean(), prog_bar=True, batch_size=1)
        self.log_dict(scores, batch_size=1)

    def validation_rmse(self) -> float:
        return self.data.validate(self.method)

    def configure_optimizers(self) -> Any:
        layers = (nn.Linear, nn.modules.conv._ConvNd, nn.RNNBase, nn.RNNCellBase)
        in_layers = {p for m in self.modules() if isinstance(m, layers) for p in m.parameters()}
        groups = [
            {"params": [p for p in self.parameters() if p in in_layers], "lr": self.schedule.lr},
            {
                "params": [p for p in self.parameters() if p not in in_layers],
                "lr": self.schedule.direct_lr,
            },
        ]
        optimizer = torch.optim.Adam(groups)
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


def spread(var: Tensor) -> Tensor:
    """The ensemble's own estimate of the RMSE, over the experiments that have one."""
    return var.detach().mean(-1).sqrt().nanmean()
