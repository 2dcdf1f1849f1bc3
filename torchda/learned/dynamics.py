"""Simple dynamics, for fields that come without a model."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.core.geometry import Geometry
from torchda.core.values import require_count


class StencilDynamics(nn.Module):
    """Damped persistence, plus advection and diffusion that are the same everywhere.

    xᵢ ↦ a xᵢ + Σⱼ wⱼ (x_neighbour(i, j) − xᵢ), with a and the wⱼ learned. The wⱼ start at zero.

    Args:
        geometry: Its state coordinates give each variable its neighbours.
        persistence: The starting value of a.
        radius: The neighbours on each side, along each axis. With 0, only a is learned.
    """

    def __init__(self, geometry: Geometry, persistence: float = 0.7, radius: int = 1) -> None:
        super().__init__()
        self.geometry, self.radius = geometry, require_count("radius", radius, 0)
        self.dim, axes = geometry.state.shape
        device = geometry.state.device
        self.damping = nn.Parameter(torch.tensor(1 - float(persistence), device=device))
        self.exchange = nn.Parameter(torch.zeros(2 * radius * axes, device=device))

    @property
    def persistence(self) -> float:
        return 1 - self.damping.item()

    def forward(self, x: Float[Tensor, "... X"]) -> Float[Tensor, "... X"]:
        neighbours = self.geometry.stencil(self.radius)[:, 1:].to(x.device)
        differences = x[..., neighbours] - x.unsqueeze(-1)
        return (1 - self.damping.to(x)) * x + differences @ self.exchange.to(x)
