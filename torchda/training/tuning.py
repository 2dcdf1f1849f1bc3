"""The classical filter, tuned by a grid search that is one batched call."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchda.analysis.localization import GaspariCohn
from torchda.core.geometry import Geometry
from torchda.core.method import Method
from torchda.training.data import Experiments

log = logging.getLogger(__name__)

Factory = Callable[[float | Tensor, GaspariCohn | None], Method]


class Tuned(NamedTuple):
    inflation: float
    half_width: float | None

    def method(self, make: Factory) -> Method:
        return make(
            self.inflation, None if self.half_width is None else GaspariCohn(self.half_width)
        )


def default_half_widths(geometry: Geometry) -> list[float]:
    """Five widths, from the reach that covers most variables to that which spans the domain."""
    distances = geometry.distances(geometry.obs, geometry.state)
    nearest, longest = distances.amin(0).quantile(0.9).item(), distances.max().item() or 1.0
    shortest = min(max(nearest, longest / 50), longest / 4)
    return [float(f"{shortest * (longest / shortest) ** (k / 4):.2g}") for k in range(5)]


@torch.no_grad()
def tune(
    make: Factory,
    data: Experiments,
    inflations: Sequence[float],
    half_widths: Sequence[float] | None,
    experiments: int,
) -> Tuned:
    """The pair with the lowest mean RMSE on the first `experiments` of the validation data."""
    window = data.validation.first(experiments)
    # The batch axes are (inflation, half-width, experiment).
    inflation = window.y.new_tensor(inflations).reshape(-1, 1, 1, 1)
    taper = GaspariCohn(window.y.new_tensor(half_widths).reshape(-1, 1, 1)) if half_widths else None
    result = data.run(make(inflation, taper), data.system, window, progress=None)
    scores = data.score(result, window).mean(-1)
    row, column = divmod(int(scores.argmin()), scores.shape[1])
    best = Tuned(float(inflations[row]), float(half_widths[column]) if half_widths else None)

    # No inflation at all is a natural end of its grid, and no sign that the grid is too narrow.
    if best.inflation != 1:
        _warn_at_edge("tuning.inflation", best.inflation, inflations)
    _warn_at_edge("tuning.half_width", best.half_width, half_widths or ())
    return best


def _warn_at_edge(key: str, best: float | None, grid: Sequence[float]) -> None:
    if len(grid) > 1 and best in (min(grid), max(grid)):
        log.warning(f"The best value is at the end of {key}: a wider grid may do better.")
