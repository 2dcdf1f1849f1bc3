"""Simple dynamics, for fields that come without a model."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.core.geometry import Geometry
from torchda.core.values import require_count

NEIGHBOURS_SHARE = 0.2  # of the average, at the start


class StencilDynamics(nn.Module):
    """Damped persistence of a local average: advection and diffusion, the same everywhere.

    xᵢ ↦ a Σⱼ wⱼ x_neighbour(i, j), where the sum includes xᵢ itself. Learning keeps a in (0, 1)
    and the wⱼ positive with sum 1, so no step of the optimiser can make the model unstable.

    Args:
        geometry: Its state coordinates give each variable its neighbours.
        persistence: The starting value of a.
        radius: The neighbours on each side, along each axis. With 0, only a is learned.
    """

    def __init__(self, geometry: Geometry, persistence: float = 0.7, radius: int = 1) -> None:
        super().__init__()
        if not 0 < persistence < 1:
            raise ValueError(f"persistence must lie between 0 and 1; got {persistence}.")
        self.geometry, self.radius = geometry, require_count("radius", radius, 0)
        self.dim, axes = geometry.state.shape
        count, device = 2 * radius * axes, geometry.state.device
        shares = [1 - NEIGHBOURS_SHARE] + [NEIGHBOURS_SHARE / max(count, 1)] * count
        self.persistence_logit = nn.Parameter(torch.tensor(persistence, device=device).logit())
        self.share_logits = nn.Parameter(torch.tensor(shares, device=device).log())

    @property
    def persistence(self) -> float:
        return self.persistence_logit.sigmoid().item()

    def forward(self, x: Float[Tensor, "... X"]) -> Float[Tensor, "... X"]:
        weights = self.persistence_logit.sigmoid() * self.share_logits.softmax(0)
        return x[..., self.geometry.stencil(self.radius).to(x.device)] @ weights.to(x)
