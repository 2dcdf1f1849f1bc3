"""Localization that depends on the flow."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.analysis.adaptive import Pairs
from torchda.core.geometry import Geometry
from torchda.core.values import Value, require_count, require_positive
from torchda.learned.features import AnalysisNetwork, Moments, Surprise, require_axes, surprise
from torchda.learned.layers import linear, zeroed_layer

LARGEST = 2.0  # |log| of the factor


class TaperNetwork(AnalysisNetwork):
    """A factor for each pair of an observation and a variable, in each cycle.

    One small perceptron serves all pairs. It sees their sample correlation and their offset, the
    variable's mean and spread, and the observation's innovation and predicted spread. It starts as
    the factor 1, and stays within e² of that. It goes in the LETKF's `adaptive_taper`.

    Args:
        location, scale: The typical value of a variable and its typical variation.
        length: The unit of the offsets, such as the taper's half-width. With None it ignores them.
        axes: The number of the geometry's coordinates. With 0, it uses no geometry.
        hidden: The width of the hidden layer.
    """

    def __init__(
        self,
        *,
        location: Value = 0.0,
        scale: Value = 1.0,
        length: float | None = None,
        axes: int = 1,
        hidden: int = 16,
    ) -> None:
        super().__init__(location, scale, axes)
        if length is not None:
            require_positive("length", length)
        self.length = None if length is None else float(length)
        self.hidden = require_count("hidden", hidden, 1)
        self.body = nn.Linear(7 + axes, hidden, device="cpu")
        self.head = zeroed_layer(hidden, 1)

    def forward(
        self,
        forecast: Float[Tensor, "*batch N X"],
        predicted: Float[Tensor, "*batch N Y"],
        innovation: Float[Tensor, "*batch Y"],
        obs_std: Float[Tensor, "*batch Y"],
        geometry: Geometry | None,
        pairs: Pairs,
    ) -> Float[Tensor, "*batch Y X"]:
        state, seen = self.moments(forecast), surprise(predicted, innovation, obs_std)
        correlations = seen.z.mT @ state.z / (forecast.shape[-2] - 1)
        flat = pairs.obs * forecast.shape[-1] + pairs.state
        correlation = correlations.flatten(-2).index_select(-1, flat)
        exponent = self._perceptron(state, seen, geometry)(pairs, correlation)
        dense = torch.zeros_like(correlations).flatten(-2).index_copy(-1, flat, exponent)
        return dense.view_as(correlations)

    def pairwise(
        self,
        forecast: Float[Tensor, "*batch N X"],
        predicted: Float[Tensor, "*batch N Y"],
        innovation: Float[Tensor, "*batch Y"],
        obs_std: Float[Tensor, "*batch Y"],
        geometry: Geometry | None,
    ) -> Callable[[Pairs], Float[Tensor, "*batch P"]]:
        """The same numbers, for some pairs at a time."""
        state, seen = self.moments(forecast), surprise(predicted, innovation, obs_std)
        perceptron = self._perceptron(state, seen, geometry)
        own, images = state.z.mT.contiguous(), seen.z.mT.contiguous()

        def exponent(pairs: Pairs) -> Tensor:
            products = own.index_select(-2, pairs.state) * images.index_select(-2, pairs.obs)
            return perceptron(pairs, products.sum(-1) / (forecast.shape[-2] - 1))

        return exponent

    def _perceptron(
        self, state: Moments, seen: Surprise, geometry: Geometry | None
    ) -> Callable[[Pairs, Float[Tensor, "*batch P"]], Float[Tensor, "*batch P"]]:
        """From pairs and their correlations to the logarithms of their factors."""
        require_axes(self, self.axes, geometry)
        beside = torch.zeros_like(seen.share)  # the mean at the observation's own place
        if geometry is not None and self.axes:
            beside = state.mean[..., geometry.nearest_variable().to(beside.device)]
        of_variables = state.mean, state.log_spread
        of_observations = beside, 4 * seen.share - 2, seen.innovation

        def exponent(pairs: Pairs, correlation: Tensor) -> Tensor:
            columns = [
                correlation,
                correlation * correlation,
                *(x.index_select(-1, pairs.state) for x in of_variables),
                *(x.index_select(-1, pairs.obs) for x in of_observations),
                *self._offsets(pairs).expand(*correlation.shape, -1).unbind(-1),
            ]
            hidden = nn.functional.silu(linear(self.body, torch.stack(columns, -1)))
            return LARGEST * linear(self.head, hidden).squeeze(-1).tanh()

        return exponent

    def _offsets(self, pairs: Pairs) -> Float[Tensor, "P axes"]:
        offsets = pairs.offset[:, : self.axes]
        return torch.zeros_like(offsets) if self.length is None else offsets / (2 * self.length)
