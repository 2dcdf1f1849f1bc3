"""Priors and noises, as users state them."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchda.core.noise import Correlated, Independent, Noise
from torchda.core.values import (
    Value,
    broadcast_batches,
    cast,
    current,
    require,
    require_components,
    require_non_negative,
    require_rows,
    store,
)
from torchda.linalg.basic import diagonal, identity, safe_sqrt, widest
from torchda.linalg.roots import semidefinite_root, to_correlation

_CHECKING = ContextVar("checking", default=True)
# Values that were once held in float32 keep that rounding when they are converted.
_ROUNDING = 16 * torch.finfo(torch.float32).eps


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Build distributions without a look at their values.

    Where those come from the state, one diverging experiment would stop its whole batch.
    """
    if torch.compiler.is_compiling():  # a compiled cycle is called inside this context
        yield
        return
    token, before = _CHECKING.set(False), Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
        _CHECKING.reset(token)


def _checking() -> bool:
    return not torch.compiler.is_compiling() and _CHECKING.get()


class Gaussian(nn.Module):
    """A normal distribution, with exactly one of four descriptions of its spread.

    Args:
        mean: A scalar or (*batch, D).
        std, var: A scalar or (*batch, D), for independent components.
        cov: A positive semi-definite (*batch, D, D).
        factor: (*batch, rank, D), with cov = factorᵀ factor.

    A scalar takes its size and dtype from each use.
    """

    mean: Value
    std: Value | None
    var: Value | None
    cov: Value | None
    factor: Value | None
    _positive = ("std", "var")

    def __init__(
        self,
        mean: Value = 0.0,
        *,
        std: Value | None = None,
        var: Value | None = None,
        cov: Value | None = None,
        factor: Value | None = None,
    ) -> None:
        super().__init__()
        spreads = {"std": std, "var": var, "cov": cov, "factor": factor}
        given = [name for name, value in spreads.items() if value is not None]
        if len(given) != 1:
            raise ValueError(
                "Gaussian takes exactly one of std=, var=, cov= and factor=; "
                f"got {' and '.join(given) or 'none'}."
            )
        self._form = given[0]
        for name, value in {"mean": mean, **spreads}.items():
            store(self, name, value)
        self._check("Gaussian")

    @property
    def dim(self) -> int | None:
        """The number of components, or None if it is taken from each use."""
        mean, spread = current(self.mean), self._spread()
        if self._form in ("cov", "factor"):
            return spread.shape[-1]
        return next((x.shape[-1] for x in (mean, spread) if x.ndim and x.shape[-1] != 1), None)

    @property
    def _independent(self) -> bool:
        return self._form in ("std", "var")

    def _shape(self) -> tuple[int, ...]:
        """(*batch, D) as far as the mean and the spread state it: () for scalars."""
        spread = self._spread().shape
        if self._form in ("cov", "factor"):
            spread = spread[:-2] + spread[-1:]
        return np.broadcast_shapes(current(self.mean).shape, spread)

    def factored(self, role: str, dim: int, like: Tensor) -> Noise:
        """This distribution with `dim` components, in the dtype and on the device of `like`."""
        noise = self._noise(role, dim, like)
        noise.unbiased = isinstance(self.mean, float) and self.mean == 0
        if self._form == "cov" and (cov := self._spread()).is_floating_point():
            noise.rounding = torch.finfo(cov.dtype).eps
        return noise

    def _noise(self, role: str, dim: int, like: Tensor) -> Noise:
        self._check(role)  # an optimiser may have moved the values since they were given
        if self.dim not in (None, dim):
            raise ValueError(
                f"{role} has {self.dim} components, but {dim} are expected: its mean has shape "
                f"{tuple(current(self.mean).shape)} and its {self._form} "
                f"{tuple(self._spread().shape)}, where the last axis should be {dim}."
            )

        def per_component(value: Tensor) -> Tensor:
            return value.to(like).expand(*value.shape[:-1], dim)

        mean, spread = per_component(cast(self.mean, like)), self._spread()
        match self._form:
            case "std":
                return Independent(mean, per_component(spread))
            case "var":
                return Independent(mean, per_component(safe_sqrt(widest(spread))))
            case "cov" if not spread.requires_grad and _is_diagonal(spread):
                return Independent(mean, widest(diagonal(spread)).sqrt().to(like))
            case "cov":
                root_of = semidefinite_root if _checking() else _unchecked_root
                return Correlated(mean, root_of(widest(spread)).to(like))
        return Correlated(mean, spread.to(like))

    def _spread(self) -> Tensor:
        return current(getattr(self, self._form))

    def _check(self, role: str) -> None:
        mean, spread, name = current(self.mean), self._spread(), f"{role}'s {self._form}"
        axes = 1 if self._form in ("std", "var") else 2
        if axes == 2 and (
            spread.ndim < 2 or (self._form == "cov" and spread.shape[-2] != spread.shape[-1])
        ):
            rows = "D" if self._form == "cov" else "rank"
            raise ValueError(
                f"{name} has shape {tuple(spread.shape)}; expected (*batch, {rows}, D). "
                "For independent components use var=."
            )
        if _checking():
            require(f"{role}'s mean", mean.isfinite(), mean, "finite")
            require(name, spread.isfinite(), spread, "finite")
            if axes == 1:
                kind = "variance" if self._form == "var" else "standard deviation"
                require_non_negative(f"{name}, a {kind},", spread)
            elif self._form == "cov":
                _check_covariance(name, spread.detach())
        if spread.ndim and (axes == 2 or spread.shape[-1] != 1):
            require_components(f"{role}'s mean", mean, spread.shape[-1])
        broadcast_batches({f"{role}'s mean": mean.shape[:-1], name: spread.shape[:-axes]})


def _is_diagonal(cov: Tensor) -> bool:
    return bool(cov.count_nonzero() == diagonal(cov).count_nonzero())


def _unchecked_root(cov: Tensor) -> Tensor:
    """NaN for a matrix that is no covariance, which would otherwise pass for the nearest one.

    An invalid variance spoils its own component alone, since that may not be observed.
    """
    variances = diagonal(cov.detach())
    valid = (variances.isfinite() & (variances >= 0)).unsqueeze(-2)
    cov = cov.where(valid & valid.mT, identity(cov.shape[-1], cov))
    root = semidefinite_root(cov)
    with torch.no_grad():
        std = diagonal(cov).sqrt().unsqueeze(-2)
        errors, tolerance = (root.mT @ root - cov).abs(), _ROUNDING * cov.shape[-1] * std * std.mT
        fits = (errors <= tolerance).all(dim=(-2, -1), keepdim=True)
    return root.where(fits & valid, torch.nan)


def _check_covariance(name: str, cov: Tensor) -> None:
    """Judge the correlations, so that the verdict does not depend on any variable's units."""
    require_non_negative(f"{name} is not positive semi-definite: each variance", diagonal(cov))
    correlation, std = to_correlation(widest(cov))
    if ((correlation - correlation.mT).abs() > _ROUNDING * cov.shape[-1]).any():
        raise ValueError(f"{name} is not symmetric, so it is not a positive semi-definite matrix.")
    if ((std == 0).unsqueeze(-1) & (cov != 0)).any():
        raise ValueError(
            f"{name} is not positive semi-definite: a component without variance has a covariance."
        )
    values = torch.linalg.eigvalsh(correlation)
    if (values[..., 0] < -_ROUNDING * values[..., -1]).any():
        raise ValueError(
            f"{name} is not positive semi-definite: its correlation matrix has the eigenvalue "
            f"{values.min().item():.3g}. Correct it, or give factor= instead."
        )


class Ensemble(nn.Module):
    """A prior given as members, (*batch, N, X).

    An ensemble method of size N starts from exactly these. Gaussian methods start from their
    mean and covariance.
    """

    members: Value

    def __init__(self, members: Value) -> None:
        super().__init__()
        store(self, "members", members)
        require_rows("Ensemble's members", self.members, "(*batch, N, X)", "members")

    @property
    def dim(self) -> int:
        return current(self.members).shape[-1]

    def factored(self, role: str, dim: int, like: Tensor) -> Noise:
        """The Gaussian with the members' mean and covariance."""
        members = cast(self.members, like)
        if self.dim != dim:
            raise ValueError(
                f"{role} has {self.dim} components: expected members of shape (*batch, N, {dim}); "
                f"got {tuple(members.shape)}."
            )
        mean = members.mean(-2)
        return Correlated(mean, (members - mean.unsqueeze(-2)) / (members.shape[-2] - 1) ** 0.5)
