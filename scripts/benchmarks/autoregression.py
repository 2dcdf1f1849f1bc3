"""The linear-Gaussian model on which particle filters meet the exact answer."""

from typing import Any

import torch
from torch import Tensor, nn

import torchda as da

from .config import BenchmarkError, Config, number, require

PARAMETERS = ("F", "log Q", "log R")


def check(where: str, values: Any) -> None:
    require(where, values, "F", "Q", "R")
    number(f"{where}.F", values["F"])
    for key in ("Q", "R"):
        if number(f"{where}.{key}", values[key]) == 0:
            raise BenchmarkError(f"{where}.{key} should be above 0.")


def system(transition: Tensor, log_q: Tensor, log_r: Tensor) -> da.StateSpaceModel:
    """x′ = F x + N(0, Q) and y = x + N(0, R), from N(0, I). F is (*batch, X, X)."""
    return da.StateSpaceModel(
        dynamics=da.models.Linear(transition),
        observation=nn.Identity(),
        prior=da.Gaussian(transition.new_zeros(transition.shape[-1]), var=1.0),
        obs_noise=da.Gaussian(var=log_r.exp()),
        process_noise=da.Gaussian(var=log_q.exp()),
    )


def parameters(values: Config, dim: int = 1) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments of `system` for `dim` independent copies of one autoregression, in float64."""
    ones = torch.ones(dim, dtype=torch.float64)
    return (values["F"] * ones).diag(), (values["Q"] * ones).log(), (values["R"] * ones).log()
