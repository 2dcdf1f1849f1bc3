import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson, solve_ivp
from scipy.signal import convolve2d
from torch._subclasses import FakeTensorMode

from tests.helpers import close, ring, tensor
from tests.models.test_models import trajectory
from torchda.io.description import describe, rebuild
from torchda.models import NavierStokes2D, turbulence

IDEAL = {"viscosity": 0.0, "drag": 0.0, "forcing": 0.0, "forcing_waves": 1}
EVERY_TERM = {"length": 5.0, "viscosity": 0.02, "hyperviscosity": 1e-3, "drag": 0.3}
EVERY_TERM |= {"forcing": 0.7, "beta": 1.5, "deformation_radius": 0.8}


def grid(size, length=2 * math.pi):
    """The x and the y of each component."""
    return [x.ravel() for x in np.meshgrid(*[length * np.arange(size) / size] * 2)]


def waves(size, length=2 * math.pi):
    """The resolved wavenumbers, (M, M) each, and those waves' values, (M, M, X)."""
    most = math.ceil(size / 3) - 1
    kx, ky = np.meshgrid(*[2 * np.pi / length * np.arange(-most, most + 1)] * 2)
    x, y = grid(size, length)
    return kx, ky, np.exp(1j * (kx[..., None] * x + ky[..., None] * y))


def rough(size, seed=0):
    """Noise in every resolved wave, with no mean."""
    basis, noise = waves(size)[2], np.random.default_rng(seed).normal(0, 3, size**2)
    q = np.tensordot(basis.conj() @ noise, basis, 2).real / size**2
    return tensor(q - q.mean())


def galerkin(q, time, length, viscosity, hyperviscosity, drag, forcing, beta, deformation_radius):
    """The Jacobian as a sum over triads of waves, which needs no FFT and has no aliasing."""
    size = math.isqrt(len(q))
    kx, ky, basis = waves(size, length)
    k2, k, y = kx**2 + ky**2, 2 * (2 * np.pi / length), grid(size, length)[1]
    start, force = (basis.conj() @ x / size**2 for x in (q, -forcing * k * np.cos(k * y)))

    def rhs(t, q):
        q = q.reshape(k2.shape)
        psi = -q / (k2 + deformation_radius**-2)
        u, v = -1j * ky * psi, 1j * kx * psi
        advection = convolve2d(u, 1j * kx * q, "same") + convolve2d(v, 1j * ky * q, "same")
        damping = drag + viscosity * k2 + hyperviscosity * k2**2
        return (force - advection - beta * v - damping * q).ravel()

    end = solve_ivp(rhs, (0, time), start.ravel(), method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return np.tensordot(end.reshape(k2.shape), basis, 2).real


def spectra(q, radius=math.inf):
    """Each wave's energy and enstrophy, (2, …, M, M), and its squared wavenumber."""
    kx, ky, basis = waves(math.isqrt(q.shape[-1]))
    enstrophy = np.abs(np.inner(q, basis.conj()) / q.shape[-1]) ** 2 / 2
    k2 = kx**2 + ky**2
    return np.stack([enstrophy / np.where(k2, k2 + radius**-2, np.inf), enstrophy]), k2


@pytest.mark.parametrize("size", [9, 10, 11, 12])
def test_white_noise_follows_a_sum_over_triads(size):
    q = np.random.default_rng(0).normal(0.5, 3, size**2)
    model = NavierStokes2D(size, dt=0.005, steps=60, forcing_waves=2, **EVERY_TERM)
    close(model(tensor(q)), galerkin(q, 0.3, **EVERY_TERM), 1e-8)


def test_the_error_is_of_fourth_order():
    q = rough(10)
    exact = tensor(galerkin(q.numpy(), 1, **EVERY_TERM))
    models = [
        NavierStokes2D(10, dt=1 / n, steps=n, forcing_waves=2, **EVERY_TERM) for n in (16, 32)
    ]
    coarse, fine = ((model(q) - exact).norm() for model in models)
    assert 14 < coarse / fine < 18


@pytest.mark.parametrize(("size", "beta", "radius"), [(15, 0, None), (16, 0, None), (16, 2, 0.5)])
def test_an_ideal_flow_keeps_its_energy_and_enstrophy(size, beta, radius):
    def invariants(q):
        return spectra(q.numpy(), radius or math.inf)[0].sum((-2, -1))

    q, drifts = rough(size), []
    for steps in (64, 128):
        model = NavierStokes2D(
            size, dt=4 / steps, steps=steps, beta=beta, deformation_radius=radius, **IDEAL
        )
        after = model(q)
        drifts.append(np.abs(invariants(after) / invariants(q) - 1))
    assert (after - q).norm() > q.norm()
    assert (drifts[1] < 1e-5).all()
    assert (drifts[0] > 14 * drifts[1]).all()


def test_the_budgets_of_energy_and_enstrophy_close():
    """Advection and β only move them between waves. The force and the damping do the rest."""
    terms = {"viscosity": 0.02, "hyperviscosity": 1e-3, "drag": 0.3, "forcing": 0.7, "beta": 1.5}
    model, states = NavierStokes2D(16, dt=0.01, forcing_waves=2, **terms), [rough(16)]
    for _ in range(60):
        states.append(model(states[-1]))
    q = torch.stack(states).numpy()
    held, k2 = spectra(q)
    lost = (2 * (0.3 + 0.02 * k2 + 1e-3 * k2**2) * held).sum((-2, -1))
    # The force is one wave, in which ψ is −q / 2².
    gained = np.outer([1 / 4, 1], (q * -0.7 * 2 * np.cos(2 * grid(16)[1])).mean(-1))
    totals = held.sum((-2, -1))
    close(totals[:, -1] - totals[:, 0], simpson(gained - lost, dx=0.01), 1e-7)


def test_taylor_green_vortices_only_decay():
    x, y = grid(12)
    q = tensor(np.cos(2 * x) * np.cos(3 * y))
    model = NavierStokes2D(12, dt=0.1, steps=10, **IDEAL | {"viscosity": 0.05})
    close(model(q), q * math.exp(-0.05 * 13), 1e-12)


@pytest.mark.parametrize("radius", [None, 0.5])
def test_a_rossby_wave_travels_west(radius):
    x, y = grid(12)
    model = NavierStokes2D(12, dt=0.1, steps=10, beta=3, deformation_radius=radius, **IDEAL)
    speed = -3 / (5 + (radius or math.inf) ** -2)
    close(model(tensor(np.sin(2 * x + y))), np.sin(2 * (x - speed) + y), 1e-12)


def test_from_rest_the_force_builds_up_kolmogorovs_laminar_flow():
    """u = F sin ky (1 − exp(−rt)) / r, where r = α + νk², and its vorticity is −uᵧ."""
    model, rate = NavierStokes2D(16, dt=0.02, steps=50), 0.1 + 0.01 * 16
    expected = -4 * np.cos(4 * grid(16)[1]) * (1 - math.exp(-rate)) / rate
    close(model(tensor(np.zeros(256))), expected)


@given(st.integers(7, 14), st.integers(0, 99), st.floats(0.01, 100), st.floats(0.01, 100))
def test_the_symmetries_the_units_and_single_precision(size, seed, metre, second):
    def run(q, **terms):
        model = NavierStokes2D(size, steps=2, **{"dt": 0.05, "forcing_waves": 1} | terms)
        return model(q.flatten(-2)).view_as(q)

    def mirrored(q):
        return q.flip(-2).roll(1, -2)

    q = tensor(np.random.default_rng(seed).normal(size=(2, size, size)))
    given, after = q.clone(), run(q, **EVERY_TERM)
    close(run(q.roll(seed, -1), **EVERY_TERM), after.roll(seed, -1))
    # A mirror turns the vortices round, and so the force. Without β, no direction is special.
    close(run(-mirrored(q), **EVERY_TERM | {"forcing": -0.7}), -mirrored(after))
    turned = q.rot90(1, (-2, -1)).roll(seed, -2)
    close(run(turned, forcing=0), run(q, forcing=0).rot90(1, (-2, -1)).roll(seed, -2))

    powers = [(1, 0), (2, -1), (4, -1), (0, -1), (1, -2), (-1, -1), (1, 0)]
    pairs = zip(EVERY_TERM.items(), powers, strict=True)
    converted = {name: x * metre**a * second**b for (name, x), (a, b) in pairs}
    close(second * run(q / second, dt=0.05 * second, **converted), after)

    single = run(q.float(), **{name: tensor(x) for name, x in EVERY_TERM.items()})
    assert single.dtype == torch.float32
    close(single, after, 1e-5)
    assert torch.equal(q, given)


def test_every_number_takes_a_grid_and_a_gradient():
    numbers, q = EVERY_TERM | {"dt": 0.1}, rough(7)

    def run(q, *values):
        return NavierStokes2D(7, forcing_waves=2, **dict(zip(numbers, values, strict=True)))(q)

    for name, x in numbers.items():
        expected = [[run(q, *(numbers | {name: y}).values())] * 3 for y in (x, 2 * x)]
        values = numbers | {name: tensor([[[x]], [[2 * x]]])}
        close(run(q.expand(3, -1), *values.values()), expected)
    inputs = [tensor(x).requires_grad_() for x in (q.numpy(), *numbers.values())]
    assert torch.autograd.gradcheck(run, inputs)


def test_a_large_batch_is_stepped_in_pieces_with_the_same_result(monkeypatch):
    model = NavierStokes2D(13)
    q = torch.stack([rough(13, seed) for seed in range(6)]).view(2, 3, -1).transpose(0, 1)
    monkeypatch.setattr(turbulence, "AT_ONCE", 4 * 13**2)
    close(model(q), [[model(x) for x in row] for row in q])


def test_without_a_number_of_steps_it_follows_uneven_times():
    times, q = np.array([[1, 1.013, 1.1], [0, 0.05, 0.12]]), rough(8).numpy()
    model = NavierStokes2D(8, dt=0.01, steps=None, forcing_waves=2, **EVERY_TERM)
    expected = [[q] + [galerkin(q, t - row[0], **EVERY_TERM) for t in row[1:]] for row in times]
    close(trajectory(model, q, 3, times=times), expected, 1e-7)


def test_it_implies_a_torus_in_grid_points_and_can_be_stored():
    model = NavierStokes2D(7, forcing_waves=2, **EVERY_TERM | {"drag": tensor([0.2])})
    places = ring(49, dynamics=model)._places()
    close(places.state, np.stack(grid(7, 7), -1))
    close(
        places.offsets(places.state[48:], places.obs[[0, 1, 4]]), [[[-1, -1], [-3, -1], [-2, -2]]]
    )
    close(rebuild(describe(model), False)(rough(7)), model(rough(7)), 0)


def test_it_follows_the_device_of_the_state_and_reads_nothing_back():
    model = NavierStokes2D(7, forcing_waves=2, **EVERY_TERM | {"beta": tensor([[1.0], [2.0]])})
    with FakeTensorMode(allow_non_fake_inputs=True):
        q = torch.empty(2, 49, device="meta", requires_grad=True)
        assert torch.autograd.grad(model(q).sum(), q)[0].is_meta


def test_it_is_traced_as_one_graph():
    model = NavierStokes2D(7, forcing_waves=2, **EVERY_TERM)
    close(torch.compile(model, fullgraph=True, backend="eager")(rough(7)), model(rough(7)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 12}, "size must be an integer of at least 13, to resolve forcing_waves=4"),
        ({"forcing_waves": 1.5}, "forcing_waves must be an integer"),
        ({"length": 0}, "length must be positive"),
        ({"viscosity": -1}, "viscosity must be finite and not negative"),
        ({"drag": None}, "drag should be a number"),
        ({"beta": math.nan}, "beta must be finite"),
        ({"deformation_radius": 0}, "deformation_radius must be positive"),
        ({"forcing": [1.0, 2.0]}, r"forcing has shape \(2,\)"),
        ({"drag": [[0.1]] * 2, "beta": [[1.0]] * 3}, r"drag \(2,\), beta \(3,\)"),
        ({}, r"\(…, 4096\); got \(64, 64\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        NavierStokes2D(**arguments)(torch.zeros(64, 64))
