"""A particle filter's proposal, learned."""

import itertools

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.distributions import Normal

from torchda.core.values import Value, cast, require_count, require_positive, store
from torchda.learned.layers import linear, zeroed_layer

NARROWEST = 6.0  # |log| of the largest ratio between the proposal's spread and the transition's


class NeuralProposal(nn.Module):
    """N(forecast + gain × innovation, (ratio × std)²), with a gain and a ratio from a network.

    The network sees each particle's forecast, the transition's standard deviation, the innovation
    and the gaps. It starts with no gain and a ratio of 1, which is the bootstrap filter if the
    process noise is Gaussian with independent components. A row without observations always gets
    that. The same weights serve any number of particles.

    Args:
        state_dim, obs_dim: X and Y.
        location, scale: The typical value of a variable and its typical variation.
        obs_scale: The typical variation of an observation, if that is not `scale`.
        hidden, layers: The width of a hidden layer, and the number of those layers.
    """

    location: Value
    scale: Value
    obs_scale: Value | None

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        *,
        location: Value = 0.0,
        scale: Value = 1.0,
        obs_scale: Value | None = None,
        hidden: int = 32,
        layers: int = 2,
    ) -> None:
        super().__init__()
        for name, value in {"location": location, "scale": scale, "obs_scale": obs_scale}.items():
            store(self, name, value)
        for name, value in {"scale": scale, "obs_scale": obs_scale}.items():
            require_positive(name, 1.0 if value is None else value)
        self.state_dim = require_count("state_dim", state_dim, 1)
        self.obs_dim = require_count("obs_dim", obs_dim, 1)
        self.hidden = require_count("hidden", hidden, 1)
        self.layers = require_count("layers", layers, 1)
        widths = [2 * (state_dim + obs_dim)] + [hidden] * layers
        self.body = nn.ModuleList(
            nn.Linear(before, after, device="cpu") for before, after in itertools.pairwise(widths)
        )
        self.gain_head = zeroed_layer(hidden, state_dim * obs_dim)
        self.ratio_head = zeroed_layer(hidden, state_dim)

    def forward(
        self,
        forecast: Float[Tensor, "N *batch X"],
        std: Float[Tensor, "N *batch X"],
        innovation: Float[Tensor, "N *batch Y"],
        present: Bool[Tensor, "N *batch Y"],
    ) -> Normal:
        self._check(forecast.shape[-1], innovation.shape[-1])
        scale = cast(self.scale, forecast)
        obs_scale = scale.mean() if self.obs_scale is None else cast(self.obs_scale, forecast)
        state, miss = (forecast - cast(self.location, forecast)) / scale, innovation / obs_scale
        features = [state, std / scale, miss.asinh(), present.to(state.dtype)]
        h = torch.cat(features, dim=-1)
        for layer in self.body:
            h = nn.functional.silu(linear(layer, h))

        gain = linear(self.gain_head, h).unflatten(-1, (self.state_dim, self.obs_dim))
        shift = scale * (gain * miss.unsqueeze(-2)).sum(-1)
        log_ratio = NARROWEST * (linear(self.ratio_head, h) / NARROWEST).tanh()
        ratio = (log_ratio * present.any(-1, keepdim=True)).exp()
        return Normal(forecast + shift, ratio * std)

    def _check(self, state_dim: int, obs_dim: int) -> None:
        if (state_dim, obs_dim) != (self.state_dim, self.obs_dim):
            raise ValueError(
                f"This NeuralProposal is for {self.state_dim} variables and {self.obs_dim} "
                f"observations, but the system has {state_dim} and {obs_dim}. Train one for this "
                "system, or use OptimalProposal."
            )
