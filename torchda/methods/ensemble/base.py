"""What the ensemble Kalman filters and smoothers share."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.analysis.adaptive import AdaptiveTaper, Corrector, TiledAdaptiveTaper
from torchda.analysis.ensemble import Centered, Prediction, center, rotate, whitened_log_likelihood
from torchda.analysis.inflation import Estimator, Inflater, is_constant
from torchda.analysis.kalman import factor_innovation
from torchda.analysis.localization import (
    CorrelationTaper,
    Localization,
    check_localization,
    taper_weights,
)
from torchda.analysis.schemes import Adaptive, Scheme
from torchda.analysis.tiles import Tiles
from torchda.core.cycle import Cycle
from torchda.core.innovations import Expectation
from torchda.core.method import Estimate, Method
from torchda.core.noise import Noise
from torchda.core.problem import Problem
from torchda.core.state import EnsembleBelief
from torchda.core.values import Value, require_count, require_flag, require_positive, store


@dataclass
class Constants:
    """What stays the same through a run."""

    inflate_forecast: Inflater
    inflate_analysis: Inflater
    taper: Float[Tensor, "*batch Y X"] | None
    reached: Bool[Tensor, "*batch X"] | None  # by a complete row; None if everything is
    own: Any = None  # the particular filter's
    between: Float[Tensor, "*batch Y Y"] | None = None  # the taper among the observations
    correlate: CorrelationTaper | None = None
    adapt_taper: AdaptiveTaper | None = None
    correct: Corrector | None = None
    estimator: Estimator | None = None
    tiles: Tiles | None = None  # in place of `taper`, on a large state
    adapt_tiles: TiledAdaptiveTaper | None = None
    moving: bool = False  # the observations' places depend on the row, and these are the first's
    latest: dict[int, Any] = field(default_factory=dict)  # a later row's problem and constants

    @property
    def traceable(self) -> bool:
        """Whether a cycle is the same few tensor operations in every row."""
        return self.tiles is None and not self.moving

    @property
    def acts_where_reached(self) -> bool:
        neutral = self.inflate_forecast.neutral and self.inflate_analysis.neutral
        return not neutral or self.correct is not None

    @property
    def tapers(self) -> tuple[Tensor, Tensor] | None:
        return None if self.taper is None or self.between is None else (self.taper, self.between)


class EnsembleMethod(Method):
    """The members, and the slots for inflation and localization."""

    belief_type: ClassVar[Any] = EnsembleBelief
    recordable: ClassVar[tuple[str, ...]] = ("log_likelihood", "ensemble", "cov")
    adapts: ClassVar[bool] = False  # it can carry an adaptive inflation's estimate
    inflation: Value
    forecast_inflation: Value

    def __init__(
        self,
        members: int,
        inflation: Value,
        rotate: bool,
        localization: Localization | None,
        forecast_inflation: Value,
    ) -> None:
        super().__init__()
        self.members = require_count("members", members, 2, ", as one member has no spread")
        for name, value in {
            "inflation": inflation,
            "forecast_inflation": forecast_inflation,
        }.items():
            if isinstance(value, type):
                raise ValueError(f"{name} is the class {value.__name__}. Give {value.__name__}(…).")
            store(self, name, value)
            if is_constant(value):
                require_positive(name, getattr(self, name))
            if isinstance(value, Adaptive) and not self.adapts:
                raise ValueError(
                    f"{type(self).__name__} cannot adapt its inflation. Use a filter such as ETKF "
                    "or LETKF, and give this method the mean of that run's result.inflation."
                )
        if isinstance(forecast_inflation, Scheme) and forecast_inflation.after_analysis:
            raise ValueError(
                f"{type(forecast_inflation).__name__} acts after the analysis: use inflation=."
            )
        check_localization(localization)
        self.rotate, self.localization = require_flag("rotate", rotate), localization

    def prepare(self, problem: Problem) -> Constants:
        taper, reached = self.fixed_taper(problem), None
        if taper is not None:
            within_reach = (taper > 0).any(-2)
            reached = None if within_reach.all() else within_reach
        return Constants(
            Inflater("forecast_inflation", self.forecast_inflation, problem),
            Inflater("inflation", self.inflation, problem),
            taper,
            reached,
            moving=problem.moves,
        )

    def fixed_taper(self, problem: Problem) -> Float[Tensor, "*batch Y X"] | None:
        return None if self.localization is None else taper_weights(self.localization, problem)

    def start(self, problem: Problem, generator: torch.Generator) -> Any:
        return EnsembleBelief(problem.initial_members(self.members, generator))

    def check(self, belief: Any, problem: Problem) -> None:
        if belief.ensemble.shape[-2:] != (self.members, problem.state_dim):
            raise ValueError(
                f"The state's ensemble has shape {tuple(belief.ensemble.shape)}; expected "
                f"(*batch, {self.members}, {problem.state_dim}) for this method's members."
            )

    def predict(
        self, members: Tensor, cycle: Cycle, constants: Constants, inflate: bool = True
    ) -> Prediction:
        """Inflate the forecast, and observe it."""
        cycle.pool_obs_noise(members)
        forecast, predicted = center(members), center(cycle.observe(members))
        reached = in_reach(cycle.present, constants.taper, constants.reached)
        if constants.tiles is not None and constants.acts_where_reached:
            reached = constants.tiles.reached(cycle.present)
        innovation = cycle.y - predicted.mean
        if inflate and not constants.inflate_forecast.neutral:
            forecast = constants.inflate_forecast(forecast, forecast, innovation, reached, cycle)
            predicted = center(cycle.observe(forecast.members))
            innovation = cycle.y - predicted.mean
        return Prediction(forecast, predicted, innovation, reached)

    def predicted_root(
        self, forecast: Centered, predicted: Centered, cycle: Cycle, constants: Constants
    ) -> Float[Tensor, "*batch K Y"]:
        """A root of P_yy, the covariance of the predictions, before any localization."""
        return predicted.root

    def foresee(
        self, members: Tensor, cycle: Cycle, constants: Constants, made: Prediction | None = None
    ) -> Expectation:
        """The law of the innovation, from a prediction that may be `made` already.

        An inflation that looks at the innovation is left out: it would score its own hindsight.
        """
        peeks = constants.inflate_forecast.wants_innovation
        if made is None or peeks:
            made = self.predict(members, cycle, constants, inflate=not peeks)
        root = self.predicted_root(made.forecast, made.predicted, cycle, constants)
        return Expectation(made.innovation, root, cycle.obs_noise)

    def expect(self, belief: Any, cycle: Cycle, constants: Constants) -> Expectation:
        return self.foresee(belief.ensemble.expand(*cycle.problem.batch, -1, -1), cycle, constants)

    def mix(self, analysis: Centered, cycle: Cycle) -> Centered:
        """Rotate the members, if that is asked for."""
        if not self.rotate:
            return analysis
        rotated = rotate(analysis.anomalies, cycle.generator)
        if cycle.present is not None:  # an experiment's empty row is a pure forecast
            rotated = rotated.where(cycle.present.any(-1)[..., None, None], analysis.anomalies)
        return Centered(analysis.mean, rotated)

    def invertible_noise(self, cycle: Cycle) -> Noise:
        if cycle.obs_noise.singular:
            raise ValueError(
                f"{type(self).__name__} needs the inverse of the observation noise's covariance, "
                "which is singular. Give every observation a positive variance, or use "
                "KalmanFilter or EnKF for exact observations."
            )
        return cycle.obs_noise


def propagate(members: Float[Tensor, "*batch N X"], cycle: Cycle) -> tuple[Tensor, Tensor | None]:
    """The members at the cycle's row, and the additive process noise that is in them."""
    tidy = cycle.problem.domain.tidy
    if cycle.problem.transition.obstacle:
        with cycle.guarded():
            return tidy(cycle.living(cycle.transition(members).draw(cycle.generator).values)), None
    members = cycle.once(partial(cycle.advance, members))
    if (noise := cycle.process_noise) is None:
        return tidy(members), None
    # Centred draws have the same sample covariance, and put no sampling error into the mean.
    draws = center(noise.perturbations(members.shape[:-1], cycle.generator)).anomalies
    mean = noise.mean.unsqueeze(-2)
    return tidy(members + mean + draws), mean + draws


def summarise(
    ensemble: Centered, members: Tensor, record: Collection[str], likelihood: Tensor | None = None
) -> Estimate:
    return Estimate(
        ensemble.mean.squeeze(-2),
        ensemble.var,
        likelihood,
        members if "ensemble" in record else None,
        ensemble.root.mT @ ensemble.root if "cov" in record else None,
    )


def in_reach(
    present: Bool[Tensor, "*batch Y"] | None,
    taper: Float[Tensor, "*batch Y X"] | None,
    if_complete: Bool[Tensor, "*batch X"] | None,
) -> Bool[Tensor, "*batch X"] | None:
    """The variables that some observation of this row reaches; None if all are."""
    if present is None:
        return if_complete
    if taper is None:
        return present.any(-1, keepdim=True)
    return (present.unsqueeze(-2).to(taper.dtype) @ taper.detach()).squeeze(-2) > 0


def log_likelihood(expected: Expectation, cycle: Cycle) -> Float[Tensor, "*batch"]:
    """log N(innovation; 0, rootᵀ root + R)."""
    innovation, root, noise = expected
    if noise.singular:
        return factor_innovation(root, innovation, noise, cycle.count)[2]
    white = noise.whiten(root), noise.whiten(innovation)
    return whitened_log_likelihood(*white, cycle.count) - noise.log_det() / 2
