"""Where the variables and the observations are."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchda.core import neighbours, schedule
from torchda.core.values import Value, cast, require, store, to_tensor
from torchda.linalg.basic import widest

EARTH_RADIUS_KM = 6371.0


class Geometry(nn.Module, ABC):
    """The places of the X state variables, (X, d), and of the Y observations, (Y, d).

    Several variables may share a place. Levels, (X,) and (Y,), add a vertical coordinate in any
    unit, which only a taper such as `SeparableTaper` looks at. A level of NaN is near all others.

    With `times`, (T,), the observations move: their places are (T, Y, d), NaN where there is no
    observation, and their levels may be (T, Y). A row of a run takes the places listed for its
    time. At any other time, nothing can be observed.
    """

    state: Tensor
    obs: Tensor
    state_levels: Tensor | None
    obs_levels: Tensor | None

    def __init__(
        self,
        state: Value,
        obs: Value,
        *,
        state_levels: Value | None = None,
        obs_levels: Value | None = None,
        times: Any = None,
    ) -> None:
        super().__init__()
        store(self, "state", _places("state", state))
        store(self, "obs", _places("obs", obs) if times is None else _tracks(obs))
        if self.state.shape[1] != self.obs.shape[-1]:
            raise ValueError(
                f"The geometry's coordinates have shapes {tuple(self.state.shape)} and "
                f"{tuple(self.obs.shape)}; expected (X, d) and (Y, d) with the same d."
            )
        if (state_levels is None) != (obs_levels is None):
            raise ValueError("Give the geometry both state_levels and obs_levels, or neither.")
        store(self, "state_levels", _levels("state_levels", state_levels, self.state))
        store(self, "obs_levels", _levels("obs_levels", obs_levels, self.obs))
        # Not a buffer, which `.float()` would round until neighbouring times are equal.
        self.times = None if times is None else schedule.listed_times(times, len(self.obs))
        self._placed: Bool[Tensor, " Y"] | None = None  # in one row of places that move
        self._searches: dict[Any, Any] = {}  # among the variables alone
        self._nearest: Tensor | None = None

    def __getattr__(self, name: str) -> Any:
        # Learned places on a line are kept as given: `.to()` would leave a stored view behind.
        value: Any = super().__getattr__(name)
        return value.unsqueeze(-1) if name in ("state", "obs") and value.ndim == 1 else value

    @abstractmethod
    def offsets(
        self, a: Float[Tensor, "*#batch A d"], b: Float[Tensor, "*#batch B d"]
    ) -> Float[Tensor, "*batch A B d"]:
        """The shortest way from each place of b to each place of a. Its length is the distance."""

    def _moved(
        self, places: Float[Tensor, "A d"], offset: Float[Tensor, "*batch #A d"]
    ) -> Float[Tensor, "*batch A d"]:
        """Where an offset leads from each place."""
        return widest(places) + offset

    def _chords(self, a: Float[Tensor, "A d"], b: Float[Tensor, "B d"]) -> Float[Tensor, "A B _"]:
        """Straight lines through a circle or a sphere. Over those, every covariance stays one."""
        offsets = self.offsets(a, b)
        return offsets * (offsets / cast(self.periods(), offsets)).sinc()

    def _embedded(self, places: Float[Tensor, "A d"]) -> Float[np.ndarray, "A e"]:
        """Points in a flat space, none of which are further apart than their places."""
        return neighbours.embed(_array(places), self.periods())

    def _unrolled(self) -> Float[Tensor, "X d"]:
        """The variables' coordinates, without a jump where a region crosses a period's end."""
        columns = []
        for x, period in zip(widest(self.state).unbind(-1), self.periods(), strict=True):
            if math.isfinite(period):
                angle = 2 * math.pi * x.detach() / period
                middle = angle.sin().sum().atan2(angle.cos().sum())
                x = x - period * ((angle - middle) / (2 * math.pi)).round()
            columns.append(x)
        return torch.stack(columns, -1)

    def _check_sizes(self, state_dim: int, obs_dim: int) -> None:
        self._require_still()
        if (len(self.state), len(self.obs)) != (state_dim, obs_dim):
            raise ValueError(
                f"The geometry has coordinates of shapes {tuple(self.state.shape)} and "
                f"{tuple(self.obs.shape)}; expected ({state_dim}, d) for the state "
                f"and ({obs_dim}, d) for the observations."
            )

    def distances(self, a: Float[Tensor, "A d"], b: Float[Tensor, "B d"]) -> Float[Tensor, "A B"]:
        return torch.linalg.vector_norm(self.offsets(a, b), dim=-1)

    @abstractmethod
    def periods(self) -> list[float]:
        """The period of each coordinate, infinite where it has none."""

    def stencil(self, radius: int, stride: int = 1) -> Int[Tensor, "X size"]:
        """Each variable's own index, then those of `radius` neighbours each way along each axis.

        A neighbour is on the nearest level. Where several variables share a place and a level,
        the first has the first as its neighbours, the second the second, and so on.
        """
        if (key := (radius, stride)) not in self._searches:
            self._searches[key] = _indices(self._columns().stencil(radius, stride))
        return self._searches[key].to(self.state.device)

    def nearest_variable(self) -> Int[Tensor, " Y"]:
        """The index of the variable that is nearest to each observation, the first of several."""
        self._require_still()
        if self._nearest is None:
            levels = None if self.obs_levels is None else _array(self.obs_levels)
            self._nearest = _indices(self._columns().nearest(_array(self.obs), levels))
        return self._nearest.to(self.state.device)

    def _columns(self) -> neighbours.Columns:
        if "columns" not in self._searches:
            levels = None if self.state_levels is None else _array(self.state_levels)
            found = neighbours.Columns(_array(self.state), self.periods(), levels)
            self._searches["columns"] = found
        return self._searches["columns"]

    def _at(self, t: Tensor | float) -> "Geometry":
        """The geometry of the row at time t, which stands still. It shares the state's searches."""
        if self.times is None:
            return self
        row = schedule.row_at(self.times, t)
        places, levels = self.obs[row or 0], self.obs_levels
        still = copy.copy(self)
        still._parameters, still._buffers = dict(self._parameters), dict(self._buffers)
        del still.obs, still.obs_levels
        still.times, still._placed = None, ~places.isnan().any(-1) & (row is not None)
        # What has no place is a gap, so any finite one will do.
        store(still, "obs", places.where(still._placed.unsqueeze(-1), self.state[0].detach()))
        store(
            still, "obs_levels", levels if levels is None or levels.ndim < 2 else levels[row or 0]
        )
        return still

    def _require_placed(self, present: Bool[Tensor, "*batch Y"] | None, t: Tensor) -> None:
        """Raise unless all that is observed in this geometry's row has a place."""
        if self._placed is None:
            return
        lost = ~self._placed if present is None else present & ~self._placed.to(present)
        if lost.any():
            raise ValueError(
                f"y has a value for observation {int(lost.nonzero()[0, -1])} at the time "
                f"{t.flatten()[0]:g}, but the geometry has no place for it then. Give the run and "
                "the geometry the same times=, and y a NaN wherever the places have one."
            )

    def _require_still(self) -> None:
        if self.times is not None:
            raise ValueError(
                "The geometry's observations move, and this method cannot follow them. Give it one "
                "set of places, (Y, d), or use an ensemble filter such as the LETKF."
            )


def _places(name: str, value: Value) -> Tensor:
    places = to_tensor(name, value)
    if places.ndim not in (1, 2) or not places.numel():
        hint = " Places that move, (T, Y, d), need times=." * (name == "obs" and places.ndim == 3)
        raise ValueError(
            f"The geometry's {name} coordinates have shape {tuple(places.shape)}; "
            f"expected (points, d), or (points,) on a line or ring.{hint}"
        )
    require(f"The geometry's {name} coordinates", places.isfinite(), places, "finite")
    return places if isinstance(places, nn.Parameter) else places.reshape(len(places), -1)


def _tracks(value: Value) -> Float[Tensor, "T Y d"]:
    places = to_tensor("obs", value)
    if places.ndim != 3 or not places.numel():
        raise ValueError(
            f"The geometry's obs coordinates have shape {tuple(places.shape)}; with times, "
            "expected (T, Y, d), where d is 1 on a line or ring."
        )
    require("The geometry's obs coordinates", ~places.isinf(), places, "finite, or NaN")
    return places


def _levels(name: str, value: Value | None, places: Tensor) -> Tensor | None:
    if value is None:
        return None
    levels, shapes = to_tensor(name, value), {tuple(places.shape[k:-1]) for k in (-2, 0)}
    if tuple(levels.shape) not in shapes:
        raise ValueError(
            f"The geometry's {name} have shape {tuple(levels.shape)}; expected "
            f"{' or '.join(map(str, sorted(shapes, key=len)))}, one for each place."
        )
    require(f"The geometry's {name}", ~levels.isinf(), levels, "finite, or NaN for no level")
    return levels


def _indices(found: np.ndarray) -> Tensor:
    """A search outlives its run, and autograd cannot keep what inference mode has made."""
    with torch.inference_mode(False):
        return torch.from_numpy(found)


def _array(places: Tensor) -> np.ndarray:
    return places.detach().cpu().double().numpy()


class Euclidean(Geometry):
    """A line, ring, plane, torus or any other flat space.

    Args:
        state, obs: Coordinates, (X, d) and (Y, d).
        period: One period for all axes, or one for each with None where an axis has none.
        state_levels, obs_levels: A vertical coordinate, (X,) and (Y,), for a `SeparableTaper`.
        times: (T,), for observations that move. `obs` is then (T, Y, d).
    """

    def __init__(
        self,
        state: Value,
        obs: Value,
        period: float | Sequence[float | None] | Tensor | None = None,
        *,
        state_levels: Value | None = None,
        obs_levels: Value | None = None,
        times: Any = None,
    ) -> None:
        super().__init__(state, obs, state_levels=state_levels, obs_levels=obs_levels, times=times)
        axes = self.state.shape[1]
        given: Any = period.tolist() if isinstance(period, Tensor | np.ndarray) else period
        each = list(given) if isinstance(given, Sequence) else [given] * axes
        if len(each) != axes or not all(p is None or p > 0 for p in each):
            raise ValueError(
                f"period must be one positive number, or {axes} of them (None for an axis that "
                f"does not wrap); got {period!r}."
            )
        self.period: Any
        if isinstance(period, Tensor):
            store(self, "period", period)
        else:
            self.period = [None if p is None else float(p) for p in each]

    def periods(self) -> list[float]:
        if isinstance(self.period, Tensor):
            return self.period.expand(self.state.shape[1]).tolist()
        return [p or math.inf for p in self.period]

    def offsets(self, a: Tensor, b: Tensor) -> Tensor:
        straight = widest(a).unsqueeze(-2) - widest(b).unsqueeze(-3)
        if not isinstance(self.period, Tensor) and not any(self.period):
            return straight
        period = cast(self.period if isinstance(self.period, Tensor) else self.periods(), straight)
        turns = (straight / period + 0.5).floor()
        return straight - turns * period.nan_to_num(posinf=0)


class Sphere(Geometry):
    """The Earth: (latitude, longitude) in degrees, distances in km, offsets (north, east).

    The options are those of `Euclidean`.
    """

    def __init__(
        self,
        state: Value,
        obs: Value,
        *,
        state_levels: Value | None = None,
        obs_levels: Value | None = None,
        times: Any = None,
    ) -> None:
        super().__init__(state, obs, state_levels=state_levels, obs_levels=obs_levels, times=times)
        if self.state.shape[1] != 2:
            raise ValueError(
                f"Sphere's coordinates have shape {tuple(self.state.shape)}; "
                "expected (points, 2), as (latitude, longitude) in degrees."
            )
        for latitude in (self.state[:, 0], self.obs[..., 0]):
            require("Latitude, the first column,", ~(latitude.abs() > 90), latitude, "within ±90°")

    def periods(self) -> list[float]:
        return [math.inf, 360.0]

    def offsets(self, a: Tensor, b: Tensor) -> Tensor:
        lat_a, lon_a = widest(a).deg2rad().unsqueeze(-2).unbind(-1)
        lat_b, lon_b = widest(b).deg2rad().unsqueeze(-3).unbind(-1)
        # The unit vector of a, in the local frame at b.
        meridional = lat_a.cos() * (lon_a - lon_b).cos()
        east = lat_a.cos() * (lon_a - lon_b).sin()
        north = lat_b.cos() * lat_a.sin() - lat_b.sin() * meridional
        up = lat_b.sin() * lat_a.sin() + lat_b.cos() * meridional
        level = torch.stack([north, east], dim=-1)
        length = torch.linalg.vector_norm(level, dim=-1, keepdim=True)
        # The place itself and its antipode have no bearing, and count as due north.
        bearing = torch.where(
            length > 0, level / length.masked_fill(length == 0, 1), level.new_tensor([1.0, 0.0])
        )
        return EARTH_RADIUS_KM * torch.atan2(length, up.unsqueeze(-1)) * bearing

    def _embedded(self, places: Tensor) -> np.ndarray:
        lat, lon = np.radians(_array(places)).T
        ring = np.cos(lat)
        return EARTH_RADIUS_KM * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], 1)

    def _chords(self, a: Tensor, b: Tensor) -> Tensor:
        angle = self.distances(a, b).unsqueeze(-1) / EARTH_RADIUS_KM
        return 2 * EARTH_RADIUS_KM * (angle / 2).sin()

    def _moved(self, places: Tensor, offset: Tensor) -> Tensor:
        lat, lon = widest(places).deg2rad().unbind(-1)
        offset = widest(offset) / EARTH_RADIUS_KM
        angle = torch.linalg.vector_norm(offset, dim=-1)
        # The unit vector at the end of the great circle, in the local frame at its start.
        north, east = (offset * (angle / math.pi).sinc().unsqueeze(-1)).unbind(-1)
        meridional = lat.cos() * angle.cos() - lat.sin() * north
        polar = lat.sin() * angle.cos() + lat.cos() * north
        ends = polar.atan2(meridional.hypot(east)), lon + east.atan2(meridional)
        return torch.stack(ends, dim=-1).rad2deg()
