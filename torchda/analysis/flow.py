"""Tapers that move with the flow (Bocquet, 2016).

An observation bears on an earlier state not where it is made, but upstream of there.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.localization import Localization, reaching_unplaced, weights_towards
from torchda.core.problem import Problem
from torchda.core.values import cast, current, require


def check_velocity(velocity: Any, localization: Localization | None) -> None:
    if velocity is None:
        return
    if localization is None:
        raise ValueError("velocity moves a taper, but there is none. Give localization= too.")
    values = current(velocity, "velocity")
    require("velocity", values.isfinite(), values, "finite")


def prepare_velocity(velocity: Any, problem: Problem) -> None:
    if velocity is None or problem.geometry is None:
        return
    values, axes = torch.atleast_1d(current(velocity)), problem.geometry.state.shape[1]
    if values.shape[-1] != axes:
        raise ValueError(
            f"velocity has shape {tuple(current(velocity).shape)}; expected (*batch, {axes}), one "
            "component for each of the geometry's axes. On a line, a grid of G values is (G, 1)."
        )
    problem.admit("velocity", values.shape[:-1])


def carried_tapers(
    localization: Localization, velocity: Any, ages: Float[Tensor, "*batch K 1"], problem: Problem
) -> Float[Tensor, "*batch Y KX"]:
    """The weights at K earlier states side by side, each variable taken where it has drifted to."""
    geometry = problem.geometry
    assert geometry is not None
    drifts = ages * torch.atleast_1d(cast(velocity, ages)).unsqueeze(-2)
    # With the states ahead of all batch axes, one call of the taper serves the whole window.
    drifts = drifts[(None,) * (len(problem.batch) + 2 - drifts.ndim)].movedim(-2, 0)
    places = geometry._moved(geometry.state, drifts.unsqueeze(-2))
    tapers = weights_towards(localization, geometry, places, ages)
    tapers = reaching_unplaced(tapers, problem)
    return torch.broadcast_tensors(tapers, drifts[..., :1, None])[0].movedim(0, -2).flatten(-2)
