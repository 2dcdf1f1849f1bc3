"""Gridded fields from NetCDF files."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

# 1e20 and above are the customary fill values; float32 may round one down a little.
_HUGE = 1e20 * (1 - 1e-6)
# Degrees. Above the rounding error of a float32 longitude, and about 10 m on the ground.
_SAME_PLACE = 1e-4


@dataclass(frozen=True, eq=False)
class Field:
    """A gridded variable as a time series of its X sea cells, in (latitude, longitude) order.

    Attributes:
        values: In ascending time, with NaN where a value is missing.
        places: Latitude and longitude of each cell in degrees, as on the two axes below.
        name: The variable's name in the file.
        units: Its units, or "" if it has none.
        latitudes: The grid's rows, from south to north.
        longitudes: Its columns, from west to east. They always increase, so they may pass 180
            or 360 where the domain crosses the seam of the file's convention.
        sea: Which cells of the grid are among the X.
    """

    values: Float[np.ndarray, "T X"]
    places: Float[np.ndarray, "X 2"]
    name: str
    units: str
    latitudes: Float[np.ndarray, " lat"]
    longitudes: Float[np.ndarray, " lon"]
    sea: Bool[np.ndarray, "lat lon"]

    def to_grid(self, values: ArrayLike) -> Float[np.ndarray, "*batch lat lon"]:
        """Put values of shape (..., X) back on the grid, with NaN on land."""
        cells = np.asarray(values)
        if cells.shape[-1:] != (len(self.places),):
            raise ValueError(
                f"values should be (..., {len(self.places)}), one for each sea cell; "
                f"got {cells.shape}."
            )
        grid = np.full(cells.shape[:-1] + self.sea.shape, np.nan)
        grid[..., self.sea] = cells
        return grid


def read_field(
    path: str | os.PathLike[str],
    variable: str | None = None,
    *,
    latitude: str | None = None,
    longitude: str | None = None,
) -> Field:
    """Read a (time, latitude, longitude) variable, in whatever order the file stores it.

    Columns start after the widest gap in longitude, so a regional domain has the same cell order
    in the 0..360 and -180..180 conventions. A global grid starts at its smallest longitude.

    Fill values, infinities and magnitudes from 1e20 up are missing. A cell that is always missing
    or never changes (an undeclared mask code) is land, and is left out. `valid_range` is not
    applied: it is often stale, or in the wrong units for packed data.

    Args:
        path: A NetCDF 3 or 4 file.
        variable: May be left out if only one variable has such dimensions.
        latitude: The variable that holds the latitudes, if neither its CF attributes nor its
            name give it away.
        longitude: Likewise.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is damaged, or holds no such field on a rectilinear grid.
    """
    # Loaded late, because `import torchda` should not pay for the HDF5 libraries.
    from netCDF4 import Dataset

    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path.absolute()} does not exist. Give a NetCDF file's path.")
    if path.is_dir():
        raise ValueError(f"{path} is a directory. Give the path of one NetCDF file.")
    try:
        with Dataset(path) as dataset:
            dataset.set_auto_maskandscale(False)
            _check_complete(dataset, path.stat().st_size)
            return _read(_choose(dataset, variable, latitude, longitude))
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a NetCDF file, or is truncated or damaged "
            f"({getattr(error, 'strerror', None) or error}). Unpack, convert or download it again."
        ) from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Axis(NamedTuple):
    dimension: str
    degrees: Float[np.ndarray, " n"]


class _Layout(NamedTuple):
    variable: Variable
    time: str
    latitude: _Axis
    longitude: _Axis


def _read(layout: _Layout) -> Field:
    variable, time, latitude, longitude = layout
    times = _order_times(variable.group(), time)
    rows = np.argsort(latitude.degrees)
    columns, longitudes = _order_longitudes(longitude.degrees)

    axes = [variable.dimensions.index(d) for d in (time, latitude.dimension, longitude.dimension)]
    grid = np.moveaxis(_decode(variable), axes, (0, 1, 2))
    grid = grid.reshape(grid.shape[:3])[np.ix_(times, rows, columns)]

    # Gaps are ignored, or a single missing month would turn a mask code into sea. One value
    # alone is no sign of a mask.
    varies = np.fmax.reduce(grid) > np.fmin.reduce(grid)
    sea = varies | (np.isfinite(grid).sum(axis=0) == 1)
    if not varies.any():
        raise ValueError(
            f"{variable.name!r} has no valid cell: each is missing or constant at all times. "
            "Choose a variable that changes in time."
        )
    latitudes = latitude.degrees[rows]
    places = np.stack(np.meshgrid(latitudes, longitudes, indexing="ij"), axis=-1)
    values = np.ascontiguousarray(grid[:, sea])
    units = _text(variable, "units")
    return Field(values, places[sea], variable.name, units, latitudes, longitudes, sea)


def _choose(
    dataset: Dataset, name: str | None, latitude: str | None, longitude: str | None
) -> _Layout:
    variables = dataset.variables
    present = ", ".join(variables) or "none"
    for option, given in (("variable", name), ("latitude", latitude), ("longitude", longitude)):
        if given is not None and given not in variables:
            raise ValueError(f"there is no {given!r}. Set `{option}` to one of: {present}.")
    if name is not None:
        return _layout(variables[name], latitude, longitude)

    layouts, failures = [], []
    for variable in variables.values():
        if variable.ndim >= 3:
            try:
                layouts.append(_layout(variable, latitude, longitude))
            except ValueError as error:
                failures.append(error)
    if len(layouts) > 1:
        names = ", ".join(layout.variable.name for layout in layouts)
        raise ValueError(f"several variables fit. Set `variable` to one of: {names}.")
    if layouts:
        return layouts[0]
    if failures:
        raise failures[0]
    raise ValueError(
        f"no variable has the dimensions (time, latitude, longitude); those present: {present}. "
        "Give a file with a time series of maps."
    )


def _layout(variable: Variable, latitude: str | None, longitude: str | None) -> _Layout:
    """Work out which dimension is which."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    shape = ", ".join(f"{dimension}: {size}" for dimension, size in sizes.items())
    wrong = f"{variable.name!r} has the dimensions ({shape}), not (time, latitude, longitude)."
    if not _is_numeric(variable):
        raise ValueError(f"{variable.name!r} does not hold numbers. Choose another `variable`.")
    if len(sizes) < max(3, variable.ndim) or 0 in variable.shape:
        raise ValueError(f"{wrong} Choose a `variable` that is a time series of maps.")
    rows = _axis(_coordinate(variable, "latitude", latitude), "latitude")
    columns = _axis(_coordinate(variable, "longitude", longitude), "longitude")
    if rows.dimension == columns.dimension:
        raise ValueError(
            f"{wrong} Latitude and longitude both run along {rows.dimension!r}: "
            "interpolate to a latitude-longitude grid first."
        )

    dataset = variable.group()
    others = [d for d in sizes if d not in (rows.dimension, columns.dimension)]
    long = [d for d in others if sizes[d] > 1]
    if len(long) > 1:
        raise ValueError(f"{wrong} Select one level or member first.")
    # Time goes by any name, so the one dimension left is it unless the file says otherwise.
    timelike = [d for d in others if _is_time(d, dataset.variables.get(d))] or [
        d for d in others if not _is_level_or_member(d, dataset.variables.get(d))
    ]
    if not long or long[0] not in timelike:
        raise ValueError(f"{wrong} At least two times are needed: join the files along time first.")
    return _Layout(variable, long[0], rows, columns)


def _coordinate(variable: Variable, kind: str, name: str | None) -> Variable:
    """The variable that holds the latitudes or the longitudes (`kind`) of `variable`."""
    candidates = {
        other.name: other
        for other in variable.group().variables.values()
        if other is not variable
        and other.ndim > 0
        and _is_numeric(other)
        and set(other.dimensions) <= set(variable.dimensions)
    }
    if name is None:
        scores = {key: _evidence(other, kind) for key, other in candidates.items()}
        name = max(scores, key=lambda key: (scores[key], -candidates[key].ndim), default=None)
        if name is None or scores[name] == 0:
            raise ValueError(
                f"found no {kind} for {variable.name!r} {variable.dimensions}. "
                "Name its coordinate variables with the `latitude` and `longitude` options."
            )
    if name not in candidates:
        raise ValueError(
            f"{name!r} is not a coordinate of {variable.name!r} {variable.dimensions}. "
            f"Set `{kind}` to a numeric variable along one of these dimensions."
        )
    return candidates[name]


def _evidence(variable: Variable, kind: str) -> int:
    """How sure it is that this is the latitude or the longitude (`kind`); 0 if not at all."""
    compass, axis = ("n(orth)?", "y") if kind == "latitude" else ("e(ast)?", "x")
    name = variable.name.lower()
    if _text(variable, "standard_name").lower() == kind or re.fullmatch(
        f"deg(rees?)?[_ ]?{compass}", _text(variable, "units").lower()
    ):
        return 4
    if re.fullmatch(rf"(nav_|x)?({kind[:3]}s?|{kind[:4]}|{kind}s?)(_.*|\d+)?", name):
        return 3
    # Projected grids have X and Y axes too, so these give way to a true latitude or longitude.
    if _text(variable, "axis").lower() == axis:
        return 2
    return int(name == axis and not _text(variable, "axis"))


def _axis(coordinate: Variable, kind: str) -> _Axis:
    name, units = coordinate.name, _text(coordinate, "units").lower()
    standard_name = _text(coordinate, "standard_name")
    regrid = "Interpolate to a latitude-longitude grid first."
    if re.fullmatch(r"k?m|(kilo)?met(er|re)s?|ft|feet", units) or standard_name.startswith(
        ("projection_", "grid_")
    ):
        raise ValueError(
            f"{name!r} is a projected or rotated coordinate ({units or standard_name}), "
            f"not a {kind}. {regrid}"
        )
    degrees = _decode(coordinate)
    if units.startswith("rad"):
        degrees = np.degrees(degrees)
    if np.isnan(degrees).any():
        raise ValueError(f"the {kind} {name!r} has missing values. Fill them in first.")

    # Ocean models store even a rectilinear grid's coordinates as maps.
    varying = [i for i in range(degrees.ndim) if np.ptp(degrees, axis=i).max() > _SAME_PLACE]
    if len(varying) > 1:
        raise ValueError(f"the grid is curvilinear: {name!r} varies along two axes. {regrid}")
    along = varying[0] if varying else int(np.argmin(degrees.shape))
    degrees = np.moveaxis(degrees, along, -1).reshape(-1, degrees.shape[along])[0]
    if np.abs(degrees).max() > (90 if kind == "latitude" else 720) + _SAME_PLACE:
        raise ValueError(
            f"{name!r} runs from {degrees.min():g} to {degrees.max():g}, so it is no {kind} in "
            "degrees. Set the `latitude` and `longitude` options or, if the grid is projected, "
            "interpolate it to a latitude-longitude grid."
        )
    if (np.diff(np.sort(degrees)) == 0).any():
        raise ValueError(f"the {kind} {name!r} has repeated values. Drop the duplicates first.")
    return _Axis(coordinate.dimensions[along], degrees)


def _order_longitudes(
    degrees: Float[np.ndarray, " n"],
) -> tuple[Int[np.ndarray, " lon"], Float[np.ndarray, " lon"]]:
    """The columns from west to east, each meridian once, and their increasing longitudes."""
    order = np.argsort(degrees)
    order = order[degrees[order] < degrees.min() + 360 - _SAME_PLACE]
    ascending = degrees[order]
    gaps = np.diff(ascending, prepend=ascending[-1] - 360)
    widest = int(gaps.argmax())
    # A gap much like those beside it is a global grid's spacing, not the outside of a region.
    is_global = gaps[widest] < 1.5 * max(gaps[widest - 1], gaps[(widest + 1) % len(gaps)])
    start = 0 if is_global else widest
    return np.roll(order, -start), np.concatenate([ascending[start:], ascending[:start] + 360])


def _order_times(dataset: Dataset, dimension: str) -> Int[np.ndarray, " T"]:
    """Sort by the stored numbers, which gives the right order in every calendar."""
    along = [v for v in dataset.variables.values() if v.dimensions == (dimension,)]
    along.sort(key=lambda v: v.name != dimension)
    clocks = [v for v in along if _is_time(v.name, v)] or [v for v in along if v.name == dimension]
    if not clocks:
        return np.arange(len(dataset.dimensions[dimension]))
    clock = clocks[0]
    if _is_numeric(clock):
        backwards = re.search(r"\b(before|ago|bp)\b", _text(clock, "units").lower())
        times = -_decode(clock) if backwards else _decode(clock)
    else:
        try:
            times = np.array([str(t).removesuffix("Z") for t in clock[:]], dtype="datetime64[us]")
        except ValueError:
            raise ValueError(
                f"the times in {clock.name!r} are text such as {clock[0]!r}, whose order is "
                "unclear. Store them as numbers or as YYYY-MM-DD."
            ) from None
    if np.isnan(times).any():
        raise ValueError(f"{clock.name!r} has missing times. Drop those records first.")
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(times[order][1:] == times[order][:-1])
    if repeats.size:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise ValueError(
            f"{clock.name!r} has repeated times, such as {clock[first]} at indices {first} and "
            f"{second}. Drop the duplicates first."
        )
    return order


def _is_time(name: str, coordinate: Variable | None) -> bool:
    return bool(re.search(r"(^|_)(time|date)", name.lower())) or (
        coordinate is not None
        and (
            _text(coordinate, "axis").upper() == "T"
            or _text(coordinate, "standard_name") == "time"
            or " since " in _text(coordinate, "units").lower()
        )
    )


def _is_level_or_member(name: str, coordinate: Variable | None) -> bool:
    usual = r"z|depth.?|height|altitude|[pz]?lev(el)?|pressure|member|ensemble|realization"
    return bool(re.fullmatch(usual, name.lower())) or (
        coordinate is not None
        and (_text(coordinate, "axis").upper() == "Z" or bool(_text(coordinate, "positive")))
    )


def _decode(variable: Variable) -> Float[np.ndarray, "..."]:
    """Unpack to float64, with NaN for what is missing.

    netCDF4's own decoding would unpack in float32, and would ignore a float64 `missing_value`
    such as -99.9 on float32 data.
    """
    from netCDF4 import default_fillvals

    stored = np.asarray(variable[...])
    codes = [*_numbers(variable, "_FillValue"), *_numbers(variable, "missing_value")]
    unsigned = stored.dtype.kind == "i" and _text(variable, "_Unsigned").lower() == "true"
    # What was never written holds the type's default fill, but in bytes and in integers read as
    # unsigned that pattern is ordinary data.
    if "_FillValue" not in variable.ncattrs() and stored.itemsize > 1 and not unsigned:
        codes.append(default_fillvals[stored.dtype.str[1:]])
    precision = stored.dtype if stored.dtype.kind == "f" else np.float64
    with np.errstate(over="ignore"):
        missing = np.isin(stored, np.array(codes, precision))
    if unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        missing |= np.isin(stored, codes)

    values = stored.astype(np.float64)
    values[missing | (np.abs(values) >= _HUGE)] = np.nan
    values *= _numbers(variable, "scale_factor").prod()
    values += _numbers(variable, "add_offset").sum()
    return values


def _check_complete(dataset: Dataset, size: int) -> None:
    """Refuse a truncated NetCDF 3 file, whose lost end the library would read as zeros."""
    if dataset.disk_format != "NETCDF3":
        return
    # The format's header is counts, names and attributes, each padded to four bytes.
    count = 8 if dataset.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8

    def counted(length: int) -> int:
        return count + 4 * math.ceil(length / 4)

    def attributes(owner: Dataset | Variable) -> int:
        total = 4 + count
        for name in owner.ncattrs():
            value = owner.getncattr(name, encoding="latin-1")
            length = len(value) if isinstance(value, str) else np.asarray(value).nbytes
            total += counted(len(name)) + 4 + counted(length)
        return total

    needed = 12 + 3 * count + attributes(dataset)
    needed += sum(counted(len(name)) + count for name in dataset.dimensions)
    variables = dataset.variables.values()
    records = [v.name for v in variables if v.ndim and v.get_dims()[0].isunlimited()]
    for variable in variables:
        needed += counted(len(variable.name)) + (variable.ndim + 2) * count + 4 + offset
        needed += attributes(variable) + math.prod(variable.shape) * variable.dtype.itemsize
        if len(records) > 1 and variable.name in records:  # Interleaved records are padded too.
            padding = -math.prod(variable.shape[1:]) * variable.dtype.itemsize % 4
            needed += padding * max(variable.shape[0] - 1, 0)
    if size < needed:
        raise ValueError(
            f"the file is truncated: it has {size} bytes, but its header describes at least "
            f"{needed}. Copy or download it again."
        )


def _is_numeric(variable: Variable) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "fiu"


def _text(variable: Variable, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip()


def _numbers(variable: Variable, attribute: str) -> Float[np.ndarray, " n"]:
    """The numbers in an attribute, which some writers store as text; none if it is absent."""
    try:
        return np.array(getattr(variable, attribute, ()), dtype=np.float64).ravel()
    except ValueError:
        if attribute == "missing_value":  # Words such as "none" mark no number as missing.
            return np.empty(0)
        raise ValueError(
            f"the {attribute} of {variable.name!r} is not a number. Correct that attribute first."
        ) from None
