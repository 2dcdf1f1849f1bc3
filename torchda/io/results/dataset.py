"""A run as an xarray Dataset, with CF attributes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from torch import Tensor

from torchda.core import clock, storage
from torchda.core.labels import Components
from torchda.core.result import Result
from torchda.io.results.grids import PLACES, on_grids

FORMAT_VERSION = 1


class Quantity(NamedTuple):
    dims: tuple[str, ...]
    meaning: str
    power: int = 0  # of the unit of its components


STATE, OBS = ("time", "state"), ("time", "obs")
ESTIMATES = {
    "mean": Quantity(STATE, "estimate", 1),
    "var": Quantity(STATE, "variance of the estimate", 2),
    "ensemble": Quantity(("time", "member", "state"), "members", 1),
    "weights": Quantity(("time", "member"), "weights of the members"),
    "cov": Quantity((*STATE, "other_state"), "covariance of the estimate", 2),
    "fitted": Quantity(OBS, "estimate of the observed quantity", 1),
    "fitted_var": Quantity(OBS, "variance of the estimate of the observed quantity", 2),
}
# The names are part of the file format.
QUANTITIES = {
    **ESTIMATES,
    **{
        f"filtered_{name}": x._replace(meaning=f"{x.meaning}, from the rows so far")
        for name, x in ESTIMATES.items()
    },
    **{
        f"{stage}_{name}": Quantity((f"{stage}_time", *x.dims[1:]), f"{x.meaning}, {when}", x.power)
        for stage, when in {"forecast": "after the last row", "revised": "at earlier rows"}.items()
        for name, x in ESTIMATES.items()
    },
    "truth": Quantity(STATE, "simulated truth", 1),
    "observed": Quantity(OBS, "observation", 1),
    "innovation": Quantity(OBS, "observation less its one-step forecast", 1),
    "innovation_var": Quantity(OBS, "expected variance of the innovation", 2),
    "residual": Quantity(OBS, "observation less its prediction after the analysis", 1),
    "rejected": Quantity(OBS, "observation screened out"),
    "chi_square": Quantity(("time",), "squared Mahalanobis length of the innovation"),
    "effective_size": Quantity(("time",), "effective number of particles"),
    "inflation": Quantity(STATE, "adaptive inflation"),
    "process_cov": Quantity((*STATE, "other_state"), "estimated process covariance", 2),
    "obs_cov": Quantity((*OBS, "other_obs"), "estimated observation covariance", 2),
    "log_likelihood": Quantity((), "log-likelihood of the observations"),
    "diverged": Quantity((), "row from which the estimates are missing, or -1"),
}


def of_result(
    result: Result,
    names: Sequence[str] | None,
    units: str | Sequence[str] | None,
    grid: bool,
    keep_gaps: bool = False,
) -> xr.Dataset:
    """With `keep_gaps`, labelled observations are part of it even if all of them are missing."""
    fields = {name: x for name, x in vars(result).items() if name in QUANTITIES}
    if result.filtered is not None and result.filtered.mean is not result.mean:
        fields |= {f"filtered_{name}": x for name, x in vars(result.filtered).items()}
    if result.revised is not None:
        fields |= {f"revised_{name}": x for name, x in vars(result.revised).items()}
    times, time_name = _array(result.times), "time"
    state, obs = Components.numbered(result.mean.shape[-1]), None
    if result._labels is not None:
        y, state = result._labels
        times, time_name = y.times, y.time_name
        if keep_gaps or not y.values.isnan().all():  # as in a forecast
            fields["observed"], obs = y.values, Components.observed(y)
    present = {name: x for name, x in fields.items() if x is not None}
    batch = tuple(result.diverged.shape)
    dataset = build(present, {"time": times}, relabelled(state, names, units), obs, batch)
    dataset["time"].attrs["long_name"] = time_name
    return on_grids(dataset) if grid else dataset


def relabelled(
    state: Components, names: Sequence[str] | None, units: str | Sequence[str] | None
) -> Components:
    size = len(state.names)
    units = [units] * size if isinstance(units, str) else units
    for key, given in {
        "names": [names] if isinstance(names, str) else names,
        "units": units,
    }.items():
        if given is None:
            continue
        if len(given) != size:
            raise ValueError(f"There are {len(given)} {key} for the state's {size} variables.")
        state = state._replace(**{key: ["" if x is None else str(x) for x in given]})  # type: ignore[arg-type]
    if names is not None and len(set(state.names)) < size:
        raise ValueError(f"The state's names must differ; got {', '.join(state.names)}.")
    return state


def build(
    fields: Mapping[str, Any],
    times: Mapping[str, np.ndarray],
    state: Components,
    obs: Components | None,
    batch: tuple[int, ...] = (),
) -> xr.Dataset:
    """Tensors by their names in `QUANTITIES`, and the labels of each of their time axes."""
    leading = ["experiment"] if len(batch) == 1 else [f"experiment_{i}" for i in range(len(batch))]
    # Where each experiment has times of its own, those are no axis.
    row = "row" if times["time"].ndim > 1 else "time"
    coords: dict[str, Any] = {}
    for name, values in times.items():
        along = [name] if values.ndim == 1 else [*leading, row]
        values = values if values.ndim == 1 else np.broadcast_to(values, (*batch, values.shape[-1]))
        coords[name] = along, values.copy(), _time_attributes(name, values)
    axes = {"state": state} | ({} if obs is None else {"obs": obs})
    for name, components in axes.items():
        coords |= _coordinates(name, components)
    variables = {}
    for name, value in fields.items():
        dims, meaning, power = QUANTITIES[name]
        array = _array(value)
        own = array.shape[array.ndim - len(dims) :]
        own = (own[0], len(state.names)) if name == "inflation" else own
        last = dims[-1].removeprefix("other_") if dims else ""
        attributes = {"long_name": meaning} | _unit(axes.get(last), power)
        named = [*leading, *(row if dim == "time" else dim for dim in dims)]
        variables[name] = named, np.broadcast_to(array, batch + own).copy(), attributes
    attributes = {"Conventions": "CF-1.8"} | storage.header("result", FORMAT_VERSION)
    return xr.Dataset(variables, coords, attributes)


def _array(x: Any) -> np.ndarray:
    return x.detach().cpu().numpy() if isinstance(x, Tensor) else np.asarray(x)


def _time_attributes(name: str, values: np.ndarray) -> dict[str, str]:
    dated = clock.calendar_of(values) is not None
    return {"long_name": name.replace("_", " ")} | ({"standard_name": "time"} if dated else {})


def _coordinates(dim: str, components: Components) -> dict[str, Any]:
    names, units, places, axes = components
    numbered = names == Components.numbered(len(names)).names
    coords: dict[str, Any] = {dim: (dim, np.arange(len(names)) if numbered else np.array(names))}
    if any(units):
        coords[f"{dim}_units"] = dim, np.array(units), {"long_name": "units of each component"}
    if places is not None:
        keys = axes if axes[:2] == ("lat", "lon") else ("x", "y", "z")
        for key, heading, column in zip(keys, axes, places.T, strict=False):
            key = key if key in PLACES else "z"
            coords[f"{dim}_{key}"] = dim, column.copy(), {"long_name": heading} | PLACES[key]
    return coords


def _unit(components: Components | None, power: int) -> dict[str, str]:
    """An attribute can state only a unit that all components share."""
    units = set() if components is None or not power else set(components.units)
    if len(units) != 1 or not (unit := units.pop()):
        return {}
    return {"units": unit if power == 1 else f"({unit})^{power}"}
