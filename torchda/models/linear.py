"""Linear dynamics and observation operators."""

from collections.abc import Iterable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchda.core import host
from torchda.core.values import (
    Value,
    cast,
    current,
    require_components,
    require_floating,
    store,
    to_tensor,
)


def _members_adjacent(x: Float[Tensor, "N ... X"]) -> bool:
    """Whether these are particles, in the layout that the result should keep."""
    return x.ndim > 1 and x.stride(0) == 1 and not x.is_contiguous()


class Linear(nn.Module):
    """x ↦ matrix x + offset.

    Args:
        matrix: (*batch, out, in), or a scalar for that multiple of the identity.
        offset: A scalar or (*batch, out).
    """

    matrix: Value
    offset: Value | None
    _any_layout = True

    def __init__(self, matrix: Value, offset: Value | None = None) -> None:
        super().__init__()
        store(self, "matrix", matrix)
        store(self, "offset", offset)
        shape = tuple(current(self.matrix).shape)
        if len(shape) == 1:
            raise ValueError(
                f"Linear's matrix has shape {shape}; expected (*batch, out, in). "
                f"One row is (1, {shape[0]})."
            )
        if shape and offset is not None:
            require_components("Linear's offset", current(self.offset), shape[-2])

    @property
    def dim(self) -> int | None:
        """The size of the state that it takes."""
        matrix = current(self.matrix)
        return matrix.shape[-1] if matrix.ndim else None

    def forward(self, x: Float[Tensor, "... X"]) -> Float[Tensor, "... out"]:
        require_floating(self, x)
        matrix = cast(self.matrix, x)
        if matrix.ndim == 0:
            result = matrix * x
        elif matrix.shape[-1] != x.shape[-1]:
            raise ValueError(
                f"Linear's matrix has shape {tuple(matrix.shape)}, but the state has "
                f"{x.shape[-1]} components: expected (*batch, out, {x.shape[-1]})."
            )
        elif _members_adjacent(x) and matrix.ndim <= x.ndim:
            columns = x.movedim(0, -1)
            # A matrix without the batch axes would be applied to a transposed copy.
            batch = columns.shape[:-2] if matrix.ndim == 2 else matrix.shape[:-2]
            result = (matrix.expand(*batch, -1, -1) @ columns).movedim(-1, 0)
        else:
            result = torch.einsum("...oi,...i->...o", matrix, x)
        return result if self.offset is None else result + cast(self.offset, x)


class Select(nn.Module):
    """Observe the chosen components, which may repeat. Negative indices count from the end."""

    indices: Tensor
    _any_layout = True

    def __init__(self, indices: Iterable[int] | Tensor) -> None:
        super().__init__()
        listed = isinstance(indices, Iterable) and not isinstance(indices, Tensor)
        chosen = to_tensor("indices", list(indices) if listed else indices)
        whole = not chosen.is_floating_point() and chosen.dtype != torch.bool
        if chosen.ndim != 1 or not len(chosen) or not whole:
            raise ValueError(
                "Select's indices must be one or more integers, of shape (Y,); "
                f"got shape {tuple(chosen.shape)} and {chosen.dtype}."
            )
        self.register_buffer("indices", chosen.long())
        self._least_dim = max(int(chosen.max()) + 1, -int(chosen.min()))
        self._from_the_end = int(chosen.min()) < 0
        is_span = not self._from_the_end and bool((chosen.diff() == 1).all())
        self._span = (int(chosen[0]), self._least_dim) if is_span else None

    @property
    def _selected(self) -> Tensor:
        return self.indices

    def forward(self, x: Float[Tensor, "... X"]) -> Float[Tensor, "... Y"]:
        if x.shape[-1] < self._least_dim:
            raise ValueError(
                f"Select's indices need a state of at least {self._least_dim} components; got "
                f"shape {tuple(x.shape)}. Correct them, or give the prior's mean the state's size."
            )
        indices = self.indices.to(x.device)
        # A compiled gather is slow. The buffer may have been changed, which a cycle can check.
        if self._span is not None and torch.compiler.is_compiling() and host.is_planned():
            host.holds((indices == torch.arange(*self._span, device=x.device)).all())
            return x[..., self._span[0] : self._span[1]]
        if self._from_the_end:
            indices = indices % x.shape[-1]
        if _members_adjacent(x):
            return x.movedim(0, -1).index_select(-2, indices).movedim(-1, 0)
        return x.gather(-1, indices.expand(*x.shape[:-1], -1))
