"""Under autocast, networks take the lower precision and nothing else does."""

import pytest
import torch
from torch import nn

import torchda as da
from tests.methods.catalogue import METHODS
from tests.methods.test_contract import MEMBERS, H, data, system

pytestmark = pytest.mark.filterwarnings("ignore::torchda.CollapseWarning")


def half():
    return torch.autocast("cpu", torch.bfloat16)


@pytest.mark.parametrize("name", ["kalman", "enkf", "letkf", "ienks-rotated", "particle-optimal"])
def test_a_run_without_networks_is_unchanged(name):
    def solve():
        model = system().float()
        result = da.assimilate(METHODS[name](), model, data(2).float(), seed=0)
        ahead = da.forecast(METHODS[name](), model, result.state, 2)
        return result.mean, ahead.var, da.simulate(model, 3, seed=0)[1]

    with half():
        found = solve()
        assert torch.is_autocast_enabled("cpu")
    assert all(map(torch.equal, found, solve()))


def test_an_inversion_is_unchanged():
    def solve():
        run = da.Inversion(
            da.ESMDA(1), MEMBERS.float(), torch.ones(3), da.Gaussian(var=1.0), seed=0
        )
        run.tell((MEMBERS @ H.mT).float())
        return run.ensemble

    with half():
        found = solve()
    assert torch.equal(found, solve())


class Watched(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.dtypes = nn.Linear(4, 4), set()

    def forward(self, members):
        self.dtypes.add((h := self.layer(members)).dtype)
        return 1 + h.float().mean(-2).sigmoid() / 10


@pytest.mark.parametrize("checkpoint_every", [None, 2])
def test_a_network_takes_it_also_when_the_backward_pass_repeats_its_cycles(checkpoint_every):
    method, y = da.ETKF(6, network := Watched()), data(2).float()
    with half():
        result = da.assimilate(
            method, system().float(), y, seed=0, checkpoint_every=checkpoint_every
        )
    result.var.sum().backward()
    assert network.dtypes == {torch.bfloat16}
    assert result.mean.dtype == network.layer.weight.grad.dtype == torch.float32
    full = da.assimilate(method, system().float(), y, seed=0)
    assert 0 < (full.var - result.var).abs().max() < 1e-3
