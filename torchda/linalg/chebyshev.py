"""Functions of a matrix times vectors, from matrix-vector products alone."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

ScalarFunction = Callable[[np.ndarray], np.ndarray]


def round_bound(bound: float) -> float:
    """Round a spectral bound up to a power of 2^(1/4), so that few expansions are ever needed."""
    # The cap keeps this and `degree_for` from overflowing. No expansion reaches that far.
    return float(2 ** (math.ceil(4 * math.log2(min(max(bound, 1 / 16), 1e250))) / 4))


def degree_for(bound: float, tolerance: float) -> int:
    """The degree that resolves f(λ) and λ f(λ) on [0, bound], for f singular only at λ ≤ −1.

    With κ = 1 + bound, the coefficients of such a function fall as ((√κ − 1) / (√κ + 1))ᵏ.
    """
    condition = 1 + bound
    return math.ceil(math.log(condition / tolerance) / (2 * math.atanh(condition**-0.5)))


def coefficients(function: ScalarFunction, bound: float, degree: int) -> list[float]:
    """Of f(λ) in the polynomials Tₖ(1 − 2λ / bound). A compiled graph takes them as constants."""
    return _coefficients(function, bound, degree)


@lru_cache(maxsize=1024)
def _coefficients(function: ScalarFunction, bound: float, degree: int) -> list[float]:
    def on_unit_interval(x: Any) -> Any:
        return function(bound * (1 - x) / 2)

    return np.polynomial.chebyshev.chebinterpolate(on_unit_interval, degree).tolist()


def apply_functions(
    functions: tuple[ScalarFunction, ...],
    add_product: Callable[[Tensor, float, Tensor], Tensor],
    vectors: Tensor,
    bound: float,
    degree: int,
) -> list[Tensor]:
    """f(M) v for each f, where the spectrum of M lies in [0, bound].

    `add_product` is (b, α, v) ↦ b + α M v, which tensor libraries do in one pass. All functions
    share the terms wₖ = Tₖ(I − 2M / bound) v. The recurrence runs on the differences wₖ − wₖ₋₁
    (Reinsch's form), which keeps it accurate at the small eigenvalues.
    """
    first, *others = zip(*(coefficients(f, bound, degree) for f in functions), strict=True)
    sums = [coefficient * vectors for coefficient in first]
    term, change = vectors, torch.zeros_like(vectors)
    for k, weights in enumerate(others):
        change = add_product(change, (-4 if k else -2) / bound, term)
        term = term + change
        for total, coefficient in zip(sums, weights, strict=True):
            total.add_(term, alpha=coefficient)
    return sums
