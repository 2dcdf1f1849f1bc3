"""Inverses and inverse roots by matrix products alone.

On batches of small matrices these iterations beat a factorisation, and autograd differentiates
them safely. The spectrum's bounds fix the number of steps, so no value is read from the device.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.linalg.basic import default_tolerance, identity


def inverse(matrix: Float[Tensor, "*batch M M"], upper: float) -> Float[Tensor, "*batch M M"]:
    """A⁻¹ for a symmetric A with its spectrum in [1, upper], by Newton's iteration.

    The spectrum of A Z lies in [low, high]. Each step multiplies Z by the linear polynomial of A Z
    that narrows that interval most, and centres it on 1.
    """
    eye = identity(matrix.shape[-1], matrix)
    low, high = 1.0, max(upper, 1.1)
    z, product = None, matrix
    while True:
        # λ ↦ λ (total − λ) takes the same value at both ends, and peaks between them.
        total = low + high
        low, high = low * high, total**2 / 4
        scale = 2 / (low + high)
        low, high = low * scale, high * scale
        step = torch.add(scale * total * eye, product, alpha=-scale)
        z = step if z is None else z @ step
        if high - 1 <= default_tolerance(matrix.dtype):
            return z
        product = matrix @ z


def inverse_sqrt(matrix: Float[Tensor, "*batch M M"], upper: float) -> Float[Tensor, "*batch M M"]:
    """A^(−1/2) for a symmetric A with its spectrum in [1, upper].

    This is the coupled Newton-Schulz iteration. Z tends to A^(−1/2) and Y to A^(1/2), while the
    spectrum of Z Y, known to lie in [low, high], closes in on 1. Each step multiplies both by
    the linear polynomial of Z Y that narrows that interval most.
    """
    eye = identity(matrix.shape[-1], matrix)
    tolerance = default_tolerance(matrix.dtype)
    low, high = 1.0, max(upper, 1.1)
    z, y, product = None, matrix, matrix
    while True:
        # λ ↦ λ (3 − αλ)² takes the same value at both ends, and peaks at 4 / α.
        alpha = 3 / (low + math.sqrt(low * high) + high)
        low, high = low * (3 - alpha * low) ** 2, 4 / alpha
        scale = 2 / (math.sqrt(low) + math.sqrt(high))
        low, high = low * scale**2, high * scale**2
        step = torch.add(3 * scale * eye, product, alpha=-alpha * scale)
        z = step if z is None else step @ z
        if math.sqrt(high) - 1 <= tolerance:
            return z
        y = y @ step
        product = z @ y
