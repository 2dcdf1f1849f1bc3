"""Small tensor operations that the matrix functions share."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor


def identity(size: int, like: Tensor) -> Float[Tensor, "size size"]:
    # A compiler would otherwise compare two indices for each entry of each matrix of a batch.
    return by_rows(torch.eye(size, dtype=like.dtype, device=like.device))


def add_identity(matrix: Float[Tensor, "*batch M M"]) -> Float[Tensor, "*batch M M"]:
    return matrix + identity(matrix.shape[-1], matrix)


def diagonal(matrix: Float[Tensor, "*batch M M"]) -> Float[Tensor, "*batch M"]:
    return matrix.diagonal(dim1=-2, dim2=-1)


def stack_rows(*blocks: Float[Tensor, "*#batch _ M"]) -> Float[Tensor, "*batch rows M"]:
    """Put matrices on top of each other, broadcasting their batch axes."""
    if len(shapes := {block.shape[:-2] for block in blocks}) == 1:
        return torch.cat(blocks, dim=-2)
    batch = np.broadcast_shapes(*shapes)  # PyTorch's own takes ten times as long
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], dim=-2)


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with a gradient of zero in place of infinity at zero."""
    zero = x == 0
    return x.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def largest(x: Tensor) -> float:
    """The largest entry of a non-negative tensor, NaN aside. This reads from the device."""
    return x.detach().nan_to_num().max().item()


def default_tolerance(dtype: torch.dtype) -> float:
    """Two thirds of the digits: 2e-5 in float32 and 4e-11 in float64."""
    return float(torch.finfo(dtype).eps ** (2 / 3))


def well_conditioned(condition: float, dtype: torch.dtype) -> bool:
    """Whether rounding, amplified by this condition number, stays near the default tolerance."""
    return condition * torch.finfo(dtype).eps <= 4 * default_tolerance(dtype)


def widest(x: Tensor) -> Tensor:
    """The same values in the best precision that their device has."""
    return x.to(widest_dtype(x))


def widest_dtype(like: Tensor) -> torch.dtype:
    return like.dtype if like.is_mps else torch.float64


def squared_distances(
    a: Float[Tensor, "*batch M D"], b: Float[Tensor, "*batch N D"]
) -> Float[Tensor, "*batch M N"]:
    """|aᵢ − bⱼ|², with no tensor of M × N × D."""
    if a.shape[-1] == 1:
        return (a - b.mT).square()
    # |a|² + |b|² − 2 a·b cancels, so it is taken about the centre and in the best precision.
    centre = b.detach().mean(-2, keepdim=True)
    p, q = widest(a - centre), widest(b - centre)
    pp, qq = p.square().sum(-1, keepdim=True), q.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * p, pp, torch.ones_like(pp)], -1)
    return (left @ torch.cat([q, torch.ones_like(qq), qq], -1).mT).to(a.dtype)


def by_rows(rows: Float[Tensor, "*batch N D"]) -> Float[Tensor, "*batch N D"]:
    """The same values, contiguous, as matrix products want them."""
    rows = rows.contiguous()
    # A compiler takes that for a hint, and may keep a model's layout through the whole analysis.
    return rows.as_strided(rows.shape, rows.stride()) if torch.compiler.is_compiling() else rows


def by_columns(rows: Float[Tensor, "*batch N D"]) -> Float[Tensor, "*batch N D"]:
    """The same values, with each column contiguous. Elementwise operations keep that layout.

    With many rows of a few components, they are then vectorised, and several times faster.
    """
    return rows if rows.stride(-2) == 1 else rows.mT.contiguous().mT


def block_rows(row: Tensor) -> int:
    """How many rows of this size to work on at once: on a CPU, as many as its cache holds."""
    return max(1, (2**18 if row.is_cpu else 2**26) // row.numel())


def keep_scratch_memory() -> None:
    """Once it has freed a block this large, glibc keeps twice as much for reuse.

    Otherwise it may return a cycle's temporaries to the system, and fault them in again in the
    next. That can triple the time.
    """
    np.empty(2**24, np.uint8)


def large_empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Memory that is quick to fill. On a CPU, NumPy asks for huge pages and PyTorch does not."""
    if like.device.type != "cpu":
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, f"f{like.element_size()}"))
