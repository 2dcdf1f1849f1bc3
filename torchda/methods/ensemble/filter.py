"""The cycle of an ensemble Kalman filter."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.adaptive import Corrector, check_slot, memory_size
from torchda.analysis.ensemble import Centered, Prediction, center
from torchda.analysis.inflation import Estimator
from torchda.analysis.localization import CorrelationTaper, Localization, by_correlation
from torchda.analysis.schemes import Adaptive
from torchda.core.cycle import Cycle
from torchda.core.innovations import Expectation
from torchda.core.method import Estimate
from torchda.core.problem import Problem
from torchda.core.state import EnsembleBelief, RecurrentBelief
from torchda.core.values import Value
from torchda.methods.ensemble.base import (
    Constants,
    EnsembleMethod,
    in_reach,
    log_likelihood,
    propagate,
    summarise,
)

SLOTS = {"forecast_inflation": "inflate_forecast", "inflation": "inflate_analysis"}


class EnsembleFilter(EnsembleMethod):
    """Forecast, inflate, analyse, correct, inflate, rotate."""

    # Members alone continue with an empty memory.
    belief_type: ClassVar[Any] = (EnsembleBelief, RecurrentBelief)
    adapts = True
    tapers_observations: ClassVar[bool] = False  # its analysis needs `Constants.between`

    def __init__(
        self,
        members: int,
        inflation: Value,
        rotate: bool,
        localization: Localization | None,
        forecast_inflation: Value,
        correction: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(members, inflation, rotate, localization, forecast_inflation)
        check_slot("correction", correction, "learned.CorrectionNetwork()")
        self.correction = correction
        if len(self._adaptive()) > 1:
            raise ValueError("Only one of inflation and forecast_inflation can be adaptive.")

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

    def prepare(self, problem: Problem) -> Constants:
        if problem.moves:
            problem.follow()
        constants = super().prepare(problem)
        if self.localization is not None and by_correlation(self.localization):
            constants.correlate = CorrelationTaper(self.localization, problem, self.members)
        if self.correction is not None:
            constants.correct = Corrector(self.correction)
        for slot in self._adaptive():
            constants.estimator = Estimator(SLOTS[slot], getattr(self, slot), problem)
        return constants

    def fixed_taper(self, problem: Problem) -> Tensor | None:
        fixed = self.localization is not None and not by_correlation(self.localization)
        return super().fixed_taper(problem) if fixed else None

    def obstacle_to_compiling(self, constants: Constants) -> str | None:
        if constants.traceable:
            return None
        return "Tiles and moving observations are chosen anew on the host."

    def check(self, belief: Any, problem: Problem) -> None:
        super().check(belief, problem)
        size = self._memory_size()
        if isinstance(belief, RecurrentBelief) and belief.memory.shape[-1] != size:
            raise ValueError(
                f"The state holds a memory of {belief.memory.shape[-1]} numbers for each variable, "
                f"from a correction or an adaptive inflation, but this method keeps {size}. Use "
                "the method that made it, or start anew from prior=Ensemble(state.belief.ensemble)."
            )

    def expect(self, belief: Any, cycle: Cycle, constants: Constants) -> Expectation:
        memory, constants = self._recall(belief, cycle), self._of_row(cycle, constants)
        return super().expect(belief, cycle, _at_estimate(constants, memory))

    def step(
        self, belief: Any, cycle: Cycle, constants: Constants, record: Collection[str]
    ) -> tuple[EnsembleBelief | RecurrentBelief, Estimate]:
        members = belief.ensemble.expand(*cycle.problem.batch, -1, -1)
        memory = self._recall(belief, cycle)
        if not cycle.first:
            members = propagate(members, cycle)[0]
        score = "log_likelihood" in record
        if cycle.blank:
            ensemble, likelihood = center(members), members.new_zeros(()) if score else None
        else:
            constants = _at_estimate(self._of_row(cycle, constants), memory)
            ensemble, memory, likelihood = self._update(members, memory, cycle, constants, score)
            members = ensemble.members
        estimate = summarise(ensemble, members, record, likelihood)
        if memory is None:
            return EnsembleBelief(members), estimate
        if constants.estimator is not None:
            notes = {"inflation": constants.estimator.factor(memory[..., -1])}
            estimate = estimate._replace(notes=notes)
        return RecurrentBelief(members, memory), estimate

    def _update(
        self, members: Tensor, memory: Any, cycle: Cycle, constants: Constants, score: bool
    ) -> tuple[Centered, Tensor | None, Tensor | None]:
        prediction = self.predict(members, cycle, constants)
        prediction, constants = self._localize(prediction, cycle, constants)
        forecast, predicted, innovation, reached = prediction
        analysis = self.analyse(forecast, predicted, innovation, cycle, constants)
        kept = []
        if (correct := constants.correct) is not None:
            own = memory[..., : correct.size] if correct.size else None
            analysis, own = correct(analysis, own, prediction, cycle)
            kept += [] if own is None else [own]
        if (estimator := constants.estimator) is not None:
            taper = constants.taper if constants.tiles is None else constants.tiles
            kept += [estimator.learn(memory[..., -1], prediction, taper, cycle)[..., None]]
        analysis = constants.inflate_analysis(analysis, forecast, innovation, reached, cycle)
        analysis, likelihood = self.mix(analysis, cycle), None
        if score:
            likelihood = log_likelihood(self.foresee(members, cycle, constants, prediction), cycle)
        return analysis, torch.cat(kept, -1) if kept else None, likelihood

    def _of_row(self, cycle: Cycle, constants: Constants) -> Constants:
        """Where the observations move, give the cycle this row's places, and prepare for those."""
        if not constants.moving or cycle.blank:
            return constants
        if cycle.row:
            if cycle.row not in constants.latest:
                constants.latest.clear()
                problem = cycle.problem.at(cycle.context)
                constants.latest[cycle.row] = problem, self.prepare(problem)
            cycle.problem, constants = constants.latest[cycle.row]
        if (geometry := cycle.problem.geometry) is not None:
            geometry._require_placed(cycle.present, cycle.context["t"])
        return constants

    def _localize(
        self, prediction: Prediction, cycle: Cycle, constants: Constants
    ) -> tuple[Prediction, Constants]:
        """The tapers of this cycle, where they depend on the members."""
        if constants.adapt_taper is not None:
            constants = replace(constants, taper=constants.adapt_taper(prediction, cycle))
        if constants.adapt_tiles is not None and constants.tiles is not None:
            tiles = constants.adapt_tiles(constants.tiles, prediction, cycle)
            constants = replace(constants, tiles=tiles)
        if (correlate := constants.correlate) is None:
            return prediction, constants
        s = prediction.predicted.anomalies
        taper = correlate(s, prediction.forecast.anomalies, cycle.count)
        taper = taper if constants.taper is None else taper * constants.taper
        between = correlate(s, s, cycle.count) if self.tapers_observations else None
        reached = in_reach(cycle.present, taper, (taper > 0).any(-2))
        return prediction._replace(reached=reached), replace(
            constants, taper=taper, between=between
        )

    def _adaptive(self) -> list[str]:
        return [slot for slot in SLOTS if isinstance(getattr(self, slot), Adaptive)]

    def _memory_size(self) -> int:
        return memory_size(self.correction) + len(self._adaptive())

    def _recall(self, belief: Any, cycle: Cycle) -> Float[Tensor, "*batch X M"] | None:
        batch, like = cycle.problem.batch, belief.ensemble
        if isinstance(belief, RecurrentBelief):
            return belief.memory.expand(*batch, -1, -1)
        size = self._memory_size()
        return like.new_zeros(*batch, like.shape[-1], size) if size else None


def _at_estimate(constants: Constants, memory: Tensor | None) -> Constants:
    if (estimator := constants.estimator) is None or memory is None:
        return constants
    inflater = getattr(constants, estimator.slot).at(estimator.factor(memory[..., -1]))
    return replace(constants, **{estimator.slot: inflater})
