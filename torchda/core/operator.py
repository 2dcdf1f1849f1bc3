"""A user's function of the state, applied to whole ensembles."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.distributions import Distribution

from torchda.core import families
from torchda.core.arrays import ONE_BY_ONE
from torchda.core.calling import Call
from torchda.core.distributions import Gaussian, unchecked
from torchda.core.noise import Noise
from torchda.core.timeline import Context
from torchda.core.trial import WRAP, first_call
from torchda.linalg.basic import by_columns, by_rows


def members_first(rows: Float[Tensor, "*batch N D"]) -> Float[Tensor, "N *batch D"]:
    """Then a parameter (*batch, D) broadcasts inside any model. A model may write into the copy."""
    return rows.movedim(-2, 0).clone(memory_format=torch.contiguous_format)


def factored(role: str, answer: Any, dim: int, like: Tensor) -> Noise | Distribution:
    """A distribution as the user states it, made ready for `dim` components."""
    if isinstance(answer, Gaussian):
        return answer.factored(role, dim, like)
    if isinstance(answer, Distribution):
        return families.adopt(role, answer, dim, like)
    raise ValueError(
        f"{role} must return a Gaussian or a torch.distributions object; "
        f"got {type(answer).__name__}."
    )


def stated_shape(answer: Gaussian | Distribution) -> tuple[int, ...]:
    """A distribution's shape as the user gave it, before it is broadcast over the components."""
    return answer._shape() if isinstance(answer, Gaussian) else families.shape_of(answer)


def batch_of(distribution: Noise | Distribution) -> tuple[int, ...]:
    if isinstance(distribution, Distribution):
        return families.shape_of(distribution)[:-1]
    return tuple(torch.broadcast_shapes(distribution.mean.shape[:-1], distribution.batch))


def require_shape(role: str, distribution: Noise | Distribution, shape: tuple[int, ...]) -> None:
    """Raise unless a distribution broadcasts to `shape`, which is (N, *batch, D)."""
    found = batch_of(distribution)
    sizes = zip(reversed(found), reversed(shape[:-1]), strict=False)
    if len(found) >= len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{role} returned a distribution of shape {(*found, shape[-1])}; expected {shape}, "
            "or a shape that broadcasts to it."
        )


class Operator:
    """The dynamics, the observation operator, or a noise that depends on the state.

    Attributes:
        random: It returns a distribution, and not a tensor.
        batch, size: The batch axes of its parameters, and the components of its answer.
    """

    def __init__(
        self,
        call: Call,
        point: Tensor,
        context: Context,
        batch: tuple[int, ...],
        confine: Callable[[Tensor], Tensor],
        size: int | None = None,
        **named: Tensor,
    ) -> None:
        """Try it on one point. If `size` is given, it must return a distribution of that size."""
        self.call, self.random, self._point, self._confine = call, True, point, confine
        # Not inherited: a subclass may write into its argument, or view it.
        self._any_layout = "_any_layout" in vars(type(call.function))
        point = point.expand(*batch, -1).clone(memory_format=torch.contiguous_format)

        def attempt(call: Call, x: Tensor) -> Any:
            return self._apply(call, x, context, {k: v.clone() for k, v in named.items()})

        try:
            self.call, answer = first_call(call, attempt, point)
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"{call.role} failed on a state of shape {tuple(point.shape)} and {point.dtype}: "
                f"{error}. It must take (…, {point.shape[-1]}), the size of the prior's mean, in "
                "the dtype of the data."
            ) from error
        self.size = size or self._size_of(answer, point)
        if isinstance(answer, Tensor) and size is None:
            self.batch, self.random = tuple(answer.shape[:-1]), False
        else:
            with unchecked():
                self.trial = factored(call.role, answer, self.size, point)
            self.batch, self._trial_shape = batch_of(self.trial), stated_shape(answer)

    def _size_of(self, answer: Any, point: Tensor) -> int:
        if not isinstance(answer, Tensor | Gaussian | Distribution):
            raise ValueError(
                f"{self.call.role} must return a tensor, or a distribution; "
                f"got {type(answer).__name__}. {WRAP}"
            )
        shape = tuple(answer.shape) if isinstance(answer, Tensor) else stated_shape(answer)
        if len(shape) < point.ndim:
            raise ValueError(
                f"{self.call.role} turned shape {tuple(point.shape)} into {shape}; "
                "expected (…, components). Keep the last axis, as x[..., :1] does."
            )
        return shape[-1]

    def __call__(
        self, rows: Float[Tensor, "*batch N X"], context: Context, **named: Tensor
    ) -> Float[Tensor, "*batch N D"]:
        return by_rows(self._checked(*self._ask(rows, context, named)).to(rows.dtype))

    def columnwise(self, rows: Float[Tensor, "*batch N X"], context: Context) -> Tensor:
        """The same values `by_columns`. A built-in model needs no copy on the way in or out."""
        if type(self.call.function) is nn.Identity:
            return by_columns(rows)
        answer = self._checked(*self._ask(rows, context, {}, copy=not self._any_layout))
        return by_columns(answer if answer.dtype == rows.dtype else answer.to(rows.dtype))

    def _checked(self, answer: Tensor, shape: tuple[int, ...]) -> Float[Tensor, "*batch N D"]:
        if answer.shape != (*shape[:-1], self.size):
            raise ValueError(
                f"{self.call.role} turned shape {tuple(shape)} into {tuple(answer.shape)}; "
                f"expected {(*shape[:-1], self.size)}. It must act on the last axis alone, "
                "as x[..., i] does and x[i] does not. " + ONE_BY_ONE
            )
        return answer.movedim(0, -2)

    def distribution(
        self, rows: Float[Tensor, "*batch N X"], context: Context
    ) -> Noise | Distribution:
        """The answer of a `random` one, with the members first.

        The trial point stands in for what is not finite, because an index or a Cholesky factor
        that is made from NaN raises for the whole batch.
        """
        role = self.call.role
        rows = rows.where(rows.abs() < torch.inf, self._point)
        with unchecked():
            answer, shape = self._ask(rows, context, {})
            if isinstance(answer, Gaussian | Distribution):
                self._require_axes(stated_shape(answer), tuple(shape))
            answer = factored(role, answer, self.size, rows)
        require_shape(role, answer, (*shape[:-1], self.size))
        return answer

    def _require_axes(self, found: tuple[int, ...], given: tuple[int, ...]) -> None:
        """An answer that varies with the state has all its axes, or members pass for components."""
        if len(found) < len(given) and found != self._trial_shape:
            raise ValueError(
                f"{self.call.role} turned shape {given} into a distribution of shape {found}; "
                f"expected {(*given[:-1], self.size)}. Keep the last axis, as x[..., :1] does."
            )

    def _ask(
        self, rows: Tensor, context: Context, named: dict[str, Tensor], copy: bool = True
    ) -> tuple[Any, Any]:
        if self.batch and rows.shape[:-2] != self.batch:
            rows = rows.expand(*torch.broadcast_shapes(rows.shape[:-2], self.batch), -1, -1)
        x = members_first(rows) if copy else rows.movedim(-2, 0)
        named = {k: members_first(v) for k, v in named.items()}
        try:
            return self._apply(self.call, x, context, named), x.shape
        except IndexError as error:
            raise ValueError(
                f"{self.call.role} failed on shape {tuple(x.shape)}: {error}. The components are "
                f"on the last axis, so write x[..., i] and not x[i]. {ONE_BY_ONE}"
            ) from error
        except RuntimeError as error:
            if "numpy()" in str(error):  # it has worked until the state needed a gradient
                error.add_note(WRAP)
            raise

    def _apply(self, call: Call, x: Tensor, context: Context, named: dict[str, Tensor]) -> Any:
        x, u = self._confine(x), context["u"]
        if u is not None and "u" in call.names:
            u = u.expand(*x.shape[:-1], -1).clone()
        if not self.random:
            return call(x, t=context["t"], dt=context["dt"], u=u, **named)
        try:
            with unchecked():
                return call(x, t=context["t"], dt=context["dt"], u=u, **named)
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                f"{call.role} failed to factor a matrix: {error} In place of "
                "MultivariateNormal use Gaussian(cov=…), which may be singular, and which fails "
                "only its own experiment."
            ) from error
