"""`compile=True`. The oracle is the uncompiled run, which the contract suite checks."""

import os
import subprocess
import sys
import types

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchda as da
from tests.conftest import ROOT
from tests.helpers import NAN, close, ring
from tests.methods.catalogue import METHODS
from tests.methods.test_contract import F, HostReads, R, data, gradients, leaves, loss, run, system
from torchda.analysis import letkf
from torchda.core import kernels

pytestmark = pytest.mark.filterwarnings("ignore::torchda.CollapseWarning")
COMPILED = [
    *("enkf", "enkf-both", "denkf", "eakf", "enkfn", "etkf-rotated", "letkf-adaptive"),
    *("letkf-exact", "letkf-hybrid", "letkf-learned", "enks-local", "ienks-local"),
    *("particle", "particle-optimal", "particle-guided", "particle-kernel", "etpf", "mixture"),
]


@pytest.fixture
def traced(monkeypatch):
    """Trace as usual, where any graph break is an error, but run the graphs as they are."""
    seen = types.SimpleNamespace(graphs=0, calls=0, change=lambda x: x)

    def lower(graph, inputs):
        seen.graphs += 1
        wanted = [x.requires_grad for x in inputs]  # machine code has no other gradients

        def code(*tensors):
            seen.calls += 1
            tensors = [x if w else x.detach() for x, w in zip(tensors, wanted, strict=True)]
            return seen.change(graph.forward(*tensors))

        return code

    monkeypatch.setattr(kernels, "lower", lower)
    monkeypatch.setattr(kernels, "_kernels", {})
    return seen


def both(method, model, y, **options):
    return [da.assimilate(method, model, y, seed=0, compile=c, **options) for c in (True, False)]


@pytest.mark.parametrize("name", COMPILED)
def test_a_cycle_is_one_graph_with_the_same_draws_values_and_gradients(name, traced):
    y, method = data(2, rows=5, gaps=False), METHODS[name]()
    y[0, :, 1], y[1, 3] = NAN, NAN
    found, expected = (run(method, system(), y.requires_grad_(), compile=c) for c in (True, False))
    assert (traced.graphs, traced.calls) == (1, 4 - getattr(method, "lag", 0))
    close(loss(found), loss(expected), 1e-8)
    close(gradients(loss(found), [y])[0], gradients(loss(expected), [y])[0], 1e-7)


def test_machine_code_gives_the_same_values_and_gradients():
    # Without a batch axis, the compiler's rewriting of sums of products once gave 1e23 here.
    (f,) = leaves(F)
    model, y = system(dynamics=da.models.Linear(f)), data(rows=5, gaps=False)
    found, expected = (x.mean for x in both(da.ETKF(6, 1.1), model, y))
    assert type(found.grad_fn.next_functions[1][0]).__name__ == "CompiledFunctionBackward"
    close(found, expected, 1e-8)
    for _ in range(2):  # the graph is retained
        slopes = [torch.autograd.grad(x.sum(), f, retain_graph=True)[0] for x in (found, expected)]
        close(*slopes, 1e-7)


def test_nothing_is_compiled_again_once_warm_and_chunks_give_the_same_numbers(traced):
    y = torch.as_tensor(np.random.default_rng(0).normal(2, 1, (3, 9, 4)))

    def solve(y, inflation=1.05, var=16.0, **options):
        model = ring(obs_noise=da.Gaussian(var=var))
        method = da.EnKF(6, torch.tensor(inflation, dtype=y.dtype))  # a float would be a constant
        return da.assimilate(method, model, y, compile=True, **options)

    whole = solve(y, seed=0)
    first = solve(y[:, :4], seed=0)
    second = solve(y[:, 4:], state=first.state)
    assert torch.equal(torch.cat([first.mean, second.mean], 1), whole.mean)
    other = solve(y[:, :7] + 1, 1.1, 25.0, seed=1)
    expected = da.assimilate(
        da.EnKF(6, 1.1), ring(obs_noise=da.Gaussian(var=25.0)), y[:, :7] + 1, seed=1
    )
    close(other.mean, expected.mean, 1e-8)
    assert traced.graphs == 1

    counts = []
    for rows in (5, 9):
        with HostReads() as reads:
            solve(y[:, :rows], seed=0)
        counts.append(len(reads.answers))
    assert counts[1] - counts[0] == 4


def test_windows_of_training_share_one_graph_and_follow_the_weights(traced):
    (width,), y = leaves(1.5), torch.as_tensor(np.random.default_rng(0).normal(2, 1, (2, 13, 4)))
    network = da.learned.InflationNetwork(1.1, hidden=2).double()
    method, model = da.LETKF(5, network, localization=da.GaspariCohn(width)), ring()
    weights, state = list(method.parameters()), da.assimilate(method, model, y[:, :1], seed=0).state
    for window in y[:, 1:].split(4, 1):
        results = both(method, model, window, state=state.detach())
        found, expected = (gradients(x.mean.sin().sum(), weights) for x in results)
        with torch.no_grad():
            for weight, slope, wanted in zip(weights, found, expected, strict=True):
                close(slope, wanted, 1e-7)
                weight -= 0.01 * slope.sign()
        state = results[0].state
    assert (traced.graphs, traced.calls) == (1, 12)


def test_blank_rows_before_anything_learned_has_acted_cut_no_later_gradient(traced):
    (std,), y = leaves(1.0), data(rows=9, gaps=False)
    y[[0, 1, 2, 3, 5, 6, 7]] = NAN
    results = both(da.EnKF(6), system(obs_noise=da.Gaussian(std=std)), y)
    close(*(gradients(x.mean[-1].sum(), [std])[0] for x in results), 1e-8)


@pytest.mark.parametrize(
    ("changes", "screen", "stance"),
    [({"process_noise": None}, 4.0, "default"), ({}, None, "force_eager")],
)
def test_a_trained_method_meets_other_options_and_systems(changes, screen, stance, traced):
    method, y = da.ETKF(6, *leaves(1.1)), data(rows=3, gaps=False)
    with torch.compiler.set_stance(stance):
        both(method, system(process_noise=None), y)
        found, expected = both(method, system(**changes), y, screen=screen)
    close(found.mean, expected.mean, 1e-8)
    assert (found.rejected is None) == (screen is None)


def test_a_span_of_variables_is_observed_as_its_indices_now_stand(traced):
    model, y = system(observation=da.models.Select([1, 2, 3])), data(gaps=False)
    for indices in ([1, 2, 3], [3, 0, 1]):
        model.observation.load_state_dict({"indices": torch.tensor(indices)})
        close(*(x.mean for x in both(da.ETKF(6), model, y)), 1e-8)


def test_the_solver_follows_the_stiffness_of_each_cycle(traced):
    stds = torch.tensor([9, 9, 9, 0.3, 0.3, 1e-4, 9, 9], dtype=torch.float64)
    model = system(obs_noise=lambda u: da.Gaussian(std=u))
    method = da.LETKF(6, localization=da.GaspariCohn(1.2))
    found, expected = both(method, model, data(rows=8, gaps=False), inputs=stds[:, None])
    close(found.mean, expected.mean, 1e-8)
    assert traced.graphs == 2  # and the stiffest cycle runs uncompiled


def test_times_inputs_gaps_screening_and_recomputing_work_compiled(traced):
    (rate,) = leaves(0.5)
    dynamics = da.models.ODE(lambda x, t, u: u * t.cos() - rate * x, dt=0.3, steps=None)
    model, y = system(dynamics=dynamics, obs_noise=da.Gaussian(cov=R)), data(2, rows=6, gaps=False)
    y[0, :, 0], y[1, 4, 1] = NAN, 90.0
    options = {"times": [0, 0.2, 0.45, 1.0, 1.1, 1.3], "inputs": y[..., 2:], "screen": 9}
    found, expected = both(
        da.EnKF(6), model, y, record=["innovation"], checkpoint_every=4, **options
    )
    assert found.rejected.nonzero().tolist() == [[1, 4, 1]]
    close(found.chi_square, expected.chi_square, 1e-8)
    close(*(gradients(x.mean.sum(), [rate])[0] for x in (found, expected)), 1e-7)
    assert traced.graphs == 2  # for one step of the model, and for two


def test_a_diverging_experiment_is_set_aside_and_a_forecast_is_compiled(traced):
    y = data(3, rows=5, gaps=False)
    y[1, 2] = 1e200
    with pytest.warns(da.DivergenceWarning, match=r"experiment \[1\] at cycle 3"):
        found, expected = both(da.ETKF(6), system(), y)
    close(found.mean[::2], expected.mean[::2], 1e-8)
    assert found.mean[1, 3:].isnan().all()
    state, traced.calls = da.assimilate(da.ETKF(6), system(), y[:, :2]).state, 0
    ahead = [da.forecast(da.ETKF(6), system(), state, 3, compile=c).var for c in (True, False)]
    close(*ahead)
    assert traced.calls == 3


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.tally = {"calls": 0}

    def forward(self, x):
        self.tally["calls"] += 1
        return x @ F.mT + 0 * self.tally["calls"]


@pytest.mark.parametrize(
    ("method", "dynamics", "cause"),
    [
        (da.ETKF(6), da.models.NumPy(lambda x: x / 2), "`dynamics` is written in NumPy"),
        (da.ETKF(6), lambda x: x / 2 if x.sum() < 1e9 else x, r"branching \(File .*test_compiled"),
        (da.ETKF(6), Counting(), "changes its own attributes"),
        (da.EnKS(6, lag=None), da.models.Linear(F), "keeps every row"),
    ],
)
def test_what_cannot_be_compiled_warns_once_and_runs(method, dynamics, cause, traced):
    model, y = system(dynamics=dynamics), data(rows=6, gaps=False)
    with pytest.warns(da.CompileWarning, match=cause) as warned:
        (found, expected), (again, _) = both(method, model, y), both(method, model, y)
    assert len(warned) == 1
    close(found.mean, expected.mean, 1e-8)
    assert torch.equal(again.mean, expected.mean)


class Restless(nn.Module):
    def __init__(self, habit):
        super().__init__()
        self.habit, self.calls, self.drift = habit, 0, torch.zeros((), dtype=F.dtype)

    def forward(self, x):
        if self.habit == "attributes":
            self.calls += 1
        if self.habit == "tensors":
            self.drift += 1
        noise = torch.randn_like(x) if self.habit == "random numbers" else 0
        return x @ F.mT + (self.calls + self.drift + noise) / 1000


@pytest.mark.parametrize("habit", ["attributes", "tensors", "random numbers"])
def test_a_model_that_leaves_traces_runs_once_in_each_cycle(habit, traced):
    def means(compile):
        with torch.random.fork_rng([]):
            model = system(dynamics=Restless(habit))
            return da.assimilate(da.ETKF(6), model, data(gaps=False), seed=0, compile=compile).mean

    with pytest.warns(da.CompileWarning, match=f"its own {habit}"):
        assert torch.equal(means(True), means(False))


def test_a_graph_that_gives_other_numbers_is_not_used(traced):
    traced.change = lambda outputs: [x + 1 if x.ndim else x for x in outputs]
    with pytest.warns(da.CompileWarning, match="gives other numbers"):
        found, expected = both(da.ETKF(6), system(), data(gaps=False))
    assert torch.equal(found.mean, expected.mean)


def test_without_a_compiler_it_warns_once_and_runs(tmp_path):
    program = """
import warnings, torch, torchda as da
system = da.StateSpaceModel(torch.sin, torch.cos, da.Gaussian(var=1.0), da.Gaussian(var=1.0))
warnings.simplefilter("always", da.CompileWarning)
for method in da.ETKF(3), da.EnKF(4):
    y = torch.ones(3, 2)
    a, b = (da.assimilate(method, system, y, seed=0, compile=c) for c in (True, False))
    print(torch.equal(a.mean, b.mean))
"""
    lacking = {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    options = {"env": os.environ | lacking, "cwd": ROOT, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", program], **options)
    assert done.stdout.split() == ["True", "True"], done.stderr
    assert done.stderr.count("CompileWarning: No compiler works here") == 1, done.stderr


def test_the_flag_must_be_one():
    with pytest.raises(ValueError, match="compile must be True or False; got 'max-autotune'"):
        da.assimilate(da.ETKF(6), system(), data(), compile="max-autotune")


def local_problem(seed, batch, members, observations, tapers=()):
    rng = np.random.default_rng(seed)
    s, z = (rng.normal(size=(*batch, members, size)) for size in (observations, 3))
    s = (s - s.mean(-2, keepdims=True)) * rng.uniform(0.05, 1, (*batch, 1, 1))
    return leaves(s, z, rng.uniform(0.1, 1, (*tapers, observations, 3)))


def by_eigenvalues(s, z, taper):
    """ρ ∘ Sᵀ f(S diag(ρ) Sᵀ) z for each point, by NumPy."""
    s, z, taper = (x.detach().numpy() for x in (s, z, taper))
    values, vectors = np.linalg.eigh(np.einsum("...ky,...yx,...ly->...xkl", s, taper, s))
    solve = "...ky,...xkj,...xj,...xlj,...lx->...yx"
    functions = 1 / (1 + values), 1 / (1 + values + np.sqrt(1 + values))
    return [torch.as_tensor(taper * np.einsum(solve, s, vectors, f, vectors, z)) for f in functions]


@given(st.integers(0, 99), st.integers(2, 5), st.integers(1, 12), st.booleans())
def test_the_recurrence_as_an_operator_solves_the_local_problems(seed, members, size, shared):
    s, z, taper = given = local_problem(seed, (2,), members, size, () if shared else (2,))
    norm = (s.square().sum(-2, keepdim=True) @ taper).detach().max()
    found = letkf._by_operator(s, z, taper, norm, 256.0, 1e-11)
    for gain, expected in zip(found, by_eigenvalues(*given), strict=True):
        close(gain, expected, 1e-8)
    exact = letkf.chebyshev_gains(*given, 256.0, 250)  # differentiated by autograd
    slopes = (gradients(a.sin().sum() + b.cos().sum(), given) for a, b in (found, exact))
    for slope, expected in zip(*slopes, strict=True):
        close(slope, expected, 1e-7)


@pytest.mark.parametrize("tapers", [(), (3, 1)])
def test_a_large_batch_is_solved_in_groups_and_put_back_in_order(tapers):
    s, z, taper = local_problem(0, (3, 200), 4, 3, tapers)
    s = s * torch.ones(200, 1, 1).index_fill(0, torch.tensor(7), 1e3)  # for the exact solver
    for gain, expected in zip(
        letkf.local_gains(s, z, taper), by_eigenvalues(s, z, taper), strict=True
    ):
        close(gain, expected, 1e-7)
