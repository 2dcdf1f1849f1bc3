"""One distribution for each member: of its next state, or of its observation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import Distribution

from torchda.core import families
from torchda.core.noise import Correlated, Independent, Noise, normal_log_density
from torchda.linalg.basic import safe_sqrt, squared_distances


class Draw(NamedTuple):
    """Values, and a term for their log-weights.

    From a law that term is zero. It carries the gradient of a draw that has no derivative itself.
    """

    values: Float[Tensor, "*batch N D"]
    score: Float[Tensor, "*batch N"] | float = 0.0


def gradient_only(log_probability: Tensor) -> Tensor:
    """Zero, with the gradient of a log-probability: p / stop(p), as a logarithm."""
    finite = log_probability.masked_fill(log_probability == -torch.inf, 0)
    return finite - finite.detach()


def _normal(quadratic: Tensor, log_det: Tensor, count: Tensor | int) -> Tensor:
    """The normal log-density, in one pass over quadratic forms that may be N × N."""
    return torch.add(normal_log_density(0, log_det, count), quadratic, alpha=-0.5)


class Law(ABC):
    @abstractmethod
    def draw(self, generator: torch.Generator) -> Draw: ...

    @property
    @abstractmethod
    def mean(self) -> Float[Tensor, "*batch N D"]: ...

    @property
    @abstractmethod
    def std(self) -> Float[Tensor, "*batch N D"]: ...

    @abstractmethod
    def log_density(
        self, values: Float[Tensor, "*batch #N D"], present: Bool[Tensor, "*batch D"] | None = None
    ) -> Float[Tensor, "*batch N"]:
        """Each member's density at its own value, of the components that are present."""

    @abstractmethod
    def pairwise(self, values: Float[Tensor, "*batch M D"]) -> Float[Tensor, "*batch M N"]:
        """The log-density of every value under every member's distribution."""

    def tensors(self) -> list[Tensor]:
        """All that it is made from."""
        return []

    def backward_kernel(
        self, log_weights: Float[Tensor, "*batch N"], values: Float[Tensor, "*batch M D"]
    ) -> Float[Tensor, "*batch M N"]:
        """The probability that each value came from each member: ∝ wᵢ p(value | i)."""
        # A value that no member can have led to has no weight itself.
        least = torch.finfo(values.dtype).min
        return self.pairwise(values).add_(log_weights.unsqueeze(-2)).clamp_(min=least).softmax(-1)

    def average(self) -> Noise:
        """The zero-mean Gaussian whose covariance is the average of the members'."""
        std = safe_sqrt(self.std.square().mean(-2))
        return Independent(torch.zeros_like(std), std)

    def pooled(self) -> Noise:
        """The average, with unit variance in what all members predict exactly.

        Such an observation, like a count at a rate of 0, cannot move them, whatever its variance.
        With none it would stop the whole batch.
        """
        mean, pooled = self.mean, self.average()
        certain = (pooled.std == 0) & (mean == mean[..., :1, :]).all(-2)
        return pooled.restrict(~certain)


class GaussianLaw(Law):
    """center + noise. The noise's batch axes are (*batch), or (*batch, N) if it is `personal`."""

    def __init__(self, center: Float[Tensor, "*batch N D"], noise: Noise, personal: bool) -> None:
        self.center, self.noise, self.personal = center, noise, personal

    def tensors(self) -> list[Tensor]:
        return [self.center, self.noise.mean, self.noise.std]

    def _each(self, x: Tensor, axis: int = -2) -> Tensor:
        """Something of the noise's, with an axis for the members."""
        return x if self.personal else x.unsqueeze(axis)

    def draw(self, generator: torch.Generator) -> Draw:
        shape = self.center.shape[:-1]
        if self.personal:
            return Draw(self.center + self.noise.sample((*shape, 1), generator).squeeze(-2))
        noise = self.noise.columnwise(shape, generator)
        if not self.noise.unbiased:
            noise += self._each(self.noise.mean)
        return Draw(noise.add_(self.center))

    @property
    def mean(self) -> Tensor:
        return self.center if self.noise.unbiased else self.center + self._each(self.noise.mean)

    @property
    def std(self) -> Tensor:
        return self._each(self.noise.std).expand_as(self.center)

    @property
    def root(self) -> Float[Tensor, "*batch #N K D"]:
        return self._each(self.noise.root, -3)

    def log_density(self, values: Tensor, present: Tensor | None = None) -> Tensor:
        noise, residuals = self.noise, self.mean - values
        if present is None and not self.personal:
            return torch.add(noise.log_peak, noise.quadratic(residuals), alpha=-0.5)
        count: Tensor | int = residuals.shape[-1]
        if present is not None:
            residuals = residuals.where(present.unsqueeze(-2), 0)
            noise = noise.restrict(present.unsqueeze(-2) if self.personal else present)
            count = present.sum(-1, keepdim=True, dtype=residuals.dtype)
        if self.personal:
            count = count.unsqueeze(-1) if isinstance(count, Tensor) else count
            return _own_log_density(noise, residuals.unsqueeze(-2), count).squeeze(-1)
        return _normal(noise.quadratic(residuals), noise.log_det().unsqueeze(-1), count)

    def pairwise(self, values: Tensor) -> Tensor:
        noise, count = self.noise, values.shape[-1]
        if self.personal:
            return _own_log_density(noise, values.unsqueeze(-3) - self.mean.unsqueeze(-2), count).mT
        quadratic = squared_distances(noise.whiten(values), noise.whiten(self.mean))
        return _normal(quadratic, noise.log_det()[..., None, None], count)

    def average(self) -> Noise:
        if isinstance(self.noise, Independent):
            return super().average()
        root = self.root.flatten(-3, -2) * self.root.shape[-3] ** -0.5
        overflowed = ~root.detach().square().sum(-2, keepdim=True).isfinite()
        root = root.masked_fill(overflowed, torch.nan)
        return Correlated(torch.zeros_like(root[..., 0, :]), root)


def _own_log_density(
    noise: Noise, residuals: Float[Tensor, "*batch N M D"], count: Tensor | int
) -> Float[Tensor, "*batch N M"]:
    """Each member's density of its residuals, where some members' noise may be singular.

    A miss in a component without variance is impossible. Otherwise singular noise has no density.
    """
    exact = noise.std == 0
    noise = noise.restrict(~exact)
    density = _normal(noise.quadratic(residuals), noise.log_det().unsqueeze(-1), count)
    undefined = (exact.any(-1) | noise.degenerate()).unsqueeze(-1)
    missed = (exact.unsqueeze(-2) & (residuals.abs() > 0)).any(-1)
    return density.masked_fill(undefined, torch.nan).masked_fill(missed, -torch.inf)


class FamilyLaw(Law):
    """center + a draw from a `torch.distributions` object, which has the members first."""

    def __init__(
        self, role: str, center: Float[Tensor, "*batch N D"], distribution: Distribution
    ) -> None:
        self.role, self.center, self.distribution = role, center.movedim(-2, 0), distribution
        self._joint = bool(distribution.event_shape)

    def draw(self, generator: torch.Generator) -> Draw:
        batch = self.center.shape[: -1 if self._joint else None]
        noise = families.sample(self.distribution, batch, generator, self.center)
        values = (self.center + noise).movedim(0, -2)
        if self.distribution.has_rsample or not torch.is_grad_enabled():
            return Draw(values)
        return Draw(values, gradient_only(self._log_prob(noise).movedim(0, -1)))

    def tensors(self) -> list[Tensor]:
        return [self.center, *families.tensors_of(self.distribution)]

    def _moments(self) -> tuple[Tensor, Tensor]:
        return families.moments(self.role, self.distribution, self.center.shape[-1])

    @property
    def mean(self) -> Tensor:
        return (self.center + self._moments()[0]).movedim(0, -2)

    @property
    def std(self) -> Tensor:
        return safe_sqrt(self._moments()[1]).expand_as(self.center).movedim(0, -2)

    def _log_prob(self, noise: Tensor, present: Tensor | None = None) -> Tensor:
        if not self._joint:
            return families.log_prob(self.distribution, noise, present).sum(-1)
        if present is not None and (present.any(-1) != present.all(-1)).any():
            raise ValueError(
                f"A row of y has gaps, but {self.role} is a {type(self.distribution).__name__}, "
                "whose components cannot be left out one by one. Make the whole row NaN."
            )
        whole = None if present is None else present.all(-1)
        return families.log_prob(self.distribution, noise, whole)

    def _first(self, values: Tensor) -> Tensor:
        return values.expand(*self.center.shape[1:-1], -1, -1).movedim(-2, 0)

    def _noise_in(self, values: Tensor) -> Tensor:
        noise = values - self.center
        if self.role != "process_noise" or not families.is_discrete(self.distribution):
            return noise
        # After a jump of k, (center + k) − center need not be k, and all else is impossible.
        rounding = torch.finfo(noise.dtype).eps * (values.abs() + self.center.abs())
        return noise.round().where((noise - noise.round()).abs() <= rounding, noise)

    def log_density(self, values: Tensor, present: Tensor | None = None) -> Tensor:
        return self._log_prob(self._noise_in(self._first(values)), present).movedim(0, -1)

    def pairwise(self, values: Tensor) -> Tensor:
        noise = self._noise_in(self._first(values).unsqueeze(1))
        return self._log_prob(noise).movedim((0, 1), (-2, -1))


class ImplicitLaw(Law):
    """A distribution that can only be drawn from. `Channel.require_density` guards the rest."""

    def __init__(self, sampler: Callable[[torch.Generator], Draw]) -> None:
        self._sampler = sampler

    def draw(self, generator: torch.Generator) -> Draw:
        return self._sampler(generator)

    @property
    def mean(self) -> Tensor:
        raise NotImplementedError

    @property
    def std(self) -> Tensor:
        raise NotImplementedError

    def log_density(self, values: Tensor, present: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def pairwise(self, values: Tensor) -> Tensor:
        raise NotImplementedError


def law_around(
    role: str, center: Float[Tensor, "*batch N D"], noise: Noise | Distribution, personal: bool
) -> Law:
    """The law of center + noise. A `personal` noise has the members on its first axis."""
    if isinstance(noise, Distribution):
        return FamilyLaw(role, center, noise)
    if not personal:
        return GaussianLaw(center, noise, personal=False)

    def moved(x: Tensor, axes: int) -> Tensor:
        whole = x.expand(center.shape[-2], *center.shape[:-2], *x.shape[-axes:])
        return whole.movedim(0, -1 - axes)

    # To ask whether it is singular would read from the device. Its density sees to that.
    mean = moved(noise.mean, 1)
    if isinstance(noise, Independent):
        std = noise.std.masked_fill(noise.std < 0, torch.nan)
        return GaussianLaw(center, Independent(mean, moved(std, 1), regular=True), personal=True)
    return GaussianLaw(center, Correlated(mean, moved(noise.root, 2), regular=True), personal=True)
