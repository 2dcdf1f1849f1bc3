"""What a run shows in TensorBoard, beyond the scalars that the module logs."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from matplotlib.figure import Figure
from matplotlib.image import imsave
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from torchda.analysis.localization import GaspariCohn
from torchda.core.calling import Call
from torchda.core.geometry import Geometry, Sphere
from torchda.core.method import Method
from torchda.core.result import Result
from torchda.core.values import current
from torchda.io import plots
from torchda.learned.constant import Positive
from torchda.metrics.scores import rank_histogram
from torchda.training.data import Experiments, Window
from torchda.training.tuning import Tuned

SHOWN_EXPERIMENTS, SHOWN_CYCLES = 4, 120


class Board(Callback):
    """After each validation: the baseline's score, the learned constants, and pictures."""

    def __init__(
        self, writer: SummaryWriter, data: Experiments, tuned: Tuned, baseline: Method, every: int
    ) -> None:
        self.writer, self.data, self.tuned, self.every = writer, data, tuned, every
        self.baseline_rmse = data.validate(baseline)

    def _log_baseline(self, step: int) -> None:
        self.writer.add_scalar("val/baseline_rmse", self.baseline_rmse, step)
        self._baseline_run.add_scalar("val/rmse", self.baseline_rmse, step)

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self._baseline_run.close()

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        # As a run of its own, the baseline gets its own colour in the chart of val/rmse.
        self._baseline_run = SummaryWriter(Path(self.writer.log_dir) / "baseline")

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.global_step == 0:
            self._log_baseline(0)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        step = max(trainer.global_step - 1, 0)  # where Lightning puts the validation's scalars
        self._log_baseline(step)
        for name, part in module.named_modules():
            if isinstance(part, Positive):
                self.writer.add_scalar(f"learned/{name}", part.value.mean(), step)
        if (trainer.current_epoch + 1) % self.every == 0:
            self.show("val", self.figures(module, self.data.validation), step)

    def show(
        self, section: str, figures: dict[str, Figure], step: int, save_in: Path | None = None
    ) -> None:
        for name, figure in figures.items():
            pixels = plots.render(figure)
            self.writer.add_image(f"{section}/{name}", pixels, step, dataformats="HWC")
            if save_in is not None:
                imsave(save_in / f"{name}.png", pixels)

    @torch.no_grad()
    def figures(self, module: Any, window: Window) -> dict[str, Figure]:
        """Pictures of the first cycles of a few experiments."""
        window = window.first(SHOWN_EXPERIMENTS, window.burn_in + SHOWN_CYCLES).to(module.device)
        truth = window.truth
        result, factors = self._run_recording_inflation(module, window)
        assert result.ensemble is not None
        late = slice(window.burn_in, None)
        true, mean, spread = (_array(x[0, late]) for x in (truth, result.mean, result.var.sqrt()))
        ranks = rank_histogram(result.ensemble[:, late], truth[:, late])
        least_certain = int(np.nan_to_num(spread).mean(0).argmax())
        figures = {
            "estimate": plots.truth_and_estimate(true, mean, spread, least_certain),
            "inflation": plots.inflation_panels(
                _array(factors[late]), spread, self.tuned.inflation
            ),
            "ranks": plots.rank_bars(_array(ranks)),
        }
        if module.method.localization is not None:
            figures["taper"] = self._taper(module.method.localization, module.system._places())
        return figures

    def _run_recording_inflation(self, module: Any, window: Window) -> tuple[Result, Tensor]:
        """The result, and the factors (T, X) that the inflation slot gave its first experiment."""
        method = module.method
        slot = method.inflation
        if isinstance(slot, float) and slot == 1:
            slot = method.forecast_inflation
        seen: list[Tensor] = []
        hook = None
        if isinstance(slot, nn.Module):
            hook = slot.register_forward_hook(lambda _, __, factor: seen.append(factor))
        try:
            result = self.data.run(method, module.system, window, record=("ensemble",))
        finally:
            if hook is not None:
                hook.remove()
        return result, _per_cycle(seen or [current(slot)], window)

    def _taper(self, localization: Any, geometry: Geometry) -> Figure:
        """The weights between all variables and a few observations."""
        offset = geometry.offsets(geometry.obs[:: max(1, len(geometry.obs) // 8)], geometry.state)
        offset = offset.to(self.data.validation.y.dtype)
        distance = offset.norm(dim=-1)
        weights = {
            "in use": Call("localization", localization, ("offset",))(distance, offset=offset)
        }
        if self.tuned.half_width is not None:
            name = f"tuned Gaspari-Cohn, half-width {self.tuned.half_width:g}"
            weights[name] = GaspariCohn(self.tuned.half_width)(distance)
        separation, label = distance, "distance, km" if isinstance(geometry, Sphere) else "distance"
        if offset.shape[-1] == 1:
            separation, label = offset[..., 0], "offset from the variable to the observation"
        # Far beyond the tapers' reach there is nothing to see.
        reach = (distance * (torch.stack(list(weights.values())).sum(0) > 0)).max()
        near = distance <= 1.4 * reach
        curves = {name: _array(x[near]) for name, x in weights.items()}
        return plots.taper_curves(_array(separation[near]), curves, label)


def _per_cycle(factors: list[Tensor], window: Window) -> Tensor:
    """One row for each cycle. The slot is asked once if constant, and never in an empty cycle."""
    table = torch.ones_like(window.truth[0])
    asked = (~window.y.isnan()).any(-1).any(0).nonzero().squeeze(-1)
    first = torch.stack([x.to(table).expand_as(window.truth[:, 0])[0] for x in factors])
    table[asked] = first if len(first) == 1 else first[: len(asked)]
    return table


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy()
