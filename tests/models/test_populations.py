import pytest
import torch
from scipy.integrate import solve_ivp

from tests.helpers import NAN, close, tensor
from torchda.io.description import describe, rebuild
from torchda.models import SIR, LotkaVolterra


def lotka_volterra(t, state, alpha=0.55, beta=0.028, gamma=0.8, delta=0.024):
    u, v = state
    return [alpha * u - beta * u * v, delta * u * v - gamma * v]


def sir(t, state, beta=0.3, gamma=0.1):
    s, i, _ = state
    return [-beta * s * i / 1000, beta * s * i / 1000 - gamma * i, gamma * i]


def integrate(rhs, x, end, *rates):
    return solve_ivp(rhs, (0, end), x, "DOP853", args=rates, rtol=1e-12, atol=1e-12).y[:, -1]


def per_member(model, theta, dt=0.1, steps=3):
    names = ["beta", "gamma"] if model is SIR else ["alpha", "beta", "gamma", "delta"]
    return model(dt, steps, **dict(zip(names, theta.split(1, -1), strict=True)))


# Each has as many members as components, where a mix-up of the two axes would raise no error.
models = pytest.mark.parametrize(
    ("model", "rhs", "start", "theta"),
    [
        (LotkaVolterra, lotka_volterra, [30, 4], [[0.5, 0.03, 0.9, 0.02], [1, 0.05, 0.6, 0.04]]),
        (SIR, sir, [980, 15, 5], [[0.5, 0.2], [0.2, 0.3], [0.9, 0.1]]),
    ],
    ids=["lotka-volterra", "sir"],
)


@models
def test_default_and_per_member_rates_agree_with_scipy(model, rhs, start, theta):
    close(model(0.01, 500)(tensor(start)), integrate(rhs, start, 5), 1e-7)
    expected = [integrate(rhs, start, 5, *rates) for rates in theta]
    dynamics = per_member(model, tensor(theta), 0.01, 500)
    close(dynamics(tensor([start] * len(theta))), expected, 1e-6)
    close(dynamics(tensor(start)), expected, 1e-6)


@models
def test_gradients_reach_each_members_rates_and_state(model, rhs, start, theta):
    inputs = tensor(theta).requires_grad_(), tensor([start] * len(theta)).requires_grad_()
    assert torch.autograd.gradcheck(lambda theta, x: per_member(model, theta)(x), inputs)


@models
@pytest.mark.parametrize("wild", [-1e200, NAN])
def test_a_wild_member_spoils_only_itself(model, rhs, start, theta, wild):
    rates = tensor(theta)
    expected = per_member(model, rates[1:])(tensor(start))
    rates[0] = wild
    found = per_member(model, rates)(tensor(start))
    assert not found[0].isfinite().all()
    close(found[1:], expected)


@models
def test_a_model_is_rebuilt_from_its_description(model, rhs, start, theta):
    dynamics = per_member(model, tensor(theta))
    close(rebuild(describe(dynamics), trust=False)(tensor(start)), dynamics(tensor(start)))


def test_lotka_volterra_keeps_its_invariant():
    def invariant(x):
        return x @ tensor([0.024, 0.028]) - x.log() @ tensor([0.8, 0.55])

    start = tensor([[30, 4], [10, 50]])
    close(invariant(LotkaVolterra(steps=400)(start)), invariant(start), 1e-6)


def test_sir_keeps_its_invariants_in_counts_and_in_fractions():
    dynamics, start = SIR(steps=600), tensor([0.98, 0.015, 0.005])
    s, i, r = end = dynamics(start)
    close(s + i + r, 1, 1e-12)
    close(s / start[0], torch.exp(-3 * (r - start[2])), 1e-8)
    close(dynamics(1e6 * start) / 1e6, end, 1e-12)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match=r"alpha has shape \(5,\).*\(G, 1\)"):
        LotkaVolterra(alpha=torch.ones(5))
    with pytest.raises(ValueError, match=r"SIR has 3 components.*\(5, 2\)"):
        SIR()(torch.ones(5, 2))
