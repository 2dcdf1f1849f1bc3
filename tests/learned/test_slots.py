import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import torchda as da
from torchda.learned import FreeTaper, InflationNetwork, Positive, StencilDynamics


def ring(dim=12, every=3):
    system = da.StateSpaceModel(
        da.models.Lorenz96(dim=dim),
        da.models.Select(range(0, dim, every)),
        da.Gaussian(torch.linspace(-3, 6, dim, dtype=torch.float64), std=1.0),
        da.Gaussian(var=1.0),
    )
    return system, da.simulate(system, 4, batch=(2,), seed=0)[1]


def shaken(module, seed=0):
    """A module with weights as arbitrary as trained ones."""
    generator = torch.Generator().manual_seed(seed)
    for parameter in module.parameters():
        parameter.data += 0.2 * torch.randn(parameter.shape, generator=generator)
    return module.double()


def test_untrained_slots_are_the_classical_filter():
    system, y = ring()
    fixed = da.assimilate(da.LETKF(5, 1.1, localization=da.GaspariCohn(2.0)), system, y, seed=0)
    for inflation in (Positive(1.1), InflationNetwork(1.1)):
        method = da.LETKF(5, inflation, localization=da.GaspariCohn(Positive(2.0)))
        learned = da.assimilate(method, system, y, seed=0)
        torch.testing.assert_close(learned.var, fixed.var, rtol=1e-5, atol=0)


@pytest.mark.parametrize("axes", [0, 1, 2])
def test_a_free_taper_starts_as_gaspari_cohn(axes):
    offset = torch.linspace(-15, 15, 61)[None, :, None] * torch.ones(max(axes, 1))
    distance = offset.norm(dim=-1)
    weights = FreeTaper(3.0, knots=32, axes=axes)(distance, offset)
    torch.testing.assert_close(weights, da.GaspariCohn(3.0)(distance), atol=0.02, rtol=0)
    assert torch.equal(weights > 0, distance < 12)


@given(st.integers(0, 999), st.integers(1, 3))
def test_a_signed_taper_interpolates_its_knots(seed, axes):
    taper = shaken(FreeTaper(1.0, reach=3.0, knots=3, axes=axes), seed)
    offset = np.random.default_rng(seed).uniform(-1.7, 1.7, (2, 9, axes))
    table = np.pad(taper.log_weights.detach().exp().numpy(), 1)
    expected = RegularGridInterpolator([np.arange(-3, 4)] * axes, table)(offset)
    offset = torch.from_numpy(offset)
    np.testing.assert_allclose(taper(offset.norm(dim=-1), offset).detach(), expected)


@pytest.mark.parametrize("make", [da.EnKF, da.ETKF, da.LETKF])
@pytest.mark.parametrize("slot", ["inflation", "forecast_inflation"])
def test_the_gradient_of_every_learned_weight_matches_a_finite_difference(make, slot):
    system, y = ring()
    y[0, 1], y[1, 2, :2] = torch.nan, torch.nan
    taper = {} if make is da.ETKF else {"localization": FreeTaper(2.0, knots=4, axes=1)}
    method = shaken(make(5, **{slot: InflationNetwork(1.05, scale=3.0, hidden=3)}, **taper))

    def loss():
        return da.assimilate(method, system, y, seed=0).mean.square().mean()

    loss().backward()
    for parameter in method.parameters():
        step = 1e-6 * parameter.grad / parameter.grad.norm()
        parameter.data += step
        above = loss()
        parameter.data -= 2 * step
        below = loss()
        parameter.data += step
        assert ((above - below) / 2e-6).item() == pytest.approx(
            parameter.grad.norm().item(), rel=1e-3
        )


def network_inputs(dim, members, units=1.0):
    generator = torch.Generator().manual_seed(0)
    after, before = torch.randn(2, members, dim, generator=generator, dtype=torch.float64)
    innovation = torch.randn(dim // 3, generator=generator, dtype=torch.float64)
    geometry = da.geometry.Euclidean(torch.arange(dim), torch.arange(0, dim, 3), period=dim)
    return units * after, units * before, units * innovation, torch.ones(dim // 3) > 0, geometry


@pytest.mark.parametrize(("dim", "members"), [(12, 4), (30, 9)])
def test_the_network_turns_with_the_ring_and_ignores_the_members_order(dim, members):
    network = shaken(InflationNetwork())
    after, before, innovation, present, geometry = network_inputs(dim, members)
    factors = network(after, before, innovation, present, geometry)
    assert factors.std() > 0.01
    turned = [x.roll(3, -1).flip(0) for x in (after, before)]
    moved = network(*turned, innovation.roll(1), present, geometry)
    torch.testing.assert_close(moved, factors.roll(3))


def test_the_network_does_not_depend_on_units_and_survives_a_collapse():
    network = shaken(InflationNetwork())
    factors = network(*network_inputs(12, 5))
    network.scale = 1e-9
    torch.testing.assert_close(network(*network_inputs(12, 5, units=1e-9)), factors)
    network(*network_inputs(12, 5, units=0.0)).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_slots_for_one_kind_of_geometry_refuse_another():
    system, y = ring()
    with pytest.raises(ValueError, match="2 coordinate axes, but the system has one with 1"):
        da.assimilate(da.ETKF(5, InflationNetwork(axes=2)), system, y)
    with pytest.raises(ValueError, match="offsets along 2 axes"):
        da.assimilate(da.LETKF(5, localization=FreeTaper(2.0, axes=2)), system, y)


def test_stencil_dynamics_are_a_damped_average_of_the_neighbours():
    places = torch.arange(8)
    dynamics = StencilDynamics(da.geometry.Euclidean(places, places, period=8), persistence=0.5)
    dynamics.share_logits.data = torch.tensor([0.6, 0.3, 0.1]).log()
    x = torch.arange(8.0) ** 2
    torch.testing.assert_close(dynamics(x), 0.5 * (0.6 * x + 0.3 * x.roll(1) + 0.1 * x.roll(-1)))


def test_learned_slots_create_nothing_on_the_default_device():
    system, y = ring()
    with torch.device("meta"):
        taper = FreeTaper(2.0, axes=1)
        method = da.LETKF(
            5, InflationNetwork(), localization=taper, forecast_inflation=Positive(1.1)
        )
        result = da.assimilate(method, system, y, seed=0)
    assert torch.equal(result.mean, da.assimilate(method, system, y, seed=0).mean)
