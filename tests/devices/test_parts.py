"""Every model, learned module and driver gives the CPU's values and gradients on another device."""

import copy
import functools

import numpy as np
import pytest
import torch
from torch import nn

import torchda as da
from tests.devices.conftest import NO_GPU, real
from tests.devices.imitation import imitated
from tests.helpers import ring, tensor
from tests.inverse import catalogue as inverse
from tests.methods import test_contract as contract
from tests.methods.catalogue import METHODS

models, learned = da.models, da.learned
RNG = np.random.default_rng(0)
SQUARE = [(i, j) for i in range(2) for j in range(3)]
GRID = da.geometry.Euclidean(SQUARE, [(0.5, 0.5), (0.2, 1.7)])


def free(value):
    return nn.Parameter(torch.as_tensor(value, dtype=torch.float64).clone())


def around(dynamics, dim, mean=1.0, observation=None, **parts):
    prior, noise = da.Gaussian(tensor([mean] * dim), std=0.1), da.Gaussian(std=0.3)
    observation = observation or models.Select([0, dim - 1])
    return da.StateSpaceModel(dynamics, observation, prior, noise, da.Gaussian(std=0.05), **parts)


def small(kind, *sizes, **options):
    return kind(*sizes, hidden=3, **options)


def physics():
    return models.Lorenz96(6, free(8.0))


# A system around each class that is a model, with something to differentiate where it has any.
SYSTEMS = {
    models.ODE: lambda: around(models.ODE(lambda x, t: t - x**3, 0.1), 2),
    models.SIR: lambda: around(models.SIR(beta=free(0.3)), 3, 0.5),
    models.Analogues: lambda: around(models.Analogues(RNG.normal(size=(30, 1)), 1, 3, 1), 2),
    models.HodgkinHuxley: lambda: around(models.HodgkinHuxley(2, coupling=free(0.1)), 8, 0.5),
    models.Interpolate: lambda: around(physics(), 6, observation=models.Interpolate(GRID)),
    models.KuramotoSivashinsky: lambda: around(models.KuramotoSivashinsky(8, free(22.0)), 8),
    models.Linear: lambda: around(models.Linear(free([[1, 0.1], [0, 0.9]]), [0.1, 0.2]), 2),
    models.Lorenz63: lambda: around(models.Lorenz63(rho=free(28.0)), 3),
    models.Lorenz96: lambda: around(physics(), 6),
    models.LotkaVolterra: lambda: around(models.LotkaVolterra(alpha=free(0.5)), 2),
    models.NavierStokes2D: lambda: around(
        models.NavierStokes2D(8, forcing_waves=2, drag=free(0.1)), 64, 0.0
    ),
    models.NumPy: lambda: around(models.NumPy(np.sin), 2),
    models.Select: lambda: around(physics(), 6, observation=models.Select([1, 1, -1])),
    models.StochasticVolatility: lambda: models.StochasticVolatility(phi=free(0.9)),
    models.Structural: lambda: models.Structural(
        free(0.5), 1.0, trend_var=0.1, season_var=0.1, period=6, prior_var=2.0
    ),
    models.TwoScaleLorenz96: lambda: around(models.TwoScaleLorenz96(4, 4, free(10.0)), 20, 0.2),
    learned.MLP: lambda: around(small(learned.MLP, 3, gated=True), 3),
    learned.Closed: lambda: around(
        learned.Closed(physics(), learned.Tendency(small(learned.MLP, 6))), 6
    ),
    learned.ConvNet1d: lambda: around(small(learned.ConvNet1d, periodic=False), 6),
    learned.ConvNet2d: lambda: around(
        small(learned.ConvNet2d, (2, 3), mask=np.arange(6).reshape(2, 3) > 0), 5
    ),
    learned.Corrected: lambda: around(learned.Corrected(physics(), small(learned.ConvNet1d)), 6),
    learned.PolynomialClosure: lambda: around(
        learned.Closed(physics(), learned.PolynomialClosure([0.1, 0.2])), 6
    ),
    learned.StencilDynamics: lambda: around(learned.StencilDynamics(GRID), 6),
    learned.Tendency: lambda: around(models.ODE(learned.Tendency(small(learned.MLP, 3)), 0.1), 3),
}
# A method around each class that fills a slot.
SLOTS = {
    learned.Bounded: lambda: da.ETKF(4, learned.Bounded(1.1, 1.0, 2.0)),
    learned.CorrectionNetwork: lambda: da.ETKF(
        4, correction=small(learned.CorrectionNetwork, strides=(1, 2), memory=2)
    ),
    learned.CorrelationTaper: lambda: da.EnKF(4, localization=learned.CorrelationTaper(1.0)),
    learned.FreeTaper: lambda: da.LETKF(4, localization=learned.FreeTaper(2.0, axes=1)),
    learned.InflationNetwork: lambda: da.ETKF(4, small(learned.InflationNetwork, 1.1)),
    learned.NeuralProposal: lambda: da.ParticleFilter(
        30, proposal=small(learned.NeuralProposal, 8, 4)
    ),
    learned.Positive: lambda: da.ETKF(4, learned.Positive(1.1)),
    learned.TaperNetwork: lambda: da.LETKF(
        4, localization=da.GaspariCohn(2.0), adaptive_taper=small(learned.TaperNetwork)
    ),
}


def test_every_model_and_learned_module_is_listed():
    exported = {getattr(package, name) for package in (models, learned) for name in package.__all__}
    assert {*SYSTEMS, *SLOTS} == exported


def stirred(build):
    """Last layers start at zero, which would hide all before them."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        module = build().double()
        for weight in module.parameters():
            weight += 0.05 * torch.rand_like(weight)
    return module


def agree(gpu, compute, *modules, compare=True):
    """`compute(device, *modules)` gives tensors, whose gradients are compared too."""

    def on(device):
        moved = [copy.deepcopy(module).to(device) for module in modules]
        found = list(compute(device, *moved))
        weights = [p for module in moved for p in module.parameters() if p.requires_grad]
        if weights:
            loss = sum(x.square().sum() for x in found)
            found += torch.autograd.grad(loss, weights, materialize_grads=True)
        assert all(x.device == torch.device(device) for x in found)
        return [x.detach().cpu() for x in found]

    with gpu() as device:
        found = on(device)
    expected = on("cpu")
    assert all(x.isfinite().all() for x in found)
    if compare:
        torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("kind", SYSTEMS, ids=lambda kind: kind.__name__)
def test_a_model_is_simulated_and_filtered(kind, gpu):
    has_law = kind is models.StochasticVolatility

    def compute(device, system):
        truth, y = da.simulate(system, 2, (2,), seed=0)
        method = da.ParticleFilter(4, threshold=0) if has_law else da.EnKF(4)
        return truth, y, da.assimilate(method, system, y.detach(), seed=1).mean

    # A torch distribution draws from the GPU's own generator.
    agree(gpu, compute, stirred(SYSTEMS[kind]), compare=gpu is imitated or not has_law)


@pytest.mark.parametrize("kind", SLOTS, ids=lambda kind: kind.__name__)
def test_a_learned_slot_is_trained(kind, gpu):
    system = ring(process_noise=da.Gaussian(std=0.1)).double()
    y = da.simulate(system, 2, (2,), seed=0)[1]
    y[0, 1, 2] = torch.nan

    def compute(device, method, system):
        result = da.assimilate(method, system, y.to(device), seed=1)
        return result.mean, result.var

    agree(gpu, compute, stirred(SLOTS[kind]), system)


@pytest.mark.parametrize("kind", [*SYSTEMS, *SLOTS], ids=lambda kind: kind.__name__)
def test_autocast_rounds_the_networks_and_nothing_else(kind):
    noisy = functools.partial(ring, process_noise=da.Gaussian(std=0.1))
    system = stirred(SYSTEMS.get(kind, noisy)).float()
    plain = da.ParticleFilter if kind is models.StochasticVolatility else da.EnKF
    method = stirred(SLOTS.get(kind, lambda: plain(4))).float()
    y = da.simulate(system, 2, seed=0)[1].detach()
    expected = da.assimilate(method, system, y, seed=1).mean
    with torch.autocast("cpu", torch.bfloat16):
        found = da.assimilate(method, system, y, seed=1).mean
    has_layers = any(isinstance(x, nn.Linear) for part in (method, system) for x in part.modules())
    assert torch.equal(found, expected) != has_layers
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)


@inverse.methods()
def test_an_inversion_runs(entry, gpu):
    def compute(device, method, forward):
        given = entry.arguments(entry.noises[-1])
        given = {k: x.to(device) if hasattr(x, "to") else x for k, x in given.items()}
        return [da.invert(method, forward, **given).ensemble]

    agree(gpu, compute, entry(iterations=1), models.Linear(free(inverse.H[:, : entry.dim])))


@NO_GPU
def test_every_method_runs_on_a_real_gpu():
    """Without one, the methods' contract suite looks for mixed devices."""
    y = contract.data(2, rows=3)

    def compute(device, method, system):
        return contract.outputs(contract.run(method, system, y.to(device)))

    for entry in METHODS.values():
        agree(real, compute, entry(), contract.system(observation=models.Linear(free(contract.H))))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.ones(3)[x > 0],
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: x.numpy(),
    ],
)
def test_the_imitation_refuses_what_a_gpu_refuses(mistake):
    mistake(torch.ones(3))
    with imitated() as device, pytest.raises((RuntimeError, TypeError)):
        mistake(torch.ones(3, device=device))
