"""The ensemble smoother's update, for any number of parameters."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchda.analysis.ensemble import precise_gains, singular_gains
from torchda.analysis.letkf import exact_gains, local_gains
from torchda.core.noise import Independent
from torchda.inverse import localization as local
from torchda.inverse.problem import InverseProblem
from torchda.inverse.survivors import Survivors
from torchda.linalg.basic import default_tolerance, identity, large_empty, widest

CHUNK = 2**19  # entries of the ensemble that are updated at a time, to stay in the cache


class Update:
    """Move each member by its residual times the Kalman gain of the ensemble.

    Args:
        predicted: The anomalies of the predictions.
        residuals: The perturbed data less each member's prediction. For the square-root form,
            the data less the mean prediction, as one row.
        inflation: Multiplies R.
        magnitude: Of the outputs that the predictions came from, which sets their rounding.
    """

    def __init__(
        self,
        problem: InverseProblem,
        group: Survivors,
        predicted: Float[Tensor, "*batch N Y"],
        residuals: Float[Tensor, "*batch #N Y"],
        inflation: Float[Tensor, "*batch 1 1"],
        magnitude: Float[Tensor, "*batch 1 Y"],
    ) -> None:
        self._problem, self._group = problem, group
        self._predicted, self._residuals, self._magnitude = (
            x * inflation.rsqrt() for x in (predicted, residuals, magnitude)
        )
        self._square_root = residuals.shape[-2] == 1

    def apply(
        self, members: Float[Tensor, "*batch N X"], localization: Any = None
    ) -> Float[Tensor, "*batch N X"]:
        """The updated members. Nothing else of their size is formed."""
        size, dim = members.shape[-2:]
        if localization is not None:
            return _joined(self._local(members, localization), dim)
        if dim <= size:
            return members + self._global(widest(members)).to(members)
        # The update is linear in the members, so that of the identity is its matrix.
        matrix = self._global(identity(size, self._predicted)).to(members)
        return _transformed(members, matrix, self._group.mean(identity(size, members)))

    def _global(self, members: Tensor) -> Tensor:
        group, noise = self._group, self._problem.noise
        z = group.root(group.center(members).anomalies)
        if noise is not None:
            predicted, residuals = noise.whiten(self._predicted), noise.whiten(self._residuals)
            return self._increments(predicted, residuals, *precise_gains(group.root(predicted), z))
        rounding = default_tolerance(self._problem.like.dtype)
        s, root = group.root(self._predicted), self._problem.noise_root
        gains = singular_gains(s, z, root, self._magnitude, rounding, self._square_root)
        return self._increments(self._predicted, self._residuals, *gains)

    def _local(self, members: Tensor, localization: Any) -> Iterator[Tensor]:
        problem, group, noise = self._problem, self._group, self._problem.noise
        assert noise is not None
        predicted, residuals, cov = self._predicted, self._residuals, None
        if isinstance(noise, Independent):
            predicted, residuals = noise.whiten(predicted), noise.whiten(residuals)
        else:
            cov = noise.cov
        s, width = group.root(predicted), local.chunk_width(problem)
        chunks = members.split(width, -1)
        roots = (group.root(group.center(x).anomalies) for x in chunks)
        tapered = local.tapers(localization, problem, s, roots, group.count(problem.like), width)
        for x, (z, taper) in zip(chunks, tapered, strict=True):
            z, taper = widest(z), widest(taper)
            gains = local_gains(s, z, taper) if cov is None else exact_gains(s, z, taper, cov)
            yield x + self._increments(predicted, residuals, *gains).to(x)

    def _increments(
        self, predicted: Tensor, residuals: Tensor, gain: Tensor, reduced_gain: Tensor
    ) -> Tensor:
        increments = residuals @ gain
        if self._square_root:
            increments = increments - predicted @ reduced_gain
        return increments.where(self._group.alive, 0)


def _transformed(
    members: Float[Tensor, "*batch N X"],
    matrix: Float[Tensor, "*batch N N"],
    weights: Float[Tensor, "*batch 1 N"],
) -> Float[Tensor, "*batch N X"]:
    """The members, plus the matrix times their anomalies from the mean with these weights."""
    width = max(1, CHUNK // members.shape[-2])
    if members.requires_grad or matrix.requires_grad or members.shape[-1] <= width:
        return members + matrix @ (members - weights @ members)
    members = members.expand(*matrix.shape[:-1], -1)
    updated, scratch = large_empty(members.shape, members), members.new_empty(2, 0)
    for x, place in zip(members.split(width, -1), updated.split(width, -1), strict=True):
        anomalies, increments = scratch.resize_(2, *x.shape)
        torch.matmul(matrix, torch.sub(x, weights @ x, out=anomalies), out=increments)
        torch.add(x, increments, out=place)
    return updated


def _joined(chunks: Iterator[Tensor], dim: int) -> Tensor:
    """Concatenate columns, without holding them all twice unless a gradient needs that."""
    first = next(chunks)
    if first.requires_grad or first.shape[-1] == dim:
        return torch.cat([first, *chunks], -1)
    whole = large_empty((*first.shape[:-1], dim), first)
    places = whole.split(first.shape[-1], -1)
    for place, chunk in zip(places, itertools.chain([first], chunks), strict=True):
        place.copy_(chunk)
    return whole
