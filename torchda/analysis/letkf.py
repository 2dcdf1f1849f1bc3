"""The local analysis: a gain and a reduced gain for every grid point.

A point with taper ρ and anomalies z sees S diag(√ρ). With G = SᵀS and M = S diag(ρ) Sᵀ, each of
its gains is

    f(diag(ρ) G) (ρ ∘ Sᵀz)  =  ρ ∘ Sᵀ f(M) z,

where f(λ) is 1 / (1 + λ) for the mean and 1 / (1 + λ + √(1 + λ)) for the anomalies.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import Centered, apply_gains, recenter
from torchda.analysis.neighbourhoods import Neighbourhoods, most_in_reach
from torchda.analysis.recurrence import FUNCTIONS, expand_gains
from torchda.core import host
from torchda.core.noise import Independent, Noise
from torchda.linalg.basic import (
    default_tolerance,
    well_conditioned,
    widest,
)
from torchda.linalg.chebyshev import apply_functions, degree_for
from torchda.linalg.ridge import ridge_solve

Gains = tuple[Float[Tensor, "*batch Y X"], Float[Tensor, "*batch Y X"]]

EXACT_CHUNK = 2**24  # entries of the local matrices that the exact solver holds at a time
GROUP = 128  # experiments of a large batch that are solved together


def local_update(
    forecast: Centered,
    predicted: Centered,
    innovation: Float[Tensor, "*batch 1 Y"],
    noise: Noise,
    taper: Float[Tensor, "*batch Y X"],
) -> Centered:
    """The local analysis of any variables that the members carry."""
    if not isinstance(noise, Independent):
        gains = exact_gains(predicted.root, forecast.root, taper, noise.cov)
        return apply_gains(forecast, predicted.anomalies, innovation, *gains)
    gains = local_gains(noise.whiten(predicted.root), forecast.root, taper)
    anomalies, innovation = noise.whiten(predicted.anomalies), noise.whiten(innovation)
    return apply_gains(forecast, anomalies, innovation, *gains)


def local_gains(
    s: Float[Tensor, "*batch K Y"],
    z: Float[Tensor, "*batch K X"],
    taper: Float[Tensor, "*batch Y X"],
    tolerance: float | None = None,
    blocks: list[int] | None = None,
) -> Gains:
    """The gains by the Chebyshev recurrence, or by the exact solver where that would be cheaper."""
    # The trace of M, Σ ρ ‖s‖², bounds its spectrum.
    traces = (s * s).sum(-2, keepdim=True) @ taper
    tolerance = tolerance or default_tolerance(s.dtype)
    if s.is_cpu and math.prod(traces.shape[:-2]) >= 4 * GROUP and not host.is_planned():
        solve = functools.partial(local_gains, tolerance=tolerance, blocks=blocks)
        return _in_groups(solve, traces, s, z, taper)
    bound = host.spectral_bound(traces)
    if torch.compiler.is_compiling() and bound > host.MILD:  # too many terms to unroll
        return _by_operator(s, z, taper, traces.detach().amax(), bound, tolerance)
    degree = degree_for(bound, tolerance)
    # The exact solver costs as much as some tens of terms for each row of its matrices.
    if degree <= min(max(32 * min(s.shape[-2:]), 128), 2048):
        if well_conditioned(1 + bound, s.dtype):
            return chebyshev_gains(s, z, taper, bound, degree)
        gain, reduced = chebyshev_gains(widest(s), widest(z), widest(taper), bound, degree)
        return gain.to(s.dtype), reduced.to(s.dtype)
    return exact_gains(s, z, taper, blocks=blocks)


def chebyshev_gains(
    s: Float[Tensor, "*batch K Y"],
    z: Float[Tensor, "*batch K X"],
    taper: Float[Tensor, "*batch Y X"],
    bound: float,
    degree: int,
) -> Gains:
    """All points share the matrix products, because only the taper tells them apart."""

    def expand(left: Tensor | None, taper: Tensor, right: Tensor, vectors: Tensor) -> Any:
        def add_product(b: Tensor, a: float, v: Tensor) -> Tensor:
            if left is None:
                return b.addcmul(taper, right.bmm(v), value=a)
            return b.baddbmm(left, right.bmm(v).mul_(taper), alpha=a)

        return apply_functions(FUNCTIONS, add_product, vectors, bound, degree)

    return _in_smaller_space(expand, s, z, taper)


def _by_operator(
    s: Tensor, z: Tensor, taper: Tensor, norm: Tensor, most: float, tolerance: float
) -> Gains:
    return _in_smaller_space(lambda *m: expand_gains(*m, norm, most, tolerance)[:2], s, z, taper)


def _in_smaller_space(expand: Callable[..., Any], s: Tensor, z: Tensor, taper: Tensor) -> Gains:
    """`expand(L, ρ, R, v)` gives both f(M) v, where M v = L (ρ ∘ R v) and L may be None."""
    batch, (s, z, taper) = _flattened(s, z, taper)
    st = s.mT
    if s.shape[-1] < 2 * s.shape[-2]:  # one product of Y × Y beats two of K × Y
        gains = expand(None, taper, st.bmm(s), taper * st.bmm(z))
    else:
        gains = [st.bmm(v).mul_(taper) for v in expand(s, taper, st, z)]
    gain, reduced = (x.view(*batch, *x.shape[1:]) for x in gains)
    return gain, reduced


def _in_groups(solve: Callable[..., Gains], traces: Tensor, *problem: Tensor) -> Gains:
    """Experiments of like stiffness go together. Few then need many terms, and all fit a cache."""
    batch, (s, z, taper) = _flattened(*problem)
    order = traces.detach().amax((-2, -1)).expand(batch).flatten().argsort()
    parts = [
        solve(s[group], z[group], taper[group] if taper.ndim > 2 else taper)
        for group in order.split(GROUP)
    ]
    back = order.argsort()
    gain, reduced = (torch.cat(x)[back].unflatten(0, batch) for x in zip(*parts, strict=True))
    return gain, reduced


def _flattened(s: Tensor, z: Tensor, taper: Tensor) -> tuple[tuple[int, ...], list[Tensor]]:
    """With one batch axis, each product is one call, with no broadcasting to work out."""
    batch = np.broadcast_shapes(s.shape[:-2], z.shape[:-2], taper.shape[:-2])
    taper = _flatten(taper, batch) if taper.ndim > 2 else taper
    return batch, [_flatten(s, batch), _flatten(z, batch), taper]


def _flatten(matrices: Tensor, batch: tuple[int, ...]) -> Tensor:
    if matrices.shape[:-2] == batch and len(batch) == 1:
        return matrices
    return matrices.expand(*batch, -1, -1).reshape(-1, *matrices.shape[-2:])


def exact_gains(
    s: Float[Tensor, "*batch K Y"],
    z: Float[Tensor, "*batch K X"],
    taper: Float[Tensor, "*batch Y X"],
    cov: Float[Tensor, "*batch Y Y"] | None = None,
    blocks: list[int] | None = None,
) -> Gains:
    """The gains from one factorisation for each point, however precise the observations are.

    With `cov`, S is not yet whitened. `blocks` counts the rows of each set of anomalies, where S
    stacks several.
    """
    batch = torch.broadcast_shapes(s.shape[:-2], z.shape[:-2], taper.shape[:-2])
    taper = taper.expand(*batch, -1, z.shape[-1]).mT
    count = most_in_reach(taper)
    per_point = batch.numel() * count * (s.shape[-2] + s.shape[-1])
    points = max(1, EXACT_CHUNK // per_point)
    centered = torch.cat([recenter(rows) for rows in s.split(blocks or s.shape[-2], -2)], -2)
    wide = centered.expand(*batch, -1, -1), None if cov is None else widest(cov)
    chunks = zip(widest(z).mT.split(points, -2), widest(taper).split(points, -2), strict=True)
    gains = torch.cat([_point_gains(*wide, *chunk, count) for chunk in chunks], dim=-3)
    gain, reduced = gains.to(s.dtype).transpose(-3, -2).unbind(-1)
    return gain, reduced


def _point_gains(
    s: Float[Tensor, "*batch K Y"],
    cov: Float[Tensor, "*batch Y Y"] | None,
    z: Float[Tensor, "*batch P K"],
    taper: Float[Tensor, "*batch P Y"],
    count: int,
) -> Float[Tensor, "*batch P Y 2"]:
    local = Neighbourhoods(taper, count, cov)
    return local.unwhiten_gains(torch.cat(ridge_solve(local.whiten(s), z.unsqueeze(-1)), dim=-1))
