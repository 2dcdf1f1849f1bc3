"""Static anomalies that join the ensemble in the analysis."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor, nn

from torchda.analysis.ensemble import Centered, center
from torchda.core.problem import Problem
from torchda.core.values import (
    Value,
    cast,
    require_components,
    require_non_negative,
    require_rows,
    store,
)
from torchda.linalg.basic import safe_sqrt


class Climatology(nn.Module):
    """A static covariance: `weight` times that of the `samples`, (K, X), about their mean."""

    samples: Value
    weight: Value

    def __init__(self, samples: Value, weight: Value = 1.0) -> None:
        super().__init__()
        store(self, "samples", samples)
        store(self, "weight", weight)
        require_rows("Climatology's samples", self.samples, "(K, X)", "samples")
        require_non_negative("Climatology's weight", self.weight)


class Hybrid(nn.Module):
    """The covariance `ensemble_weight` × the ensemble's, plus one or more `Climatology`."""

    ensemble_weight: Value

    def __init__(
        self, static: Climatology | Sequence[Climatology], ensemble_weight: Value = 1.0
    ) -> None:
        super().__init__()
        parts = list(static) if isinstance(static, Sequence | nn.ModuleList) else [static]
        if not parts or not all(isinstance(part, Climatology) for part in parts):
            raise ValueError("Hybrid takes one Climatology(samples, weight), or a list of them.")
        self.static = nn.ModuleList(parts)
        store(self, "ensemble_weight", ensemble_weight)
        require_non_negative("ensemble_weight", self.ensemble_weight)


class Blend(NamedTuple):
    """A hybrid covariance made ready for one run. The scales are the weights' square roots."""

    ensemble_scale: Float[Tensor, "*batch 1 1"]
    static: list[tuple[Centered, Float[Tensor, "*batch 1 1"]]]

    @property
    def sizes(self) -> list[int]:
        return [samples.anomalies.shape[-2] for samples, _ in self.static]


def prepare_blend(hybrid: Hybrid, problem: Problem) -> Blend:
    def scale(name: str, stored: object) -> Tensor:
        weight = cast(stored, problem.like)
        require_components(name, weight, 1)
        require_non_negative(name, weight)
        return safe_sqrt(problem.parameter(name, weight)).unsqueeze(-1)

    static = []
    for index, part in enumerate(hybrid.static):
        name, samples = f"Climatology {index}", cast(part.samples, problem.like)
        if samples.shape[-1] != problem.state_dim:
            raise ValueError(
                f"{name} has samples of shape {tuple(samples.shape)}; "
                f"expected (K, {problem.state_dim})."
            )
        problem.admit(name, samples.shape[:-2])
        static.append((center(samples), scale(f"{name}'s weight", part.weight)))
    return Blend(scale("ensemble_weight", hybrid.ensemble_weight), static)
