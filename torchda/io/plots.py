"""Pictures, as matplotlib figures that belong to no window."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from torchda.io.field import Field

Curves = Mapping[str, np.ndarray]


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def _diagram(axes: Axes, values: np.ndarray, colours: str, **scale: Any) -> AxesImage:
    """Values (T, X), with time across. A few variables are not neighbours, so none are blended."""
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    blend = "nearest" if values.shape[1] < 10 else None
    return axes.imshow(
        values.T, colours, aspect="auto", interpolation=blend, origin="lower", **scale
    )


def render(figure: Figure) -> np.ndarray:
    """The figure's pixels, (height, width, RGB)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def taper_curves(separation: np.ndarray, weights: Curves, label: str) -> Figure:
    """Each taper's weight against the separation of a variable and an observation."""
    figure = _figure(5.5, 3.5)
    axes = figure.subplots()
    order = np.argsort(separation)
    for (name, values), style in zip(weights.items(), ("-", "--"), strict=False):
        # A taper over offsets in a plane has many weights at one distance.
        scattered = np.abs(np.diff(values[order])).sum() > 8 * values.max()
        axes.plot(separation[order], values[order], "." if scattered else style, label=name, ms=2)
    axes.set(xlabel=label, ylabel="weight", title="Localization", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def inflation_panels(factors: np.ndarray, spread: np.ndarray, tuned: float) -> Figure:
    """Inflation, (T, X), over time and against the spread that it leaves."""
    figure = _figure(9, 3.5)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    top = np.exp(np.nanmax(np.abs(np.log(factors)), initial=0.01))
    image = _diagram(left, factors, "RdBu_r", norm=LogNorm(1 / top, top))
    left.set(xlabel="cycle", ylabel="variable", title="Inflation")
    figure.colorbar(image, ticks=np.geomspace(1 / top, top, 5), format="%.3g").minorticks_off()
    every = max(1, factors.size // 4000)
    right.plot(spread.ravel()[::every], factors.ravel()[::every], ".", ms=2, label="in use")
    right.axhline(tuned, color="C1", linestyle="--", label="tuned constant")
    right.set(xlabel="spread after the analysis", ylabel="inflation")
    right.legend()
    return figure


def truth_and_estimate(
    truth: np.ndarray, mean: np.ndarray, spread: np.ndarray, shown: int
) -> Figure:
    """Space-time diagrams of one experiment, (T, X), and the series of the variable `shown`."""
    figure = _figure(10, 5.5)
    panels = figure.subplot_mosaic([["Truth", "Estimate", "Error"], ["series"] * 3])
    low, high = np.nanmin(truth), np.nanmax(truth)
    half = (high - low) / 2
    for name, values, colours, limits in (
        ("Truth", truth, "viridis", (low, high)),
        ("Estimate", mean, "viridis", (low, high)),
        ("Error", mean - truth, "RdBu_r", (-half, half)),
    ):
        image = _diagram(panels[name], values, colours, clim=limits)
        panels[name].set(title=name, xlabel="cycle")
        figure.colorbar(image)
    panels["Truth"].set(ylabel="variable")
    series, middle, band = panels["series"], mean[:, shown], 2 * spread[:, shown]
    series.plot(truth[:, shown], "k", linewidth=1, label="truth")
    series.plot(middle, label="estimate")
    series.fill_between(
        range(len(mean)), middle - band, middle + band, alpha=0.3, label="± 2 spread"
    )
    series.set(xlabel="cycle", ylabel=f"variable {shown}")
    series.legend(ncols=3, loc="upper right")
    return figure


def error_comparison(errors: Curves) -> Figure:
    """Each method's errors, (B, T, X): those of the first experiment, and all experiments' RMSE."""
    figure = _figure(10, 3)
    *panels, scores = figure.subplots(1, len(errors) + 1)
    top = max(np.nanpercentile(np.abs(np.nan_to_num(x[0])), 99.5) for x in errors.values())
    for index, (axes, (name, error)) in enumerate(zip(panels, errors.items(), strict=True)):
        image = _diagram(axes, np.abs(error[0, :300]), "magma_r", clim=(0, top))
        axes.set(title=f"Error of the {name}", xlabel="cycle", ylabel="" if index else "variable")
        rmse = np.sqrt((error**2).mean(-1)).mean(-1)
        scores.hist(rmse[np.isfinite(rmse)], bins=12, alpha=0.8, label=name)
    figure.colorbar(image, ax=panels)
    scores.set(title="Unseen trajectories", xlabel="RMSE", ylabel="count")
    scores.margins(y=0.35)
    scores.legend(loc="upper center", ncols=2, frameon=False, columnspacing=1, handlelength=1)
    return figure


def effective_sizes(sizes: np.ndarray, particles: int) -> Figure:
    """Effective sizes, (B, T): those of the first experiment over time, and all of them."""
    figure = _figure(9, 3.5)
    left, right = figure.subplots(1, 2, width_ratios=(3, 1), sharey=True)
    left.plot(sizes[0], linewidth=1)
    left.set(xlabel="cycle", ylabel="effective size", ylim=(0, 1.02 * particles))
    left.set(title=f"Effective size of {particles} particles")
    right.hist(sizes[np.isfinite(sizes)], bins=16, range=(0, particles), orientation="horizontal")
    right.set(xlabel="count", title=f"In {len(sizes)} experiments")
    return figure


def rank_bars(counts: np.ndarray) -> Figure:
    return _ranks(counts, np.arange(len(counts)), 1, "members below the truth")


def weighted_rank_bars(counts: np.ndarray) -> Figure:
    """How often the particles' weight below the truth fell in each equal part of [0, 1]."""
    step = 1 / len(counts)
    return _ranks(counts, step * (np.arange(len(counts)) + 0.5), step, "weight below the truth")


def _ranks(counts: np.ndarray, places: np.ndarray, step: float, label: str) -> Figure:
    figure = _figure(5.5, 3.5)
    axes = figure.subplots()
    axes.bar(places, counts / max(counts.sum(), 1), 0.8 * step)
    axes.axhline(1 / len(counts), color="C1", linestyle="--", label="calibrated")
    axes.set(xlabel=label, ylabel="frequency", title="Rank histogram")
    axes.margins(y=0.2)
    axes.legend()
    return figure


def maps(field: Field, rows: list[Curves], observed: np.ndarray) -> Figure:
    """Maps of values (X,), with one colour scale for each row and dots on the observed cells."""
    figure = _figure(4.2 * len(rows[0]) + 1, 2.2 * len(rows) + 0.4)
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False, sharex=True, sharey=True)
    for panels, row in zip(grid, rows, strict=True):
        values = np.concatenate(list(row.values()))
        top = np.nanmax(np.abs(values), initial=0)
        colours, limits = ("RdBu_r", (-top, top)) if (values < 0).any() else ("magma_r", (0, top))
        for axes, (name, cells) in zip(panels, row.items(), strict=True):
            mesh = axes.pcolormesh(
                field.longitudes, field.latitudes, field.to_grid(cells), cmap=colours, clim=limits
            )
            axes.plot(field.places[observed, 1], field.places[observed, 0], "k.", ms=2)
            axes.set(title=name, facecolor="0.75")
        figure.colorbar(mesh, ax=panels, label=f"{field.name} {field.units}".strip())
        panels[0].set(ylabel="latitude")
    for axes in grid[-1]:
        axes.set(xlabel="longitude")
    return figure


def plane_maps(
    places: np.ndarray, observed: np.ndarray, truth: np.ndarray, means: Curves, spreads: Curves
) -> Figure:
    """A truth (X,) on a grid of `places` (X, 2), and each method's estimate, error and spread.

    A column has one colour scale, which the spread shares with the size of the error.
    """
    figure = _figure(11.5, 2.5 * len(means) + 0.9)
    grid = figure.subplots(len(means), 4, squeeze=False, sharex=True, sharey=True)
    (xs, columns), (ys, rows) = (np.unique(x, return_inverse=True) for x in places.T)

    def draw(axes: Axes, values: np.ndarray, title: str, colours: str, *limits: float) -> QuadMesh:
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[rows, columns] = values
        axes.set(title=title, aspect="equal", facecolor="0.75")
        return axes.pcolormesh(xs, ys, cells, cmap=colours, clim=limits)

    low, high = truth.min(), truth.max()
    top = max(-low, high)
    scale = ("RdBu_r", -top, top) if low < 0 < high else ("viridis", low, high)
    sizes = np.nan_to_num([*(mean - truth for mean in means.values()), *spreads.values()])
    miss = np.percentile(np.abs(sizes), 99.8)
    for panels, (name, mean) in zip(grid, means.items(), strict=True):
        error, spread = mean - truth, spreads[name]
        rms_error, rms_spread = (np.sqrt(np.mean(x**2)) for x in (error, spread))
        meshes = (
            draw(panels[0], truth, "Truth and observed places", *scale),
            draw(panels[1], mean, f"Estimate of the {name}", *scale),
            draw(panels[2], error, f"Its error, RMS {rms_error:.3g}", "RdBu_r", -miss, miss),
            draw(panels[3], spread, f"Its spread, RMS {rms_spread:.3g}", "magma_r", 0, miss),
        )
        panels[0].plot(*observed.T, "k.", ms=2, scalex=False, scaley=False)
    for mesh, column in zip(meshes, grid.T, strict=True):
        figure.colorbar(mesh, ax=column, location="bottom", shrink=0.9, pad=0.02)
    return figure
