"""A result file that grows by a stretch of rows at a time."""

import math
import os
import shutil
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from torchda.core import clock, storage
from torchda.io.results.files import write_netcdf

CHUNK = 2**14  # numbers, up to which rows are stored together
SPARE = 2**22  # bytes that the file's own index may need
REVISED = "revised_"


class GrowingFile:
    """Consecutive results, joined as those of one call would be.

    The file appears with the first stretch, and is complete on the disk after each. It stays open
    until `close`, or a reader's lock could end the run.
    """

    def __init__(self, path: storage.PathLike) -> None:
        self.path, self.rows, self.row_bytes = Path(path).expanduser(), 0, 0
        if self.path.suffix.lower() != ".nc":
            raise ValueError(
                f"{self.path} must end in .nc, as only NetCDF is written in stretches."
            )
        if self.path.exists():
            raise FileExistsError(f"{self.path} exists. Choose another name.")
        self._file: Any = None
        self._likelihood: Any = 0

    def add(self, stretch: xr.Dataset) -> None:
        along = "row" if "row" in stretch.dims else "time"
        if "log_likelihood" in stretch:
            self._likelihood = self._likelihood + stretch["log_likelihood"].values
            stretch["log_likelihood"].values = self._likelihood
        if self._file is None:
            self._begin(stretch, along)
        else:
            self._require_alike(stretch, along)
            self._require_room(stretch.nbytes)
            try:
                self._append(stretch, along)
            except KeyboardInterrupt:  # which must not leave half a row
                self._append(stretch, along)
                raise
        self.rows += stretch.sizes[along]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _begin(self, stretch: xr.Dataset, along: str) -> None:
        self._layout = _layout(stretch, along)
        timed = {name: x for name, x in stretch.variables.items() if along in x.dims}
        self.row_bytes = sum(x.nbytes for x in timed.values()) // stretch.sizes[along]
        chunks = {name: _chunks(x, along) for name, x in timed.items()}
        # The unit is fixed now, so it must suit any later time.
        times = _stored_times(stretch["time"].variable)
        with storage.replacing(self.path) as partial:
            write_netcdf(stretch.assign_coords(time=times), partial, chunks, [along])
            self.path.touch(exist_ok=False)  # another run may have taken the name since
        self._file = netCDF4.Dataset(self.path, "a")
        self._file.set_auto_maskandscale(False)
        for name in timed:  # or the library would keep many megabytes of each
            self._file[name].set_var_chunk_cache(size=16 * CHUNK)

    def _append(self, stretch: xr.Dataset, along: str) -> None:
        variables = {str(name): x.variable for name, x in stretch.data_vars.items()}
        variables["time"] = _stored_times(stretch["time"].variable)
        try:
            for name, x in variables.items():
                if along in x.dims:
                    self._put(name, x.values, x.dims.index(along), self.rows)
                elif name.startswith(REVISED):
                    self._revise(name, x.values, x.dims.index(f"{REVISED}time"))
                else:
                    self._file[name][...] = x.values
            self._file.sync()
        except RuntimeError as error:
            raise OSError(f"Could not write to {self.path}: {error}. Is the disk full?") from error
        with self.path.open("rb+") as file:
            os.fsync(file.fileno())

    def _revise(self, name: str, values: np.ndarray, axis: int) -> None:
        """A smoother's new estimates replace earlier rows, of which some may precede the file."""
        before = max(0, values.shape[axis] - self.rows)
        outside, inside = np.split(values, [before], axis)
        self._put(name.removeprefix(REVISED), inside, axis, self.rows - inside.shape[axis])
        if before:
            self._put(name, outside, axis, self._file[name].shape[axis] - before)

    def _put(self, name: str, values: np.ndarray, axis: int, first: int) -> None:
        rows = (slice(None),) * axis + (slice(first, first + values.shape[axis]),)
        self._file[name][rows] = values.astype(self._file[name].dtype, copy=False)

    def _require_alike(self, stretch: xr.Dataset, along: str) -> None:
        layout = _layout(stretch, along)
        for name in [*layout, *self._layout]:
            if not np.array_equal(layout.get(name, ""), self._layout.get(name, "")):
                raise ValueError(
                    f"From row {self.rows} on, the result's {name!r} differs from that in "
                    f"{self.path}. Every stretch of y needs the same columns, batch axes, dtype "
                    "and kind of times. The rows before are written."
                )

    def _require_room(self, size: int) -> None:
        """A write that fails halfway could spoil the file's index."""
        if shutil.disk_usage(self.path).free < 2 * size + SPARE:
            raise OSError(f"The disk is nearly full. {self.path} holds the first {self.rows} rows.")


def _layout(stretch: xr.Dataset, along: str) -> dict[Any, Any]:
    """All that must be the same in every stretch."""
    found = {name: x.values for name, x in stretch.coords.items() if along not in x.dims}
    for name, x in stretch.data_vars.items():
        if not str(name).startswith(REVISED):
            found[name] = str([x.dtype, *(pair for pair in x.sizes.items() if pair[0] != along)])
    return found | {"time": str(_stored_times(stretch["time"].variable).attrs)}


def _chunks(x: xr.Variable, along: str) -> tuple[int, ...]:
    """Whole rows, so that adding one changes little else, but none beyond the library's 4 GiB."""
    row = {dim: size for dim, size in x.sizes.items() if dim != along}
    while math.prod(row.values()) > 2**24:
        dim = next(dim for dim, size in row.items() if size > 1)
        row[dim] = (row[dim] + 1) // 2
    rows = min(max(CHUNK // math.prod(row.values()), 1), 1024)
    return tuple(row.get(dim, rows) for dim in x.dims)


def _stored_times(times: xr.Variable) -> xr.Variable:
    values, attributes = times.values, dict(times.attrs)
    if calendar := clock.calendar_of(values):
        attributes |= {"units": f"microseconds since {clock.ORIGIN}", "calendar": calendar}
        return xr.Variable(times.dims, clock.as_ticks(values), attributes)
    if values.dtype.kind == "m":
        attributes |= {"units": "microseconds", "dtype": "timedelta64[us]"}
        return xr.Variable(times.dims, values.astype("m8[us]").astype(np.int64), attributes)
    return xr.Variable(times.dims, values.astype(np.float64), attributes)
