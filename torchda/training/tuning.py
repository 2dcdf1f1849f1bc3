"""The classical filter, tuned by a grid search that is one batched call."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch

from torchda.core.geometry import Geometry
from torchda.core.method import Method
from torchda.core.system import StateSpaceModel
from torchda.training.data import Experiments
from torchda.training.objectives import Objective

log = logging.getLogger(__name__)

Grid = Mapping[str, Sequence[float] | None]  # None for a setting that is switched off
Tuned = dict[str, float | None]

MOST_PAIRS = 2**24  # of an observation and a variable. Beyond, a sample of the variables serves.

# A best value here is no sign that its grid is too narrow.
NATURAL_ENDS = {"inflation": (1,), "jitter": (0,), "threshold": (0, 1), "process_std": (0,)}


def default_half_widths(geometry: Geometry) -> list[float]:
    """Five widths, from the reach that covers most variables to that which spans the domain."""
    if geometry.times is not None:
        geometry = geometry._at(geometry.times[0])
    every = math.ceil(len(geometry.obs) * len(geometry.state) / MOST_PAIRS)
    distances = geometry.distances(geometry.obs, geometry.state[::every])
    nearest, longest = distances.amin(0).quantile(0.9).item(), distances.max().item() or 1.0
    shortest = min(max(nearest, longest / 50), longest / 4)
    return [float(f"{shortest * (longest / shortest) ** (k / 4):.2g}") for k in range(5)]


def tune(
    make: Callable[..., Method],
    system: StateSpaceModel,
    data: Experiments,
    objective: Objective,
    grid: Grid,
    experiments: int,
) -> Tuned:
    """The best arguments of `make`, with a warning where one lies at the edge of the grid."""
    tuned, _ = search(make, system, data, objective, grid, experiments)
    warn_at_edges(tuned, grid)
    return tuned


@torch.no_grad()
def search(
    make: Callable[..., Method],
    system: StateSpaceModel,
    data: Experiments,
    objective: Objective,
    grid: Grid,
    experiments: int,
) -> tuple[Tuned, float]:
    """The best arguments of `make`, and their mean cost on the first validation `experiments`."""
    window = data.validation.first(experiments)
    axes = {name: values for name, values in grid.items() if values is not None}
    # Each setting has a batch axis of its own, before those of the experiments and components.
    settings = {
        name: window.y.new_tensor(values).reshape(-1, *[1] * (len(axes) - axis + 1))
        for axis, (name, values) in enumerate(axes.items())
    }
    off = dict.fromkeys(grid)
    result = data.run(make(**off | settings), system, window, None, objective.record, progress=None)
    costs = objective.cost(data, result, window).mean(-1)
    costs = costs.where(costs.isfinite(), torch.inf)  # argmin would choose a NaN
    where = map(int, np.unravel_index(int(costs.argmin()), costs.shape))
    best = {name: float(axes[name][index]) for name, index in zip(axes, where, strict=True)}
    return off | best, costs.min().item()


def warn_at_edges(tuned: Tuned, grid: Grid) -> None:
    for name, values in grid.items():
        at_edge = values and len(values) > 1 and tuned[name] in (min(values), max(values))
        if at_edge and tuned[name] not in NATURAL_ENDS.get(name, ()):
            log.warning(
                f"The best value is at the end of tuning.{name}: a wider grid may do better."
            )
