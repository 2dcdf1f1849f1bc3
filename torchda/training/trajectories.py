"""Train dynamics on true trajectories, with no filter in the loop."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.core.method import Method
from torchda.core.precision import networks_only
from torchda.core.system import StateSpaceModel
from torchda.metrics.scores import rmse
from torchda.training.data import Experiments
from torchda.training.module import FilterTraining
from torchda.training.objectives import Error
from torchda.training.rollout import rollout
from torchda.training.twin import TwinExperiments
from torchda.training.windows import Window


class TrajectoryError(Error):
    """The RMSE of free forecasts from the first row of each window to all its others.

    It says nothing of a filter, which is tuned on the RMSE of its analyses.
    """

    name, title = "trajectory_rmse", "multi-step RMSE"

    def of_forecasts(
        self, data: Experiments, system: StateSpaceModel, window: Window, training: bool = False
    ) -> Float[Tensor, ""]:
        assert isinstance(data, TwinExperiments)
        truth = window.truth.to(system._like().device)
        rows = min(data.window, truth.shape[1])
        pieces = truth.unfold(1, rows, rows).mT  # (B, pieces, rows, X)
        start = data.times_of(window)[::rows][: pieces.shape[1], None].to(truth)
        with data.networks(truth.device, training), networks_only():
            states = list(rollout(system.dynamics, pieces[:, :, 0], rows - 1, start, data.interval))
        return rmse(torch.stack(states, 2), pieces[:, :, 1:]).mean()

    @torch.no_grad()
    def validate(self, data: Experiments, method: Method, system: StateSpaceModel) -> float:
        return self.of_forecasts(data, system, data.validation).item()


class TrajectoryTraining(FilterTraining):
    """The filter is only kept, for the checkpoints and the test."""

    objective: TrajectoryError

    def training_step(self, window: Window) -> Tensor:
        error = self.objective.of_forecasts(self.data, self.system, window, training=True)
        return self._conclude(error / self.objective.unit(self.data), {self.objective.name: error})

    def _validate(self, window: Window) -> dict[str, Tensor]:
        return {self.objective.name: self.objective.of_forecasts(self.data, self.system, window)}
