"""What a large problem may allocate."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchda as da
from tests.helpers import NAN


class Allocations(TorchDispatchMode):
    """The bytes of each result that shares no memory with an argument."""

    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        def storages(tree):
            found = (x.untyped_storage() for x in tree_leaves(tree) if isinstance(x, torch.Tensor))
            return {storage.data_ptr(): storage.nbytes() for storage in found}

        result, old = function(*args, **kwargs or {}), storages((args, kwargs))
        if function is torch.ops.aten.lift_fresh.default:  # memory that NumPy allocated
            old = {}
        self.sizes += [size for place, size in storages(result).items() if place not in old]
        return result


@pytest.mark.filterwarnings("ignore::torchda.FailureWarning")
@pytest.mark.parametrize(
    ("stochastic", "noise"),
    [(True, da.Gaussian(var=1.0)), (False, da.Gaussian(factor=torch.ones(1, 4000)))],
)
def test_a_step_allocates_nothing_large_but_its_result(stochastic, noise):
    # A Y × Y matrix would be large too.
    members = torch.randn(20, 500_000, generator=torch.Generator().manual_seed(0))
    outputs, y = members[:, :4000].clone(), torch.zeros(4000)
    outputs[3] = y[5] = NAN
    with Allocations() as allocations:
        da.Inversion(da.ESMDA(4, stochastic=stochastic), members, y, noise, seed=0).tell(outputs)
    assert [size for size in allocations.sizes if size > members.nbytes / 10] == [members.nbytes]
