"""Pictures of a filter at work on the first cycles of a few experiments."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchda.analysis.localization import GaspariCohn, by_correlation
from torchda.analysis.schemes import Scheme
from torchda.core.calling import Call
from torchda.core.geometry import Geometry, Sphere
from torchda.core.method import Method
from torchda.core.result import Result
from torchda.core.system import StateSpaceModel
from torchda.core.values import current
from torchda.io import plots
from torchda.methods.ensemble.base import EnsembleMethod
from torchda.methods.particle.filter import ParticleFilter
from torchda.metrics.scores import rank_histogram
from torchda.training import record_pictures
from torchda.training.data import Experiments
from torchda.training.record import RecordExperiments
from torchda.training.tuning import Tuned
from torchda.training.windows import Window

SHOWN_EXPERIMENTS, SHOWN_CYCLES, WEIGHT_BINS = 4, 120, 10


@torch.no_grad()
def draw(
    method: Method, system: StateSpaceModel, data: Experiments, window: Window, tuned: Tuned
) -> dict[str, Figure]:
    if isinstance(data, RecordExperiments):
        return _of_record(method, system, data, window, tuned)
    window = window.first(SHOWN_EXPERIMENTS, window.burn_in + SHOWN_CYCLES)
    window = window.to(system._like().device)
    if isinstance(method, EnsembleMethod):
        return _of_members(method, system, data, window, tuned)
    if not isinstance(method, ParticleFilter):
        return {"estimate": _estimate(data.run(method, system, window), window)}
    return _of_particles(data.run(method, system, window, record=("ensemble",)), window)


def _of_members(
    method: EnsembleMethod, system: StateSpaceModel, data: Experiments, window: Window, tuned: Tuned
) -> dict[str, Figure]:
    result, factors = _run_recording_inflation(method, system, data, window, ("ensemble",))
    assert result.ensemble is not None
    late = slice(window.burn_in, None)
    ranks = rank_histogram(result.ensemble[:, late], window.truth[:, late])
    figures = {"estimate": _estimate(result, window), "ranks": plots.rank_bars(_array(ranks))}
    return figures | _of_slots(method, system, window, result, factors, tuned)


def _of_record(
    method: Method, system: StateSpaceModel, data: RecordExperiments, window: Window, tuned: Tuned
) -> dict[str, Figure]:
    window, figures = window.first(1).to(system._like().device), {}
    if isinstance(method, EnsembleMethod):
        result, factors = _run_recording_inflation(method, system, data, window, ())
        figures = _of_slots(method, system, window, result, factors, tuned)
    else:
        result = data.run(method, system, window)
    assert result.innovation is not None
    assert result.innovation_var is not None
    assert window.starts is not None
    y, miss, std = (_array(x[0]) for x in (window.y, result.innovation, result.innovation_var**0.5))
    return figures | {
        "forecasts": record_pictures.forecasts(window.starts[0], y, miss, std, data.record.names),
        "innovations": record_pictures.innovations(miss, std),
    }


def _of_slots(
    method: EnsembleMethod,
    system: StateSpaceModel,
    window: Window,
    result: Result,
    factors: Tensor | None,
    tuned: Tuned,
) -> dict[str, Figure]:
    assert tuned["inflation"] is not None
    late, figures = slice(window.burn_in, window.burn_in + SHOWN_CYCLES), {}
    if factors is not None:
        panels = _array(factors[late]), _array(result.var[0, late].sqrt()), tuned["inflation"]
        figures["inflation"] = plots.inflation_panels(*panels)
    taper, geometry = method.localization, system._places()
    if taper is not None and not by_correlation(taper) and geometry is not None:
        figures["taper"] = _taper(taper, geometry, tuned["half_width"], window.y)
    return figures


def _of_particles(result: Result, window: Window) -> dict[str, Figure]:
    assert result.ensemble is not None
    assert result.weights is not None
    assert result.effective_size is not None
    late = slice(window.burn_in, None)
    below = weight_below(result.ensemble, result.weights, window.truth)[:, late]
    # Rounding may take a sum of weights just beyond 1.
    counts, _ = np.histogram(_array(below[below.isfinite()].clamp(0, 1)), WEIGHT_BINS, (0, 1))
    sizes, particles = _array(result.effective_size[:, late]), result.weights.shape[-1]
    return {
        "estimate": _estimate(result, window),
        "effective_size": plots.effective_sizes(sizes, particles),
        "ranks": plots.weighted_rank_bars(counts),
    }


def weight_below(
    particles: Float[Tensor, "*batch N X"],
    weights: Float[Tensor, "*batch N"],
    truth: Float[Tensor, "*batch X"],
) -> Float[Tensor, "*batch X"]:
    """The weighted rank of the truth, which is uniform on [0, 1] for a calibrated filter."""
    below = (weights.unsqueeze(-1) * (particles < truth.unsqueeze(-2))).sum(-2)
    return below.where(truth.isfinite(), torch.nan)


def _estimate(result: Result, window: Window) -> Figure:
    series = window.truth, result.mean, result.var.sqrt()
    true, mean, spread = (_array(x[0, window.burn_in :]) for x in series)
    least_certain = int(np.nan_to_num(spread).mean(0).argmax())
    return plots.truth_and_estimate(true, mean, spread, least_certain)


def _run_recording_inflation(
    method: EnsembleMethod,
    system: StateSpaceModel,
    data: Experiments,
    window: Window,
    record: tuple[str, ...],
) -> tuple[Result, Tensor | None]:
    """The result, and any factors (T, X) that the inflation slot gave its first experiment."""
    slot = method.inflation
    if isinstance(slot, float) and slot == 1:
        slot = method.forecast_inflation
    seen: list[Tensor] = []
    hook, state = None, data.start(method, system, window)
    if isinstance(slot, nn.Module):
        hook = slot.register_forward_hook(lambda _, __, factor: seen.append(factor))
    try:
        result = data.run(method, system, window, state, record)
    finally:
        if hook is not None:
            hook.remove()
    if result.inflation is not None:
        return result, result.inflation[0].expand_as(result.mean[0])
    if isinstance(slot, Scheme):
        return result, None
    return result, _per_cycle(seen or [current(slot)], window, result.mean)


def _per_cycle(factors: list[Tensor], window: Window, like: Float[Tensor, "B T X"]) -> Tensor:
    """One row for each cycle. The slot is asked once if constant, and never in an empty cycle."""
    table = torch.ones_like(like[0])
    asked = (~window.y.isnan()).any(-1).any(0).nonzero().squeeze(-1)
    first = torch.stack([x.to(table).expand_as(like[:, 0])[0] for x in factors])
    table[asked] = first if len(first) == 1 else first[: len(asked)]
    return table


def _taper(localization: Any, geometry: Geometry, tuned: float | None, like: Tensor) -> Figure:
    """The weights between all variables and a few observations."""
    if geometry.times is not None:
        geometry = geometry._at(geometry.times[0])
    some = torch.arange(0, len(geometry.obs), max(1, len(geometry.obs) // 8), device=like.device)
    offset = geometry.offsets(geometry.obs[some.to(geometry.obs.device)], geometry.state)
    offset = offset.to(like.dtype)
    distance = offset.norm(dim=-1)
    pair = {"offset": offset, "rise": torch.zeros_like(distance), "observation": some[:, None]}
    pair["variable"] = torch.arange(len(geometry.state), device=like.device)[None]
    weights = {"in use": Call("localization", localization, tuple(pair))(distance, **pair)}
    if tuned is not None:
        weights[f"tuned Gaspari-Cohn, half-width {tuned:g}"] = GaspariCohn(tuned)(distance)
    separation, label = distance, "distance, km" if isinstance(geometry, Sphere) else "distance"
    if offset.shape[-1] == 1:
        separation, label = offset[..., 0], "offset from the variable to the observation"
    # Far beyond the tapers' reach there is nothing to see.
    reach = (distance * (torch.stack(list(weights.values())).sum(0) > 0)).max()
    near = distance <= 1.4 * reach
    curves = {name: _array(x[near]) for name, x in weights.items()}
    return plots.taper_curves(_array(separation[near]), curves, label)


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy()
