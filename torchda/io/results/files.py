"""Results on disk."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import xarray as xr

from torchda.core import storage
from torchda.core.result import Result
from torchda.io.results.dataset import FORMAT_VERSION
from torchda.io.results.table import write_table


def save_result(
    result: Result | xr.Dataset, path: storage.PathLike, *, overwrite: bool = False
) -> None:
    """Write a result, or its `to_xarray()`, as NetCDF (.nc) or as a table (.csv).

    The file appears whole or not at all. One that exists is replaced only with `overwrite`.
    """
    path = Path(path).expanduser()
    if (suffix := path.suffix.lower()) not in (".nc", ".csv"):
        raise ValueError(f"{path} must end in .nc or .csv, which chooses the format.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    if isinstance(result, Result):
        result = result.to_xarray(grid=suffix == ".nc")
    if not isinstance(result, xr.Dataset):
        raise ValueError(f"result must be a Result or a Dataset; got {type(result).__name__}.")
    with storage.replacing(path) as partial:
        if suffix == ".csv":
            write_table(result, partial)
        else:
            write_netcdf(result.assign_attrs(storage.header("result", FORMAT_VERSION)), partial)


def write_netcdf(
    dataset: xr.Dataset,
    path: Path,
    chunks: Mapping[Hashable, tuple[int, ...]] | None = None,
    unlimited: Sequence[str] = (),
) -> None:
    # CF allows no fill value on a coordinate. A checksum makes damage an error, and not a number.
    encoding: dict[object, dict[str, object]] = {
        name: {"_FillValue": None} for name, x in dataset.coords.items() if x.dtype.kind == "f"
    }
    numeric = (name for name, x in dataset.data_vars.items() if x.ndim and x.dtype.kind == "f")
    encoding |= {name: {"fletcher32": True} for name in numeric}
    for name, sizes in (chunks or {}).items():
        encoding[name] = encoding.get(name, {}) | {"chunksizes": sizes}
    try:
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding, unlimited_dims=unlimited)
    except RuntimeError as error:  # the library's answer to a full disk
        raise OSError(f"Could not write to {path.parent}: {error}. Is the disk full?") from error


def load_result(path: storage.PathLike) -> xr.Dataset:
    """Read a NetCDF result. Unlike `xarray.load_dataset`, this checks what kind of file it is."""
    path = Path(path).expanduser()
    storage.require_file(path, "result")
    try:
        dataset = xr.load_dataset(path, engine="netcdf4")
    except PermissionError:
        raise
    except (OSError, RuntimeError, ValueError, AttributeError, OverflowError) as error:
        table = " A table opens with pandas.read_csv." if path.suffix.lower() == ".csv" else ""
        raise ValueError(
            f"{path} is not a torchda result: it is truncated, damaged or not NetCDF.{table}"
        ) from error
    storage.require_header(dataset.attrs, path, "result", FORMAT_VERSION)
    return dataset
