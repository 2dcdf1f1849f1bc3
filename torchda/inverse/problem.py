"""An inverse problem made ready for a run: shapes checked, gaps dealt with, the noise factored."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchda.core.distributions import Gaussian
from torchda.core.geometry import Geometry
from torchda.core.noise import Correlated, Independent, Noise
from torchda.core.values import broadcast_batches, to_tensor
from torchda.inverse.survivors import Survivors
from torchda.linalg.basic import widest


class InverseProblem:
    """At a gap, `y` and the predictions are zero, and the noise is independent of the rest.

    Whatever has an axis of observations is held in the best precision, because it is small.

    Attributes:
        y: The observations less the mean of their noise, (*batch, 1, Y).
        noise: Their noise, or None if its covariance has no inverse.
    """

    def __init__(self, members: Tensor, y: Any, obs_noise: Any, geometry: Any) -> None:
        if not isinstance(obs_noise, Gaussian):
            raise ValueError(
                f"obs_noise must be a Gaussian; got {type(obs_noise).__name__}. Say what it means: "
                "Gaussian(var=…), Gaussian(std=…), Gaussian(cov=…) or Gaussian(factor=…)."
            )
        self.given = _observations(y, members.device)
        self.like, self.obs_noise = members.new_empty(0), obs_noise
        self.members, self.dim, self.obs_dim = *members.shape[-2:], self.given.shape[-1]
        self.geometry = _geometry(geometry, self.dim, self.obs_dim)

        self._whole = whole = obs_noise.factored("obs_noise", self.obs_dim, self.given)
        self._batches: dict[str, Sequence[int]] = {
            "ensemble": members.shape[:-2],
            "y": self.given.shape[:-1],
            "obs_noise's mean": whole.mean.shape[:-1],
        }
        self.admit("obs_noise", ())
        if (
            whole.batch == (self.obs_dim,) != self.batch[-1:]
            and self.obs_dim > 1
            and isinstance(whole, Independent)
        ):
            warnings.warn(
                f"obs_noise has {self.obs_dim} rows, so this is a batch of that many problems. For "
                "one covariance use Gaussian(cov=…), and for one error each, a std of shape (Y,).",
                stacklevel=3,
            )
        self.admit("obs_noise", whole.batch)
        present = ~self.given.isnan()
        self.present = present.unsqueeze(-2)
        self.y = self.mask((self.given.where(present, 0) - whole.mean).unsqueeze(-2))
        self.noise = _invertible(whole, present)
        self.squared_norm(self.y)  # factor it now: a first use without gradients would cache none

    def admit(self, name: str, batch: Sequence[int]) -> None:
        """Widen the run's batch shape to hold these batch axes."""
        self._batches[name] = batch
        self.batch = broadcast_batches(self._batches)

    def mask(self, rows: Float[Tensor, "*batch K Y"]) -> Float[Tensor, "*batch K Y"]:
        return rows.where(self.present, 0)

    @property
    def noise_root(self) -> Float[Tensor, "*batch K Y"]:
        return self.mask(self._whole.root)

    def perturbations(
        self, group: Survivors, generator: torch.Generator
    ) -> Float[Tensor, "*batch N Y"]:
        """Draws of the noise, centred so that they put no sampling error into the mean."""
        draws = self._whole.perturbations((*self.batch, self.members), generator)
        return group.center(self.mask(draws)).anomalies

    def squared_norm(self, residuals: Float[Tensor, "*batch N Y"]) -> Float[Tensor, "*batch N 1"]:
        """r R⁻¹ rᵀ. If R has no inverse, its positive variances alone stand in for it."""
        if self.noise is not None:
            white = self.noise.whiten(residuals)
        else:
            std = self._whole.std.unsqueeze(-2)
            white = residuals / std.masked_fill(std == 0, torch.inf)
        return white.square().sum(-1, keepdim=True)

    def mismatch(self, predicted: Float[Tensor, "*batch N Y"]) -> Float[Tensor, "*batch N 1"]:
        """Each member's squared distance from y, per observation."""
        count = self.present.sum(-1, keepdim=True).clamp(min=1)
        return self.squared_norm(predicted - self.y) / count

    def require_invertible_noise(self, user: str) -> None:
        if self.noise is None:
            raise ValueError(
                f"{user} needs the inverse of the observation noise's covariance, which is "
                "singular. Give every observation some variance of its own, in var= or on the "
                "diagonal of cov=, or use ESMDA or EnRML without localization."
            )


def _invertible(noise: Noise, present: Bool[Tensor, "*batch Y"]) -> Noise | None:
    """The noise of the observed components, which may have an inverse where the whole has none."""
    if isinstance(noise, Correlated) and (present.sum(-1) > noise.root.shape[-2]).any():
        return None  # a low rank shows without any Y × Y matrix
    observed = noise if present.all() else noise.restrict(present)
    return None if observed.singular else observed


def _observations(y: Any, device: torch.device) -> Tensor:
    values = to_tensor("y", y)
    if values.is_complex() or not values.ndim or not values.numel():
        raise ValueError(
            f"y has shape {tuple(values.shape)} and {values.dtype}; expected real numbers of shape "
            "(*batch, Y), with no empty axis. One observation is (1,)."
        )
    if values.isinf().any():
        index = values.isinf().nonzero()[0].tolist()
        raise ValueError(f"y is infinite at index {index}. Use NaN for a missing observation.")
    return widest(values.to(device, copy=True))


def _geometry(geometry: Any, dim: int, obs_dim: int) -> Geometry | None:
    if not isinstance(geometry, Geometry | None):
        raise ValueError(
            "geometry must be a geometry.Euclidean or a geometry.Sphere; "
            f"got {type(geometry).__name__}."
        )
    if geometry is not None:
        geometry._check_sizes(dim, obs_dim)
    return geometry
