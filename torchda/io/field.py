"""A gridded field in memory."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike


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
