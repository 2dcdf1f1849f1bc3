"""The local analysis's Chebyshev recurrence, as one operator of a compiled graph.

Unrolled, each degree would be another graph, and a long one takes minutes to compile. This
operator reads the bound and picks its degree as it runs. The recurrence can be run backwards, so
the gradient retraces it and keeps no term. In float32 that costs up to 2e-4 of the gradient.

The matrix is M v = L (ρ ∘ R v), where L may be absent.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.linalg.basic import largest
from torchda.linalg.chebyshev import coefficients, degree_for, round_bound

Left = Tensor | None


def gain(eigenvalue: np.ndarray) -> np.ndarray:
    return 1 / (1 + eigenvalue)


def reduced_gain(eigenvalue: np.ndarray) -> np.ndarray:
    return 1 / (1 + eigenvalue + np.sqrt(1 + eigenvalue))


FUNCTIONS = gain, reduced_gain


def _expansion(norm: Tensor, most: float, tolerance: float) -> tuple[float, list[Any]]:
    """The bound, and both functions' coefficients for each term. Beyond `most` nobody uses them."""
    bound = round_bound(min(largest(norm), most))
    degree = degree_for(bound, tolerance)
    return bound, list(zip(*(coefficients(f, bound, degree) for f in FUNCTIONS), strict=True))


@torch.library.custom_op("torchda::expand_gains", mutates_args=())
def expand_gains(
    left: Tensor | None,
    taper: Tensor,
    right: Tensor,
    vectors: Tensor,
    norm: Tensor,
    most: float,
    tolerance: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """f(M) v for both gains, as `apply_functions` gives them; then the last term and change."""
    bound, (first, *others) = _expansion(norm, most, tolerance)
    term, change = _copy(vectors), vectors.new_zeros(vectors.shape)
    sums, inner = [term * weight for weight in first], right.bmm(term)
    for k, weights in enumerate(others):
        torch.bmm(right, term, out=inner)
        _add_product(change, (-4 if k else -2) / bound, left, taper, inner)
        term.add_(change)
        for total, weight in zip(sums, weights, strict=True):
            total.add_(term, alpha=weight)
    return sums[0], sums[1], term, change


@torch.library.custom_op("torchda::retrace_gains", mutates_args=())
def _retrace(
    left: Tensor | None,
    taper: Tensor,
    right: Tensor,
    ends: list[Tensor],
    slopes: list[Tensor],
    norm: Tensor,
    most: float,
    tolerance: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of L, ρ (for each experiment), R and v."""
    bound, expansion = _expansion(norm, most, tolerance)
    term, change = map(_copy, ends)
    inner = right.bmm(term)
    d_term, d_change, d_taper, d_right = (x.new_zeros(x.shape) for x in (term, term, inner, right))
    d_left = term.new_zeros(0 if left is None else left.shape)
    for k, weights in reversed(list(enumerate(expansion))):
        for slope, weight in zip(slopes, weights, strict=True):
            d_term.add_(slope, alpha=weight)
        if k == 0:
            break
        step = (-4 if k > 1 else -2) / bound
        d_change.add_(d_term)
        torch.bmm(right, term.sub_(change), out=inner)
        d_inner = d_change if left is None else left.mT.bmm(d_change)
        d_taper.addcmul_(d_inner, inner, value=step)
        _add_product(change, -step, left, taper, inner)
        if left is not None:
            d_left.baddbmm_(d_change, inner.mT, alpha=step)
        torch.mul(d_inner, taper, out=inner)
        d_right.baddbmm_(inner, term.mT, alpha=step)
        d_term.baddbmm_(right.mT, inner, alpha=step)
    return d_left, d_taper, d_right, d_term


def _add_product(total: Tensor, scale: float, left: Left, taper: Tensor, inner: Tensor) -> None:
    """total += scale L (ρ ∘ inner). With L, that leaves `inner` multiplied by ρ."""
    if left is None:
        total.addcmul_(taper, inner, value=scale)
    else:
        total.baddbmm_(left, inner.mul_(taper), alpha=scale)


def _copy(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)


@expand_gains.register_fake
def _(left: Left, taper: Tensor, right: Tensor, vectors: Tensor, *_: Any) -> Any:
    return tuple(vectors.new_empty(vectors.shape) for _ in range(4))


@_retrace.register_fake
def _(left: Left, taper: Tensor, right: Tensor, ends: list[Tensor], *_: Any) -> Any:
    term = ends[0]
    inner = (*right.shape[:-1], term.shape[-1])
    shapes = 0 if left is None else left.shape, inner, right.shape, term.shape
    return tuple(term.new_empty(shape) for shape in shapes)


def _keep(ctx: Any, inputs: Any, output: Any) -> None:
    left, taper, right, _, norm, *ctx.limits = inputs
    ctx.save_for_backward(left, taper, right, norm, *output[2:])


def _backward(ctx: Any, *slopes: Tensor) -> Any:
    left, taper, right, norm, *ends = ctx.saved_tensors
    d_left, d_taper, *rest = _retrace(left, taper, right, ends, [*slopes[:2]], norm, *ctx.limits)
    d_left = None if left is None else d_left
    return d_left, d_taper.sum_to_size(taper.shape), *rest, None, None, None


expand_gains.register_autograd(_backward, setup_context=_keep)
