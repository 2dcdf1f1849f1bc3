"""The names, units and places of a result's variables."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import nn

from torchda.core.geometry import Geometry, Sphere
from torchda.core.observations import Observations
from torchda.core.system import StateSpaceModel


class Components(NamedTuple):
    """Labels for the last axis of a state or an observation."""

    names: list[str]
    units: list[str]
    places: Float[np.ndarray, "D d"] | None = None
    axes: tuple[str, ...] = ()

    @classmethod
    def numbered(cls, size: int) -> "Components":
        return cls([str(index) for index in range(size)], [""] * size)

    @classmethod
    def observed(cls, y: Observations) -> "Components":
        return cls(y.names, y.units or [], y.places, y.axes)


class Labels(NamedTuple):
    y: Observations
    state: Components


def selected(system: StateSpaceModel, dim: int) -> list[int] | None:
    """The variable that each observation measures directly, if all do."""
    if type(system.observation) is nn.Identity:
        return list(range(dim))
    indices = getattr(system.observation, "_selected", None)
    return None if indices is None else (indices % dim).tolist()


def of_state(system: StateSpaceModel, dim: int, y: Observations) -> Components:
    """A variable that is observed directly takes the labels of its observation."""
    seen, (names, units, *_) = Components.observed(y), Components.numbered(dim)
    if callable(parts := getattr(type(system), "_components", None)):
        return _of_series(parts(system), y)
    indices = selected(system, dim)
    if indices is not None and len(indices) == len(y.names) and y.names != names[: len(indices)]:
        for column, index in reversed(list(enumerate(indices))):
            names[index], units[index] = seen.names[column], seen.units[column]
        if len(set(names)) < dim:
            names = Components.numbered(dim).names
    geometry = system._places()
    if geometry is not None and len(geometry.state) == dim and (axes := axes_of(geometry)):
        units = seen.units[:1] * dim if indices is None and _interpolated(system, seen) else units
        places = np.array(geometry.state.tolist(), float)
        if geometry.state_levels is not None and len(axes) < 3:
            places, axes = np.c_[places, geometry.state_levels.tolist()], (*axes, "level")
        return Components(names, units, places, axes)
    alike = len(y.names) == dim and indices == list(range(dim))
    return Components(names, units, *(seen[2:] if alike else ()))


def axes_of(geometry: Geometry) -> tuple[str, ...]:
    """The names of its coordinates, or none if it has more than three."""
    axes = ("lat", "lon") if isinstance(geometry, Sphere) else ("x", "y", "z")
    return axes[: geometry.state.shape[1]] if geometry.state.shape[1] <= 3 else ()


def _interpolated(system: StateSpaceModel, seen: Components) -> bool:
    """Whether the observations are of the state's own quantity."""
    return type(system.observation).__name__ == "Interpolate" and len(set(seen.units)) == 1


def _of_series(parts: list[tuple[int, str, int]], y: Observations) -> Components:
    """From each variable's series, its role there, and the power of time that divides its unit."""
    seen = Components.observed(y)
    if len(y.names) <= max(series for series, _, _ in parts):
        return Components.numbered(len(parts))
    per = f" {y.time_unit.removesuffix('s')}-1" if y.times.dtype.kind in "MmO" else " per time"
    names = [f"{seen.names[series]} {role}" for series, role, _ in parts]
    units = [seen.units[series] and seen.units[series] + per * power for series, _, power in parts]
    return Components(names, units, *(seen[2:] if len(parts) == len(y.names) else ()))
