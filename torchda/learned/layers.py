"""What the networks share."""

from jaxtyping import Float, Int
from torch import Tensor, nn

from torchda.core.values import cast


def zeroed_layer(inputs: int, outputs: int) -> nn.Linear:
    """A last layer with which a network starts as the classical method that it replaces."""
    layer = nn.Linear(inputs, outputs, device="cpu")
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def linear(layer: nn.Module, x: Tensor) -> Tensor:
    """Apply a layer in the data's precision, whichever one it was trained in.

    Autocast may round the product, but not what follows: bfloat16 has no 1.01.
    """
    return nn.functional.linear(x, cast(layer.weight, x), cast(layer.bias, x)).to(x.dtype)


def gather(
    h: Float[Tensor, "X *batch C"], stencil: Int[Tensor, "X taps"]
) -> Float[Tensor, "X *batch taps*C"]:
    """Each variable's neighbours side by side, so that a linear layer is a convolution."""
    neighbours = h.index_select(0, stencil.flatten()).unflatten(0, stencil.shape)
    return neighbours.movedim(1, -2).flatten(-2)
