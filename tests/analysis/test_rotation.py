import pytest
import torch

from tests.helpers import close
from torchda.analysis.ensemble import rotate


@pytest.mark.parametrize("size", [2, 3, 6])
def test_rotations_keep_the_moments_and_favour_no_direction(size):
    centring = torch.eye(size, dtype=torch.float64) - 1 / torch.tensor(size, dtype=torch.float64)
    rotated = rotate(centring.expand(4000, -1, -1), torch.Generator().manual_seed(0))
    close(rotated.sum(-2), 0)
    close(rotated.mT @ rotated - centring, 0)
    # QR without its sign correction has a mean far from zero.
    close(rotated.mean(0), 0, 0.04)
