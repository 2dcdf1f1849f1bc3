import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchda as da
from tests import oracles
from tests.helpers import close, ring, tensor


@given(st.floats(1e-6, 1e6))
def test_gaspari_cohn_is_the_published_polynomial(half_width):
    distance = np.linspace(0, 3, 61) * half_width
    found = da.GaspariCohn(half_width)(tensor(distance))
    close(found, oracles.gaspari_cohn(distance, half_width))


def test_gaspari_cohn_is_never_negative_and_ends_at_twice_the_half_width():
    assert (da.GaspariCohn(1)(torch.linspace(1.9, 2, 1000)) >= 0).all()
    assert da.GaspariCohn(3)(tensor([0, 6, 1e300])).tolist() == [1, 0, 0]


@pytest.mark.parametrize("kind", [da.GaspariCohn, da.GaussianTaper, da.StepTaper])
def test_the_gradient_in_the_length_holds_at_the_knots(kind):
    distance = tensor([0, 0.5, 3, 4, 30] + [2] * (kind is not da.StepTaper))
    assert torch.autograd.gradcheck(lambda c: kind(c)(distance), tensor(2.0).requires_grad_())


def test_gaussian_and_step_tapers():
    close(da.GaussianTaper(2)(tensor([0, 2, 8, 8.1])), [1, np.exp(-0.5), np.exp(-8), 0])
    close(da.StepTaper(3)(tensor([0, 1, 3, 3.001, 50])), [1, 1, 1, 0, 0])


def test_a_taper_may_name_the_signed_offset_from_variable_to_observation():
    def one_ahead(distance, offset):
        return 1.0 * (offset[..., 0] == 1)

    members = tensor(np.random.default_rng(0).normal(size=(4, 8)))
    model = ring(observation=da.models.Select([0]), prior=da.Ensemble(members))
    result = da.assimilate(da.LETKF(4, localization=one_ahead), model, tensor([[3]]))
    assert (~result.mean[0].isclose(members.mean(0))).nonzero().tolist() == [[7]]


@pytest.mark.parametrize("kind", [da.EnKF, da.LETKF])
def test_a_taper_may_be_a_boolean_mask(kind):
    found, expected = (
        da.assimilate(kind(4, localization=taper), ring(), np.ones((2, 4)), seed=0).mean
        for taper in (lambda distance: distance <= 1, da.StepTaper(1))
    )
    close(found, expected)
