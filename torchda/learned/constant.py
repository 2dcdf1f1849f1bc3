"""A learned number."""

import torch
from torch import Tensor, nn

from torchda.core.values import Value, require_positive, to_tensor


class Positive(nn.Module):
    """A positive constant, learned through its logarithm. It goes wherever a number goes.

    `inflation=Positive(1.04)` learns an inflation, and `GaspariCohn(Positive(7.0))` a width. An
    optimiser's step changes it by a ratio, whatever its units.
    """

    def __init__(self, value: Value) -> None:
        super().__init__()
        start = to_tensor("value", value).detach()
        require_positive("Positive's value", start)
        dtype = start.dtype if isinstance(value, Tensor) and start.is_floating_point() else None
        self.log_value = nn.Parameter(start.log().to(dtype or torch.get_default_dtype()))

    @property
    def value(self) -> Tensor:
        return self().detach()

    def forward(self) -> Tensor:
        return self.log_value.exp()
