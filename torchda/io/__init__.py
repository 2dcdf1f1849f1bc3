"""Observations from users' files, and results to them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchda.io.netcdf.read import read_netcdf
    from torchda.io.results.files import load_result, save_result
    from torchda.io.results.streaming import assimilate_to_file
    from torchda.io.tables.read import read_table

__all__ = ["assimilate_to_file", "load_result", "read_netcdf", "read_table", "save_result"]

# Loaded on first use, as `import torchda` does without pandas, xarray and netCDF4.
_HOMES = {
    "assimilate_to_file": "results.streaming",
    "load_result": "results.files",
    "read_netcdf": "netcdf.read",
    "read_table": "tables.read",
    "save_result": "results.files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
