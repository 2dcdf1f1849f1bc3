"""What training asks of a source of experiments."""

import copy
import dataclasses
import hashlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchda.core.assimilate import assimilate
from torchda.core.divergence import CollapseWarning, DivergenceWarning
from torchda.core.method import Method
from torchda.core.random import derive_seed
from torchda.core.result import Result
from torchda.core.state import State
from torchda.core.system import StateSpaceModel
from torchda.training.contenders import Contender
from torchda.training.scoring import SCORES, Scored, Scorer
from torchda.training.windows import Window

M = TypeVar("M", bound=nn.Module)


class Experiments(ABC):
    """A system, with truths and observations for training, validation and testing.

    An epoch's windows depend only on the seed and the epoch's number, and the first of them
    continues nothing. So a run that resumes after an epoch needs no state from here.

    Attributes:
        location, scale: The mean and the standard deviation of the training truth.
        obs_scale: The standard deviation of the observations.
        climate: The estimate that is scored for an experiment once it has diverged.
        smoothed: Judge a smoother by its smoothed estimates, not by its filtering ones.
        shows_truth: Whether a filter may be put near the truth, to start or to start again.
        has_truth: Whether the windows hold true states. If not, forecasts are scored.
        recorded: What every run must record for its scores.
        digest: Of the values that were read from a file.
        checkpoint_every: As for `assimilate`.
        compile: As for `assimilate`, in the training steps.
        autocast: The dtype of the networks in the training steps, if it is not the system's.
    """

    test_title = "{experiments} unseen experiments of {cycles} cycles"
    smoothed = False
    has_truth = shows_truth = True
    recorded: tuple[str, ...] = ()
    digest: str | None = None
    checkpoint_every: int | None = None
    compile = False
    autocast: torch.dtype | None = None
    seed: int
    batch_size: int
    system: StateSpaceModel
    validation: Window
    test: Window
    windows: int
    location: float
    scale: float
    obs_scale: float
    climate: Float[Tensor, " X"]

    @abstractmethod
    def draw(self, epoch: int) -> Iterator[Window]:
        """The training windows of an epoch."""

    @abstractmethod
    def adapt(
        self, method: Method, system: StateSpaceModel, window: Window
    ) -> tuple[Method, StateSpaceModel]:
        """The method and the system with what may be known before this window."""

    @abstractmethod
    def error(self, estimate: Tensor, truth: Tensor) -> Float[Tensor, "*batch"]:
        """Each experiment's RMSE, as this kind of experiment defines it."""

    def share(self, rank: int, ranks: int) -> "Experiments":
        """These experiments, but drawing one rank's part of each batch, from its own seed."""
        part = copy.copy(self)
        part.batch_size = max(1, self.batch_size // ranks)  # `admit` may have lowered it to 1
        part.seed = derive_seed(self.seed, "rank", rank) if rank else self.seed
        return part

    def networks(self, device: torch.device, training: bool) -> AbstractContextManager[Any]:
        """The context in which the networks of a training step run in mixed precision."""
        mixed = training and self.autocast is not None
        return torch.autocast(device.type, self.autocast) if mixed else nullcontext()

    def baseline(self, tuned: Contender) -> Contender:
        """The classical method to beat."""
        return tuned

    def notes(self) -> dict[str, Any]:
        """What a checkpoint must hold about the data, if its system is to be used on more."""
        return {}

    def facts(self) -> dict[str, Any]:
        """What other parts of the configuration may refer to."""
        geometry = self.system._places()
        return {
            "location": self.location,
            "scale": self.scale,
            "obs_scale": self.obs_scale,
            "axes": 0 if geometry is None else geometry.state.shape[1],
            "state_dim": self.test.truth.shape[-1],
            "obs_dim": self.test.y.shape[-1],
        }

    def described(self) -> dict[str, Any]:
        """What the metrics say of the data."""
        return {"scored": "estimates of the truth"}

    def admit(self, method: Method, system: StateSpaceModel) -> None:
        """Before training: fit the windows to these, or refuse them."""
        return None

    def start(self, method: Method, system: StateSpaceModel, window: Window) -> State | None:
        """The state before a window that continues no other, unless it starts from the prior."""
        return None

    def figures(self, window: Window, result: Result, baseline: Result) -> dict[str, Figure]:
        """Pictures that only this kind of experiment has."""
        return {}

    def run(
        self,
        method: Method,
        system: StateSpaceModel,
        window: Window,
        state: State | None = None,
        record: Collection[str] = (),
        progress: bool | None = False,
        training: bool = False,
    ) -> Result:
        """`record` may also name "crps" and "energy". The result is then `Scored`.

        Only a `training` step is compiled: the other runs have many shapes, and each is short.
        """
        window = window.to(system._like().device)
        method, system = self.adapt(method, system, window)
        if state is None:
            state = self.start(method, system, window)
        scores, kept = SCORES.intersection(record), {*record, *self.recorded} - SCORES
        if scores and "ensemble" in method.recordable:
            kept.add("ensemble")

        def advance(rows: slice, state: State | None) -> Result:
            part = window.rows(rows)
            result = self.advance(method, system, part, state, kept, progress, training)
            result = self.visible(result)
            return result if self.smoothed else dataclasses.replace(result, **vars(result.filtered))

        if not scores:
            return advance(slice(None), state)
        scorer = Scorer(scores, window.truth, self.scored(window.truth), self.climate)
        return scorer.run(advance, state, self.smoothed)

    def advance(
        self,
        method: Method,
        system: StateSpaceModel,
        window: Window,
        state: State | None,
        record: Collection[str] = (),
        progress: bool | None = False,
        training: bool = False,
    ) -> Result:
        device = system._like().device
        with warnings.catch_warnings(), self.networks(device, training):
            # Every caller reports the diverged experiments and the effective size.
            warnings.simplefilter("ignore", DivergenceWarning)
            warnings.simplefilter("ignore", CollapseWarning)
            return assimilate(
                method,
                system,
                window.y.to(device),
                times=window.times,
                inputs=window.inputs,
                state=state,
                record=record,
                seed=window.seed,
                progress=progress,
                checkpoint_every=self.checkpoint_every,
                compile=training and self.compile,
            )

    def visible(self, result: Result) -> Result:
        """The result for the variables that the windows hold."""
        return result

    def scored(self, truth: Float[Tensor, "B T X"]) -> Bool[Tensor, "B T X"]:
        """The values that count in a score."""
        return truth.isfinite()

    def mean_score(self, result: Result, window: Window, name: str) -> Float[Tensor, "*batch"]:
        """One of a `Scored` result's scores, over all scored values after the burn-in."""
        assert isinstance(result, Scored)
        rows = result.scores[name][..., window.burn_in :]
        counts = self.scored(window.truth[:, window.burn_in :]).sum(-1).to(rows)
        return (rows * (counts / counts.sum(-1, keepdim=True).clamp(min=1))).sum(-1)

    def score(self, result: Result, window: Window) -> Float[Tensor, "*batch"]:
        """The RMSE after the burn-in. Climatology stands in for a diverged estimate."""
        estimate = result.mean.where(~result.mean.isnan(), self.climate.to(result.mean))
        truth = window.truth[:, window.burn_in :].to(estimate)
        return self.error(estimate[..., window.burn_in :, :], truth)

    def replicates(self, result: Result, window: Window) -> Float[Tensor, " K"]:
        """Independent estimates of the RMSE, whose scatter gives its standard error."""
        return self.score(result, window).double()

    def spread(self, result: Result, window: Window) -> Float[Tensor, ""]:
        """The filter's own estimate of the RMSE, over the experiments that have one."""
        return result.var[:, window.burn_in :].mean(-1).sqrt().nanmean()

    def ratios(self, result: Result, window: Window) -> dict[str, Tensor]:
        """The RMSE over the truth's RMS, and the spread over the RMSE of those not diverged.

        Also the root of the mean square over all cycles at once. Unlike a mean of each cycle's
        root, it does not grow with the number of variables.
        """
        errors, alive = self.score(result, window), result.diverged < 0
        truth, mean = (x[:, window.burn_in :].to(errors) for x in (window.truth, result.mean))
        # As errors from zero, both are averaged just as the RMSE is, and over the same values.
        size = self.error(torch.zeros_like(truth), truth)
        spread = self.error(result.var[:, window.burn_in :].sqrt(), 0 * truth)
        misses = (mean.where(~mean.isnan(), self.climate.to(errors)) - truth) ** 2
        pooled = misses.where(self.scored(truth), torch.nan).nanmean((-2, -1)).sqrt()
        return {
            "pooled_rmse": pooled.mean(),
            "relative_rmse": (errors / size).mean(),
            "spread_ratio": spread[alive].sum() / errors[alive].sum(),
        }


def digest_of(*arrays: Tensor | np.ndarray | None) -> str:
    known = (np.asarray(array) for array in arrays if array is not None)
    # NaN has many bit patterns.
    tidy = (np.where(np.isnan(array), np.inf, array).tobytes() for array in known)
    return hashlib.sha256(b"".join(tidy)).hexdigest()


def replaced(module: M, **parts: nn.Module) -> M:
    """A copy of a module with some submodules replaced. It shares all other parameters."""
    twin = copy.copy(module)
    twin._modules = dict(module._modules)
    for name, part in parts.items():
        setattr(twin, name, part)
    return twin
