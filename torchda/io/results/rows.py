"""Cut rows from whatever `assimilate` takes, without reading the others."""

from typing import Any, NoReturn

import pandas as pd
import xarray as xr

from torchda.core import arguments, clock
from torchda.core.labelled import labels_apart
from torchda.core.observations import Observations
from torchda.core.system import StateSpaceModel
from torchda.core.values import to_tensor


class Rows:
    """The `y`, `inputs` or `times` of a whole run.

    Attributes:
        count: The number of rows.
    """

    def __init__(self, name: str, whole: Any, count: int | None = None) -> None:
        self._name, self._axis = name, -1 if name == "times" else -2
        if isinstance(whole, list | tuple):
            whole = clock.as_array(whole) if name == "times" else _joined(whole)
        self._whole = whole
        if isinstance(whole, Observations | pd.DataFrame | pd.Series | pd.Index):
            self.count = len(whole)
        elif isinstance(whole, xr.DataArray | xr.Dataset):
            self._dim = _time_dimension(name, whole, self._axis)
            self.count = whole.sizes[self._dim]
        else:
            self.count = _shape(name, whole, self._axis)[self._axis]
        if count is not None and count != self.count:
            self._refuse(count)

    @classmethod
    def of_y(cls, y: Any, system: StateSpaceModel) -> "Rows":
        """A list of numbers takes the system's dtype, as in `assimilate`."""
        plain = isinstance(y, list | tuple) and labels_apart(y, None)[2] is None
        return cls("y", arguments.observations(y, system) if plain else y)

    def cut(self, first: int, count: int) -> Any:
        if first + count > self.count:
            self._refuse(first + count)
        whole, rows = self._whole, slice(first, first + count)
        if isinstance(whole, Observations | pd.Index):
            return whole[rows]
        if isinstance(whole, pd.DataFrame | pd.Series):
            return whole.iloc[rows]
        if isinstance(whole, xr.DataArray | xr.Dataset):
            return whole.isel({self._dim: rows})
        return whole[..., rows] if self._axis == -1 else whole[..., rows, :]

    def _refuse(self, count: int) -> NoReturn:
        raise ValueError(f"{self._name} has {self.count} rows, but y has {count}.")


def _joined(listed: Any) -> Any:
    """One array from nested lists, or from a batch of labelled series."""
    values, times, labelled = labels_apart(listed, None)
    return to_tensor("A list", values) if times is None else labelled


def _shape(name: str, whole: Any, axis: int) -> tuple[int, ...]:
    shape = getattr(whole, "shape", None)
    if shape is None or len(shape) < -axis:
        found = f"is a {type(whole).__name__}" if shape is None else f"has shape {tuple(shape)}"
        wanted = "(*batch, time)" if axis == -1 else "(*batch, time, components)"
        other = ", or an iterator of stretches, as iter(…) makes" * (name == "y")
        raise ValueError(f"{name} {found}; expected an array {wanted}{other}.")
    return tuple(shape)


def _time_dimension(name: str, data: xr.DataArray | xr.Dataset, axis: int) -> Any:
    named = [dim for dim in data.dims if str(dim).lower() in ("time", "t")]
    dated = [dim for dim in data.dims if clock.calendar_of(data[dim].values)]
    if found := named + dated:
        return found[0]
    if isinstance(data, xr.Dataset):
        raise ValueError(f'{name} has the dimensions {tuple(data.dims)}. Name one of them "time".')
    _shape(name, data, axis)
    return data.dims[axis]
