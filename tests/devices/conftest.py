import contextlib

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.cli.conftest import refusal, run, waves  # noqa: F401
from tests.devices.imitation import imitated


class HostDraws(TorchFunctionMode):
    """Draw on the CPU for a GPU too, whose generators give other numbers for the same seed."""

    def __init__(self):
        super().__init__()
        self.twins = {}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        generator, device = kwargs.get("generator"), kwargs.get("device")
        if generator is None or generator.device.type == "cpu" or device is None:
            return function(*args, **kwargs)
        if generator not in self.twins:
            self.twins[generator] = torch.Generator().manual_seed(generator.initial_seed())
        on_host = {"generator": self.twins[generator], "device": "cpu"}
        return function(*args, **kwargs | on_host).to(device)


@contextlib.contextmanager
def real():
    with HostDraws():
        yield torch.device("cuda", 0)


NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no GPU.")


@pytest.fixture(params=[imitated, pytest.param(real, marks=NO_GPU)], ids=["imitated", "cuda"])
def gpu(request):
    """A context that yields a device other than the CPU, with the CPU's random numbers."""
    return request.param
