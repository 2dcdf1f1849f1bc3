"""One row of a run, as a method sees it."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.compiler import is_compiling

from torchda.core import host
from torchda.core.cached import cached_property
from torchda.core.calling import finite_backward
from torchda.core.laws import Law
from torchda.core.noise import Noise
from torchda.core.problem import Problem
from torchda.core.random import generator_for
from torchda.core.state import fill
from torchda.core.timeline import Context

T = TypeVar("T")


class Cycle:
    """The models, noises and observation of one row, with gaps already dealt with.

    At a gap, `y` and the predictions are zero and the noise is independent with unit variance,
    so a method that ignores gaps solves the problem with those components deleted.

    Attributes:
        context: The row's `t`, `dt` and `u`.
        row: The rows before this one, in this run.
        number: The rows before this one, in this run and in those that it continues.
        first: No forecast comes before this row.
        blank: No experiment observes anything.
        present: Which components are observed, or None if all are.
    """

    def __init__(
        self,
        problem: Problem,
        row: int,
        y: Float[Tensor, "*batch Y"],
        present: Bool[Tensor, "*batch Y"] | None,
        blank: bool,
        stream: tuple[int, int],
        diverged: Bool[Tensor, "*batch"] | None,
        context: Context | None = None,
    ) -> None:
        self.problem, self.blank, self.row, self.number = problem, blank, row, stream[1]
        self.first = row == 0 and not problem.timeline.continued
        self.context = context or problem.timeline.context(row)
        self._y, self._stream, self._diverged = y, stream, diverged
        if diverged is not None:
            alive = ~diverged.unsqueeze(-1).expand(*problem.batch, problem.obs_dim)
            present = alive if present is None else present & alive
        self.present = present
        self.shared: list[Any] | None = None

    def once(self, forecast: Callable[[], T]) -> T:
        """A row is stepped twice if its innovations are wanted. Its model need not run twice.

        `forecast` is the step's first use of the dynamics. It must not draw, nor depend on y.
        """
        if self.shared is None or self.first:
            return forecast()
        if not self.shared:
            self.shared.append(forecast())
        return self.shared[0]

    def earlier(
        self, context: Context, y: Float[Tensor, "*batch Y"], present: Bool[Tensor, "*batch Y"]
    ) -> "Cycle":
        """An earlier row again, for a method that keeps a window of observations."""
        return Cycle(self.problem, -1, y, present, False, self._stream, self._diverged, context)

    @classmethod
    def unnumbered(
        cls,
        problem: Problem,
        context: Context,
        y: Float[Tensor, "*batch Y"],
        present: Bool[Tensor, "*batch Y"] | None,
        blank: bool,
    ) -> "Cycle":
        """Any row but the first, for a graph that serves them all. It cannot ask which it is."""
        unknown: Any = None
        return cls(problem, unknown, y, present, blank, (unknown, unknown), None, context)

    def again(self, present: Bool[Tensor, "*batch Y"] | None, blank: bool) -> "Cycle":
        """The same row with other gaps, and with its draws begun anew."""
        row = self.row, self._y, present, blank, self._stream, self._diverged, self.context
        return Cycle(self.problem, *row)

    def new_generator(self) -> torch.Generator:
        return generator_for(*self._stream, self.problem.like.device)

    @cached_property
    def generator(self) -> Any:
        """An unnumbered cycle has none, and is handed its draws."""
        return None if self.number is None else self.new_generator()

    @cached_property
    def process_noise(self) -> Noise | None:
        return self.problem.transition.noise(self.context)

    def replace_noises(self, process_noise: Noise | None, obs_noise: Noise) -> None:
        """Take these in place of the system's, before either is used."""
        self.process_noise, self._whole_obs_noise = process_noise, obs_noise

    def pool_obs_noise(self, members: Float[Tensor, "*batch N X"]) -> None:
        """Where the noise depends on the state, take its average covariance over these members.

        Cov y = Cov E[y | x] + E Cov[y | x], so the analysis stays the best linear one.
        """
        if self.problem.likelihood.obstacle:
            with self._gaps_guarded():
                self._whole_obs_noise = self._likelihood_at_gaps(members).pooled()

    @cached_property
    def _whole_obs_noise(self) -> Noise:
        noise = self.problem.likelihood.noise(self.context)
        assert noise is not None, "a method must refuse or pool noise that is not additive"
        return noise

    @cached_property
    def obs_noise(self) -> Noise:
        noise = self._whole_obs_noise
        return noise if self.present is None else noise.restrict(self.present)

    def obs_perturbations(self, shape: tuple[int, ...]) -> Float[Tensor, "*batch N Y"]:
        """Zero-mean draws of the observation noise. No experiment's gaps change another's."""
        return self.mask(self._whole_obs_noise.perturbations(shape, self.generator))

    @property
    def observed(self) -> Float[Tensor, "*batch 1 Y"]:
        return self.mask(self._y.unsqueeze(-2))

    @cached_property
    def y(self) -> Float[Tensor, "*batch 1 Y"]:
        """The observation, less the mean of its noise."""
        return self.mask((self._y - self.obs_noise.mean).unsqueeze(-2))

    @property
    def count(self) -> Tensor | int:
        """The number of observed components."""
        if self.present is None:
            return self.problem.obs_dim
        return self.present.sum(-1, dtype=self.problem.like.dtype)

    def mask(self, rows: Float[Tensor, "*batch N Y"]) -> Float[Tensor, "*batch N Y"]:
        return rows if self.present is None else rows.where(self.present.unsqueeze(-2), 0)

    def advance(
        self, rows: Float[Tensor, "*batch N X"], context: Context | None = None
    ) -> Float[Tensor, "*batch N X"]:
        """The dynamics without noise, up to this row or to an earlier one with that context."""
        return self.problem.domain.gather(self.dynamics(rows, context))

    def drive(self, rows: Tensor, noise: Float[Tensor, "*batch N Q"]) -> Tensor:
        """Dynamics that take the noise as an argument."""
        model = partial(self.problem.dynamics, noise=self.stand_in(noise))
        return self.problem.domain.gather(self._apply(model, rows, self.context))

    def observe(self, rows: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N Y"]:
        """The observation operator, without noise. Its angles lie together, and nearest to y."""
        predicted = self.observation(rows)
        if (circle := self.problem.obs_circle) is None:
            return predicted
        predicted = circle.gather(predicted)
        middle = predicted.detach().mean(-2, keepdim=True)
        return self.mask(predicted + (circle.near(middle, self.observed) - middle))

    def dynamics(self, rows: Tensor, context: Context | None = None) -> Tensor:
        """Like `advance`, but with angles as the model gives them."""
        return self._apply(self.problem.transition.expected, rows, context or self.context)

    def observation(self, rows: Tensor) -> Tensor:
        """Like `observe`, but with angles as the model gives them."""
        expected = self.problem.likelihood.expected
        predicted = self._apply(expected, rows, self.context)
        if self.present is not None and predicted.requires_grad and not _finite(predicted):
            with finite_backward():  # the operator may be undefined where nothing is observed
                predicted = self._apply(expected, rows, self.context)
        return self.mask(predicted)

    def transition(self, rows: Float[Tensor, "*batch N X"]) -> Law:
        """The law of each row's state at this row. Use it inside `guarded`."""
        return self.problem.transition.law(self.stand_in(rows), self.context)

    def likelihood(self, rows: Float[Tensor, "*batch N X"]) -> Law:
        """The law of each row's observation. Use it inside `guarded`."""
        return self.problem.likelihood.law(self.stand_in(rows), self.context)

    def log_likelihoods(self, rows: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N"]:
        """log p(y | x) of the components that are present, for each row."""
        with self._gaps_guarded():
            law, values = self._likelihood_at_gaps(rows), self.observed
            if (circle := self.problem.obs_circle) is not None:
                values = circle.near(values, law.mean)
            return law.log_density(values, self.present)

    def _gaps_guarded(self) -> contextlib.AbstractContextManager[object]:
        """The operator may be undefined where nothing is observed."""
        gaps = self.present is not None and torch.is_grad_enabled()
        return finite_backward() if gaps and not is_compiling() else contextlib.nullcontext()

    def _likelihood_at_gaps(self, rows: Tensor) -> Law:
        """A graph cannot be guarded, so it serves only where the law is defined everywhere."""
        law = self.likelihood(rows)
        if self.present is not None and torch.is_grad_enabled() and host.is_planned():
            for x in law.tensors():
                _finite(x)
        return law

    def guarded(self) -> contextlib.AbstractContextManager[object]:
        """A diverged experiment's own parameters or inputs may overflow the borrowed rows too."""
        return contextlib.nullcontext() if self._diverged is None else finite_backward()

    def living(self, x: Tensor, otherwise: float = 0) -> Tensor:
        """`x`, but for the experiments that have diverged."""
        return x if self._diverged is None else fill(x, self._diverged, otherwise)

    def stand_in(self, rows: Float[Tensor, "*batch N X"]) -> Float[Tensor, "*batch N X"]:
        """Rows that are safe to give to a user's module.

        A diverged experiment borrows a living one's. Anything that was not finite in the module
        would reach the parameters that they share, as NaN in the gradient.
        """
        if self._diverged is None:
            return rows
        rows = rows.expand(*self.problem.batch, -1, -1)
        living = self._diverged.flatten().int().argmin(0, keepdim=True)
        borrowed = rows.detach().reshape(-1, *rows.shape[-2:]).index_select(0, living)[0]
        return borrowed.where(self._diverged[..., None, None], rows)

    def _apply(self, model: Callable[..., Tensor], rows: Tensor, context: Context) -> Tensor:
        with self.guarded():
            return self.living(model(self.stand_in(rows), context))


def _finite(x: Tensor) -> bool:
    return host.holds(x.isfinite().all())
