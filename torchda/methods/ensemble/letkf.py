"""The local ensemble transform Kalman filter."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torchda.analysis.adaptive import AdaptiveTaper, TiledAdaptiveTaper, check_slot
from torchda.analysis.ensemble import Centered, apply_gains, center
from torchda.analysis.hybrid import Blend, Hybrid, prepare_blend
from torchda.analysis.letkf import exact_gains, local_gains
from torchda.analysis.localization import (
    Localization,
    by_correlation,
    taper_weights,
)
from torchda.analysis.support import allow_all_pairs, reach_of
from torchda.analysis.tiles import Tiles, calls_for_tiles
from torchda.core.cycle import Cycle
from torchda.core.noise import Independent
from torchda.core.problem import Problem
from torchda.core.values import Value
from torchda.linalg.basic import stack_rows
from torchda.methods.ensemble.base import Constants
from torchda.methods.ensemble.filter import EnsembleFilter


class LETKF(EnsembleFilter):
    """An ETKF for each variable, with R⁻¹ multiplied by a taper (Hunt et al., 2007).

    Args:
        members, inflation, rotate, forecast_inflation, correction: As for `ETKF`.
        localization: A taper such as `GaspariCohn(half_width)`. With None, every variable sees
            every observation.
        adaptive_taper: A module that scales the taper in each cycle, as `learned.TaperNetwork`.
        hybrid: Static covariances to blend with the ensemble's.
        exact: Always factor each local problem. Otherwise that is done only for correlated
            noise and for very precise observations, and a Chebyshev recurrence does the rest.
        tolerance: The recurrence's error, relative to the forecast's spread. By default 2e-5
            in float32 and 4e-11 in float64.
    """

    def __init__(
        self,
        members: int,
        inflation: Value = 1.0,
        rotate: bool = False,
        localization: Localization | None = None,
        *,
        forecast_inflation: Value = 1.0,
        hybrid: Hybrid | None = None,
        exact: bool = False,
        tolerance: float | None = None,
        adaptive_taper: Callable[..., Tensor] | None = None,
        correction: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(members, inflation, rotate, localization, forecast_inflation, correction)
        check_slot("adaptive_taper", adaptive_taper, "learned.TaperNetwork()")
        self.adaptive_taper = adaptive_taper
        if not isinstance(hybrid, Hybrid | None):
            raise ValueError(
                f"hybrid must be a Hybrid(Climatology(samples)); got {type(hybrid).__name__}."
            )
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1; got {tolerance!r}.")
        self.hybrid, self.exact, self.tolerance = hybrid, exact, tolerance

    def prepare(self, problem: Problem) -> Constants:
        constants = super().prepare(problem)
        if self.hybrid is not None:
            constants.own = prepare_blend(self.hybrid, problem)
        if (support := self._tiled(problem)) is not None:
            assert self.localization is not None
            constants.tiles = Tiles(self.localization, support, problem)
            if self.adaptive_taper is not None:
                constants.adapt_tiles = TiledAdaptiveTaper(self.adaptive_taper)
            return constants
        if constants.taper is None:
            constants.taper = problem.like.new_ones(problem.obs_dim, 1)
        if self.adaptive_taper is not None:
            constants.adapt_taper = AdaptiveTaper(self.adaptive_taper, constants.taper, problem)
        return constants

    def fixed_taper(self, problem: Problem) -> Tensor | None:
        if self._tiled(problem) is not None:
            return None
        if self.localization is None:
            cause = "Give the LETKF a localization, or use the ETKF."
            allow_all_pairs(problem.obs_dim, problem.state_dim, cause)
        elif not (self._adapts_by_tiles() or by_correlation(self.localization)):
            cause = "An adaptive_taper works by tiles only if it has a method `pairwise`."
            return taper_weights(self.localization, problem, cause=cause)
        return super().fixed_taper(problem)

    def _tiled(self, problem: Problem) -> float | None:
        return (
            None if self.localization is None or not calls_for_tiles(problem) else self._support()
        )

    def _support(self) -> float | None:
        """The taper's, unless a slot needs all the weights at once."""
        return reach_of(self.localization) if self._adapts_by_tiles() else None

    def _adapts_by_tiles(self) -> bool:
        return self.adaptive_taper is None or TiledAdaptiveTaper.suits(self.adaptive_taper)

    def analyse(
        self,
        forecast: Centered,
        predicted: Centered,
        innovation: Tensor,
        cycle: Cycle,
        constants: Constants,
    ) -> Centered:
        noise, blend, tiles = self.invertible_noise(cycle), constants.own, constants.tiles
        # Correlated noise is whitened for each variable, with its own block of the covariance.
        whiten, cov = (noise.whiten, None) if isinstance(noise, Independent) else (_same, noise.cov)
        blocks = None if blend is None else [self.members, *blend.sizes]
        solve: Any = partial(local_gains, tolerance=self.tolerance, blocks=blocks)
        if self.exact or cov is not None:
            solve = partial(exact_gains, blocks=blocks)
        anomalies, innovation = whiten(predicted.anomalies), whiten(innovation)
        if tiles is not None and blend is None:
            return tiles.update(forecast, anomalies, innovation, solve, cov=cov)
        z, hz = _roots(forecast, predicted, blend, cycle)
        if tiles is not None:
            return tiles.update(forecast, anomalies, innovation, solve, (z, whiten(hz)), cov)
        gains = solve(whiten(hz), z, constants.taper, *([] if cov is None else [cov]))
        return apply_gains(forecast, anomalies, innovation, *gains)

    def predicted_root(
        self, forecast: Centered, predicted: Centered, cycle: Cycle, constants: Constants
    ) -> Tensor:
        if constants.own is None:
            return predicted.root
        return _roots(forecast, predicted, constants.own, cycle)[1]


def _same(rows: Tensor) -> Tensor:
    return rows


def _roots(
    forecast: Centered, predicted: Centered, blend: Blend | None, cycle: Cycle
) -> tuple[Tensor, Tensor]:
    """A root of the forecast covariance, and its image among the observations."""
    if blend is None:
        return forecast.root, predicted.root
    parts = [(forecast, predicted, blend.ensemble_scale)]
    for static, scale in blend.static:
        # Static anomalies are observed as members are: placed around the forecast's mean.
        parts.append((static, center(cycle.observe(forecast.mean + static.anomalies)), scale))
    return (
        stack_rows(*(scale * state.root for state, _, scale in parts)),
        stack_rows(*(scale * image.root for _, image, scale in parts)),
    )
