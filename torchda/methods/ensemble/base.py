"""The cycle that the ensemble Kalman filters share."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, center, rotate, whitened_log_likelihood
from torchda.analysis.inflation import Inflater, is_constant
from torchda.analysis.kalman import factor_innovation
from torchda.analysis.localization import Localization, check_localization, taper_weights
from torchda.core.cycle import Cycle
from torchda.core.method import Estimate, Method
from torchda.core.noise import Noise
from torchda.core.problem import Problem
from torchda.core.state import EnsembleBelief
from torchda.core.values import Value, require_count, require_positive, store


@dataclass
class Constants:
    """What stays the same through a run."""

    inflate_forecast: Inflater
    inflate_analysis: Inflater
    taper: Float[Tensor, "*batch Y X"] | None
    reached: Bool[Tensor, "*batch X"] | None  # by a complete row; None if everything is
    own: Any = None  # the particular filter's


class EnsembleFilter(Method):
    """Forecast, inflate, analyse, inflate, rotate."""

    belief_type = EnsembleBelief
    recordable = ("log_likelihood", "ensemble", "cov")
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
            store(self, name, value)
            if is_constant(value):
                require_positive(name, getattr(self, name))
        if not isinstance(rotate, bool):
            raise ValueError(f"rotate must be True or False; got {rotate!r}.")
        check_localization(localization)
        self.rotate, self.localization = rotate, localization

    @abstractmethod
    def analyse(
        self,
        forecast: Centered,
        predicted: Centered,
        innovation: Tensor,
        cycle: Cycle,
        constants: Constants,
    ) -> Centered:
        """The ensemble after the observation. The innovation is (*batch, 1, Y)."""

    def predicted_root(
        self, forecast: Centered, predicted: Centered, cycle: Cycle, constants: Constants
    ) -> Float[Tensor, "*batch K Y"]:
        """A root of P_yy, the covariance of the predictions, before any localization."""
        return predicted.root

    def prepare(self, problem: Problem) -> Constants:
        taper = reached = None
        if self.localization is not None:
            taper = taper_weights(self.localization, problem)
            within_reach = (taper > 0).any(-2)
            reached = None if within_reach.all() else within_reach
        return Constants(
            Inflater("forecast_inflation", self.forecast_inflation, problem),
            Inflater("inflation", self.inflation, problem),
            taper,
            reached,
        )

    def start(self, problem: Problem, generator: torch.Generator) -> EnsembleBelief:
        return EnsembleBelief(problem.initial_members(self.members, generator))

    def check(self, belief: EnsembleBelief, problem: Problem) -> None:
        if belief.ensemble.shape[-2:] != (self.members, problem.state_dim):
            raise ValueError(
                f"The state's ensemble has shape {tuple(belief.ensemble.shape)}; expected "
                f"(*batch, {self.members}, {problem.state_dim}) for this method's members."
            )

    def step(
        self, belief: EnsembleBelief, cycle: Cycle, constants: Constants, record: Collection[str]
    ) -> tuple[EnsembleBelief, Estimate]:
        score = "log_likelihood" in record
        members = _forecast(belief.ensemble.expand(*cycle.problem.batch, -1, -1), cycle)
        if cycle.blank:
            ensemble, log_likelihood = center(members), members.new_zeros(()) if score else None
        else:
            ensemble, log_likelihood = self._update(members, cycle, constants, score)
            members = ensemble.members
        estimate = Estimate(
            ensemble.mean.squeeze(-2),
            ensemble.var,
            log_likelihood,
            members if "ensemble" in record else None,
            ensemble.root.mT @ ensemble.root if "cov" in record else None,
        )
        return EnsembleBelief(members), estimate

    def _update(
        self, members: Tensor, cycle: Cycle, constants: Constants, score: bool
    ) -> tuple[Centered, Tensor | None]:
        forecast, predicted = center(members), center(cycle.observe(members))
        reached, innovation = _reached(cycle.present, constants), cycle.y - predicted.mean
        if not constants.inflate_forecast.neutral:
            forecast = constants.inflate_forecast(forecast, forecast, innovation, reached, cycle)
            predicted = center(cycle.observe(forecast.members))
            innovation = cycle.y - predicted.mean
        analysis = self.analyse(forecast, predicted, innovation, cycle, constants)
        mean, anomalies = constants.inflate_analysis(analysis, forecast, innovation, reached, cycle)
        if self.rotate:
            rotated = rotate(anomalies, cycle.generator)
            if cycle.present is not None:  # an experiment's empty row is a pure forecast
                rotated = rotated.where(cycle.present.any(-1)[..., None, None], anomalies)
            anomalies = rotated
        if not score:
            return Centered(mean, anomalies), None
        root = self.predicted_root(forecast, predicted, cycle, constants)
        return Centered(mean, anomalies), _log_likelihood(root, innovation, cycle)

    def invertible_noise(self, cycle: Cycle) -> Noise:
        if cycle.obs_noise.singular:
            raise ValueError(
                f"{type(self).__name__} needs the inverse of the observation noise's covariance, "
                "which is singular. Give every observation a positive variance, or use "
                "KalmanFilter or EnKF for exact observations."
            )
        return cycle.obs_noise


def _forecast(members: Float[Tensor, "*batch N X"], cycle: Cycle) -> Float[Tensor, "*batch N X"]:
    if cycle.first:
        return members
    members = cycle.advance(members)
    if (noise := cycle.process_noise) is None:
        return members
    # Centred draws have the same sample covariance, and put no sampling error into the mean.
    draws = center(noise.perturbations(members.shape[:-1], cycle.generator)).anomalies
    return members + noise.mean.unsqueeze(-2) + draws


def _reached(present: Tensor | None, constants: Constants) -> Bool[Tensor, "*batch X"] | None:
    """The variables that some observation of this row reaches; None if all are."""
    if present is None:
        return constants.reached
    if constants.taper is None:
        return present.any(-1, keepdim=True)
    weights = present.unsqueeze(-2).to(constants.taper.dtype) @ constants.taper.detach()
    return weights.squeeze(-2) > 0


def _log_likelihood(
    root: Float[Tensor, "*batch K Y"], innovation: Float[Tensor, "*batch 1 Y"], cycle: Cycle
) -> Float[Tensor, "*batch"]:
    """log N(innovation; 0, rootᵀ root + R)."""
    noise = cycle.obs_noise
    if noise.singular:
        return factor_innovation(root, innovation, noise, cycle.count)[2]
    white = noise.whiten(root), noise.whiten(innovation)
    return whitened_log_likelihood(*white, cycle.count) - noise.log_det() / 2
