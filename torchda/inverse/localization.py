"""The weight of each observation for each parameter: by distance, by correlation, or as given."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy import special
from torch import Tensor, nn

from torchda.analysis.ensemble import column_lengths
from torchda.analysis.localization import (
    by_correlation,
    checked_weights,
    weights_by_correlation,
    weights_towards,
)
from torchda.core.calling import Call, parameters_of
from torchda.core.values import Value, cast, current, require, require_components, store
from torchda.inverse.problem import InverseProblem
from torchda.inverse.survivors import Survivors
from torchda.linalg.basic import add_identity, diagonal, widest

THREE_SIGMA = 0.0027
CHUNK = 2**22  # weights that are held at a time
RIDGE = 1e-4  # of a local regression, as a share of the variance in reach


class CorrelationThreshold(nn.Module):
    """Update a parameter only from the observations whose |correlation| with it exceeds this.

    It needs no places. The default is the sample correlation that an unrelated pair exceeds with
    probability 0.27% (3/√N for large N), or with probability 1/Y if that is less. So a parameter
    meets at most one spurious observation, on average.
    """

    threshold: Value | None

    def __init__(self, threshold: Value | None = None) -> None:
        super().__init__()
        store(self, "threshold", threshold)
        if threshold is not None:
            value = current(self.threshold, "threshold")
            require("threshold", (value >= 0) & (value <= 1), value, "between 0 and 1")
            require_components("threshold", value, 1)

    def forward(
        self,
        correlation: Float[Tensor, "*batch Y X"],
        members: Float[Tensor, "*batch 1 1"],
        observations: Float[Tensor, "*batch 1 1"],
    ) -> Float[Tensor, "*batch Y X"]:
        if self.threshold is not None:
            threshold = torch.atleast_1d(cast(self.threshold, correlation)).unsqueeze(-1)
        else:
            n, count = np.array(members.tolist()), np.array(observations.tolist())
            chance = np.minimum(THREE_SIGMA, 1 / count.clip(min=1))
            # Between independent normal variables, r² follows Beta(1/2, (n − 2) / 2).
            squared = np.where(n > 2, special.betainccinv(0.5, n / 2 - 1, chance), 2)
            threshold = cast(squared**0.5, correlation)
        # `ceil` keeps a learned threshold in the graph, with a gradient of zero.
        return (correlation.abs() - threshold).ceil().clamp(0, 1)


def check_localization(localization: Any) -> None:
    if localization is None:
        return
    if isinstance(localization, type | str) or (
        _given(localization) and current(localization, "localization").ndim < 2
    ):
        raise ValueError(
            "localization must be a taper such as GaspariCohn(half_width), a "
            f"CorrelationThreshold(), weights of shape (Y, X), or None; got {localization!r:.80}."
        )


def _given(localization: Any) -> bool:
    """Whether it is the weights themselves, perhaps as a learned constant."""
    return not callable(localization) or parameters_of(localization) == {}


def prepare(localization: Any, problem: InverseProblem) -> None:
    """Check a localization, and admit its batch axes."""
    problem.require_invertible_noise("Localization")
    if not (_given(localization) or by_correlation(localization)) and problem.geometry is None:
        raise ValueError(
            "Localization by distance needs the places of the parameters and the observations. "
            "Pass geometry=geometry.Euclidean(…), or use CorrelationThreshold()."
        )
    width, two = chunk_width(problem), problem.like.new_full((1, 1), 2)
    s, z = two.new_zeros(2, problem.obs_dim), two.new_zeros(2, min(width, problem.dim))
    weights = next(tapers(localization, problem, s, iter([z]), two, width))[1]
    problem.admit("localization", weights.shape[:-2])


def chunk_width(problem: InverseProblem) -> int:
    return max(1, CHUNK // max(problem.obs_dim, problem.members))


def tapers(
    localization: Any,
    problem: InverseProblem,
    s: Float[Tensor, "*batch N Y"],
    chunks: Iterator[Float[Tensor, "*batch N width"]],
    members: Float[Tensor, "*batch 1 1"],
    width: int,
) -> Iterator[tuple[Tensor, Float[Tensor, "*batch Y width"]]]:
    """Each chunk of the parameters' anomalies with its weights. `s` are the predictions'."""
    like = problem.like
    if _given(localization):
        shaped = like.new_empty(()).expand(problem.obs_dim, problem.dim)
        weights = checked_weights(current(localization), shaped)
        yield from zip(chunks, weights.split(width, -1), strict=True)
    elif by_correlation(localization):
        call = Call("localization", localization, ("members", "observations"))
        count = problem.present.sum(-1, keepdim=True).to(like)
        unit = (s / column_lengths(s)).mT.to(like)
        for z in chunks:
            correlation = unit @ (z / column_lengths(z)).to(like)
            yield z, weights_by_correlation(call, correlation, members, count)
    else:
        geometry = problem.geometry
        assert geometry is not None
        parts = (slice(first, first + width) for first in range(0, problem.dim, width))
        pieces = (weights_towards(localization, geometry, geometry.state, like, x) for x in parts)
        yield from zip(chunks, pieces, strict=True)


def regressed(
    localization: Any,
    problem: InverseProblem,
    group: Survivors,
    anomalies: Float[Tensor, "*batch N X"],
    outputs: Float[Tensor, "*batch N Y"],
    rows: Float[Tensor, "*batch M X"],
) -> Float[Tensor, "*batch M Y"]:
    """The rows times the slopes of each output on the parameters in its reach.

    For an output g with weights D = diag(ρ), those are D Aᵀ (A D Aᵀ + ridge)⁻¹ g.
    """
    size, count = problem.members, group.count(problem.like)
    width = max(1, min(chunk_width(problem), CHUNK // size**2))

    def tapered() -> Iterator[tuple[Tensor, Tensor]]:
        chunks = iter(anomalies.split(width, -1))
        found = tapers(localization, problem, outputs, chunks, count, width)
        return ((a, widest(weights)) for a, weights in found)

    products = (w @ (a.unsqueeze(-2) * a.unsqueeze(-3)).flatten(-3, -2).mT for a, w in tapered())
    grams = functools.reduce(torch.add, products).unflatten(-1, (size, size))
    ridge = RIDGE * diagonal(grams).sum(-1, keepdim=True)
    ridge = ridge.masked_fill(ridge == 0, 1)
    solved = torch.linalg.solve_ex(add_identity(grams / ridge[..., None]), outputs.mT[..., None])
    dual = solved.result.squeeze(-1) / ridge
    pairs = zip(tapered(), rows.split(width, -1), strict=True)
    return functools.reduce(torch.add, (x @ (w * (dual @ a)).mT for (a, w), x in pairs))
