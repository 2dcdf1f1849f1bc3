"""Bounded parameters."""

import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import close, tensor
from tests.inverse.catalogue import methods, model

INF = np.inf
LOWER, UPPER = tensor([-1, -INF, 0.5, -INF, 0, 0, 0]), tensor([INF, 3, 2, INF, INF, INF, INF])


def bound(z):
    a, b, c, d, rest = z.tensor_split([1, 2, 3, 4], -1)
    return torch.cat([a.exp() - 1, 3 - (-b).exp(), 0.5 + 1.5 * c.sigmoid(), d, rest.exp()], -1)


@methods()
def test_bounds_equal_a_run_on_transformed_parameters(entry):
    z, limits = entry.members - 1, {"lower": LOWER[: entry.dim], "upper": UPPER[: entry.dim]}
    found = entry.run(ensemble=bound(z), **limits)
    expected = entry.run(ensemble=z, forward=lambda z: model(bound(z)))
    close(found.ensemble, bound(expected.ensemble))
    close(found.mean, bound(expected.ensemble).mean(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("y", [-1e6, 1e6])
@pytest.mark.parametrize(("lower", "upper"), [(0, INF), (-INF, 1), (0.125, 0.875)])
def test_bounds_hold_strictly_however_hard_the_data_pull(lower, upper, y, dtype):
    members = tensor([[0.2], [0.5], [0.7]], dtype).requires_grad_()
    problem = torch.tanh, members, [y], da.Gaussian(std=0.01)
    found = da.invert(da.ESMDA(2), *problem, lower=lower, upper=upper, seed=0).ensemble
    assert ((lower < found) & (found < upper)).all()
    assert torch.autograd.grad(found.tanh().sum(), members)[0].isfinite().all()


def test_a_tiny_positive_member_keeps_its_digits():
    members = tensor([[1e-200], [1], [2]])
    result = da.invert(da.ES(), abs, members, [np.nan], da.Gaussian(var=1.0), lower=0)
    close(result.ensemble / members, 1.0, 1e-12)


@pytest.mark.parametrize(
    ("dtype", "bounds"),
    [
        (torch.float32, {"lower": -1e6}),
        (torch.float32, {"lower": -1e8, "upper": 1e8}),
        (torch.float64, {"upper": 1e20}),
    ],
)
def test_bounds_that_would_round_the_members_away_are_refused(dtype, bounds):
    members = torch.linspace(0.9, 1.1, 20, dtype=dtype)[:, None]
    with pytest.raises(ValueError, match="Use inf for no bound"):
        da.Inversion(da.ES(), members, [1], da.Gaussian(var=1), **bounds)
