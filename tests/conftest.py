import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parents[1]

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "torchda",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("torchda")

# The tests' tensors are so small that more threads only add overhead. The variable reaches
# pytest's workers and the commands that tests start, whose threads would compete for the cores.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
gc.disable()  # until the tests are collected


def pytest_collection_finish():
    """Searching the imported libraries for garbage would take a fifth of the time."""
    gc.freeze()
    gc.enable()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def data_file():
    """A function from the name of a real data file, which the repository lacks, to its path."""
    folder = ROOT / (os.environ.get("TORCHDA_TEST_DATA") or "../shared/data")

    def find(name):
        path = (folder / name).resolve()
        if not path.is_file():
            reason = f"{path} is absent; set TORCHDA_TEST_DATA to the folder that holds {name}"
            if os.environ.get("TORCHDA_REQUIRE_DATA") == "1":
                pytest.fail(reason, pytrace=False)
            pytest.skip(reason)
        return path

    return find
