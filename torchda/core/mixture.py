"""A prior with several modes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.core.distributions import Gaussian
from torchda.core.laws import Draw, gradient_only
from torchda.core.noise import Correlated, Noise
from torchda.core.random import inverse_cdf, standard_normal, uniform
from torchda.core.values import (
    Value,
    broadcast_batches,
    cast,
    current,
    require,
    require_non_negative,
    store,
)
from torchda.linalg.basic import safe_sqrt, stack_rows


class Components(NamedTuple):
    """A sum of Gaussians, each with the covariance rootᵀ root. They may all share one root."""

    log_weights: Float[Tensor, "*batch K"]
    means: Float[Tensor, "*batch K X"]
    roots: Float[Tensor, "*batch #K R X"]

    def matched(self) -> Noise:
        """The Gaussian with the same mean and covariance."""
        weights = self.log_weights.exp().unsqueeze(-1)
        origin = self.means[..., :1, :].detach()  # or the weights' rounding multiplies any offset
        mean = origin.squeeze(-2) + (weights * (self.means - origin)).sum(-2)
        between = (self.means - mean.unsqueeze(-2)).unsqueeze(-2)
        root = safe_sqrt(weights).unsqueeze(-1) * stack_rows(between, self.roots)
        return Correlated(mean, root.flatten(-3, -2))

    def draw(self, points: Float[Tensor, "*batch N"], generator: torch.Generator) -> Draw:
        """One draw for each point in [0, 1), from the component that lies at that quantile."""
        batch = points.shape[:-1]
        log_weights = self.log_weights.expand(*batch, -1)
        chosen = inverse_cdf(log_weights.exp(), points)
        means = self.means.expand(*batch, -1, -1).take_along_dim(chosen[..., None], -2)
        white = standard_normal((*points.shape, self.roots.shape[-2]), generator, means)
        values = means + self._coloured(white, chosen)
        return Draw(values, gradient_only(log_weights.gather(-1, chosen)))

    def _coloured(self, white: Float[Tensor, "*batch N R"], chosen: Tensor) -> Tensor:
        """Each row times its component's root, through the smaller of K × N × X and N × R × X."""
        roots = self.roots.expand(*chosen.shape[:-1], -1, -1, -1)
        chosen = chosen.clamp(max=roots.shape[-3] - 1)  # if they share one
        if roots.shape[-3] <= roots.shape[-2]:
            under_each = white.unsqueeze(-3) @ roots
            return under_each.take_along_dim(chosen[..., None, :, None], -3).squeeze(-3)
        return (white.unsqueeze(-1) * roots.take_along_dim(chosen[..., None, None], -3)).sum(-2)

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Draw:
        return self.draw(uniform(shape, generator, self.means), generator)


class Mixture(nn.Module):
    """A prior that is a weighted sum of Gaussians.

    `GaussianMixtureFilter` updates it exactly, Gaussian methods start from its mean and
    covariance, and the others draw from it.

    Args:
        weights: (*batch, K). Only their ratios matter.
        components: K `Gaussian`s.
    """

    weights: Value

    def __init__(self, weights: Value, components: Sequence[Gaussian]) -> None:
        super().__init__()
        listed = isinstance(components, Sequence | nn.ModuleList)
        if not (listed and all(isinstance(part, Gaussian) for part in components)):
            raise ValueError(f"Mixture's components must be Gaussians; got {components!r:.80}.")
        store(self, "weights", weights)
        self.components = nn.ModuleList(components)
        self._check()

    @property
    def dim(self) -> int | None:
        return next((part.dim for part in self._parts() if part.dim is not None), None)

    def _parts(self) -> list[Gaussian]:
        return list(self.components)  # type: ignore[arg-type]

    def _check(self) -> None:
        weights = current(self.weights)
        if weights.shape[-1:] != (len(self.components),):
            raise ValueError(
                f"Mixture's weights have shape {tuple(weights.shape)}; expected "
                f"(*batch, {len(self.components)}), one for each component."
            )
        require_non_negative("Each of Mixture's weights", weights)
        require("The sum of Mixture's weights", weights.sum(-1) > 0, weights.sum(-1), "positive")

    def factored(self, role: str, dim: int, like: Tensor) -> Components:
        self._check()
        weights = cast(self.weights, like)
        parts = {
            f"{role}'s component {k}": part.factored(f"{role}'s component {k}", dim, like)
            for k, part in enumerate(self._parts())
        }
        shapes = {name: part.batch for name, part in parts.items()}
        shapes |= {f"{name}'s mean": part.mean.shape[:-1] for name, part in parts.items()}
        batch = broadcast_batches({f"{role}'s weights": weights.shape[:-1], **shapes})
        rank = max(part.root.shape[-2] for part in parts.values())
        roots = [
            nn.functional.pad(p.root, (0, 0, 0, rank - p.root.shape[-2])) for p in parts.values()
        ]
        # A weight of zero must not put the logarithm's infinite slope into the gradient.
        logs = weights.masked_fill(weights == 0, 1).log().masked_fill(weights == 0, -torch.inf)
        return Components(
            logs.log_softmax(-1).expand(*batch, -1),
            torch.stack([part.mean.expand(*batch, -1) for part in parts.values()], -2),
            torch.stack([root.expand(*batch, -1, -1) for root in roots], -3),
        )
