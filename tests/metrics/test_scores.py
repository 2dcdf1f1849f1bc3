import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import NAN, close, tensor
from torchda.metrics.scores import rank_histogram


def test_rmse_is_over_the_state_axis_and_broadcasts_a_grid():
    estimate = np.random.default_rng(0).normal(size=(2, 3, 5, 4))
    truth = estimate[0] ** 2
    close(da.rmse(estimate, truth), np.sqrt(np.mean((estimate - truth) ** 2, -1)))


def test_rmse_takes_whole_numbers():
    close(da.rmse([[1, 7]], [[0, 0]]), [5], 1e-6)


def test_rmse_has_a_gradient_at_zero_error():
    x = torch.ones(2, 3, requires_grad=True)
    close(torch.autograd.grad(da.rmse(x, x.detach()).sum(), x)[0], 0)


@pytest.mark.parametrize("shape", [(5, 1), (1, 4), (4, 5), (3, 5, 4), ()])
def test_rmse_never_guesses_axes(shape):
    with pytest.raises(ValueError, match="shape"):
        da.rmse(torch.zeros(2, 5, 4), torch.zeros(shape))


def test_the_rank_histogram_counts_members_below_the_truth():
    ensemble = tensor([[0] * 5, [1] * 5, [2, 2, 2, 2, NAN]])
    assert rank_histogram(ensemble, tensor([-1, 1.5, 1.2, NAN, 9])).tolist() == [1, 0, 2, 0]
