"""What every method promises. To add a method, add its line to catalogue.py."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchda as da
from tests.helpers import NAN, close, gradcheck_at_once, joined, random_cov, tensor
from tests.methods.catalogue import METHODS, methods
from tests.oracles import condition_jointly

RNG = np.random.default_rng(0)
F = tensor(0.8 * np.eye(4) + 0.2 * RNG.normal(size=(4, 4)))
H = tensor(np.eye(4)[[0, 1, 3]] + 0.2 * RNG.normal(size=(3, 4)))
R = tensor(random_cov(RNG, 3))
MEMBERS = tensor(1 + RNG.normal(size=(6, 4)))
PLACES = tensor([0, 1, 3])
FIELDS = ("mean", "var", "cov", "log_likelihood")
NOISES = {"diagonal": lambda r: da.Gaussian(var=r.diagonal())}
NOISES["correlated"] = lambda r: da.Gaussian(cov=r)
pytestmark = pytest.mark.filterwarnings("ignore::torchda.CollapseWarning")
noises = pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)


def system(**changes):
    parts = {
        "dynamics": da.models.Linear(F),
        "observation": da.models.Linear(H),
        "prior": da.Ensemble(MEMBERS),
        "obs_noise": da.Gaussian(var=R.diagonal()),
        "process_noise": da.Gaussian(var=0.2),
        "geometry": da.geometry.Euclidean(range(4), PLACES, period=4),
    }
    return da.StateSpaceModel(**parts | changes)


def data(*batch, rows=4, gaps=True):
    y = tensor(np.random.default_rng(1).normal(size=(*batch, rows, 3)))
    if gaps:
        first = y.view(-1, rows, 3)[0]
        first[1, 0] = first[2] = NAN
    return y


def run(method, model, y, seed=0, **options):
    return da.assimilate(method, model, y, record=FIELDS, seed=seed, **options)


def outputs(result):
    """The recorded fields, and a smoother's filtering estimates too."""
    found = [getattr(result, name) for name in FIELDS]
    if result.filtered.mean is not result.mean:
        found += [getattr(result.filtered, name) for name in FIELDS[:3]]
    return found


def loss(result, index=...):
    return sum(x[index].sin().sum() for x in outputs(result))


def gradients(value, leaves):
    return torch.autograd.grad(value, leaves, materialize_grads=True)


def leaves(*values):
    return [nn.Parameter(torch.as_tensor(value, dtype=torch.float64).clone()) for value in values]


def agree(found, expected, index=..., tolerance=1e-8):
    for x, wanted in zip(outputs(found), outputs(expected), strict=True):
        close(x[index], wanted, tolerance)


@pytest.fixture
def common_noise(monkeypatch):
    """Give all experiments the same draws, so that equality in distribution becomes equality."""
    randn, rand = torch.randn, torch.rand

    def shared(shape, **options):
        if len(shape) > 2 and shape[-2] == 1:  # each member has a noise of its own
            return shared((*shape[:-2], shape[-1]), **options).unsqueeze(-2)
        return randn((8, 16), **options)[: shape[-2], : shape[-1]].expand(shape) + 0

    monkeypatch.setattr(torch, "randn", shared)
    monkeypatch.setattr(torch, "rand", lambda shape, **k: rand(shape[-1], **k).expand(shape) + 0)


@methods()
def test_whole_equals_chunked_equals_saved_and_continued(entry, tmp_path):
    model, y = system(prior=da.Gaussian(1.0, std=1.0)), data(2, rows=6)
    whole, state, parts = run(entry(), model, y, seed=3), None, []
    for chunk in y.split([1, 1, 1, 3], dim=-2):
        parts.append(run(entry(), model, chunk, seed=None if parts else 3, state=state))
        state = parts[-1].state
        if len(parts) % 2:
            state.save(tmp_path / "state.pt")
            state = da.load_state(tmp_path / "state.pt")
    for name in ("mean", "var", "cov"):
        close(joined(parts, name), getattr(whole, name), 1e-13)
        filtered = torch.cat([getattr(part.filtered, name) for part in parts], 1)
        close(filtered, getattr(whole.filtered, name), 1e-13)
    close(sum(part.log_likelihood for part in parts), whole.log_likelihood, 1e-13)
    assert torch.equal(torch.cat([part.times for part in parts]), whole.times)


@methods()
@noises
def test_batch_equals_loop(entry, noise, common_noise):
    model, y = system(obs_noise=noise(R)), data(2, 2)
    together = run(entry(), model, y)
    for index in np.ndindex(2, 2):
        agree(together, run(entry(), model, y[index]), index)


class Damped(nn.Module):
    """A user's model, written with no thought of members or batches."""

    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(rate)

    def forward(self, x):
        return self.rate * x + 0.1 * x.roll(1, -1)


GRIDS = {
    "user-dynamics": lambda v: {"dynamics": Damped(v)},
    "matrix": lambda v: {"observation": da.models.Linear(v.unsqueeze(-1) * H, offset=v)},
    "prior": lambda v: {"prior": da.Gaussian(v, std=v)},
    "obs-var": lambda v: {"obs_noise": da.Gaussian(var=v)},
    "obs-cov": lambda v: {"obs_noise": da.Gaussian(v, cov=v.unsqueeze(-1) * R)},
    "process-std": lambda v: {"process_noise": da.Gaussian(v, std=v)},
}


@methods()
def test_a_grid_of_any_one_parameter_equals_loop(entry, common_noise):
    values, y = torch.linspace(0.6, 1.3, 6, dtype=torch.float64)[:, None], data(rows=3)
    builders = [lambda v, part=part: (entry(), system(**part(v))) for part in GRIDS.values()]
    builders += [lambda v, name=name: (entry(**{name: v}), system()) for name in entry.uses.split()]
    for build in builders:
        alone = run(*build(values[1]), y)
        for size in (3, 4, 6):  # as many values as observations, variables and members
            agree(run(*build(values[:size]), y), alone, 1)


@methods()
def test_a_grid_crosses_a_batch_of_data_and_continues(entry, common_noise):
    values, y = tensor([0.7, 1.2]).view(2, 1, 1), data(3)

    def build(v):
        return entry(inflation=v, width=v, velocity=v), system(dynamics=Damped(v))

    state = run(*build(values), y[:, :2]).state
    rest = run(*build(values), y[:, 2:], state=state)
    for g, b in [(0, 2), (1, 0)]:
        close(rest.mean[g, b], run(*build(values[g, 0]), y[b]).mean[2:], 1e-8)


@methods()
def test_each_experiment_draws_its_own_noise(entry):
    result = run(entry(), system(), data().expand(2, -1, -1))
    assert torch.allclose(*result.mean, rtol=1e-12, atol=0) == (not entry.random)


@methods()
@noises
def test_masked_equals_deleted_in_value_and_gradient(entry, noise, common_noise):
    # Only the last component can go without changing the others' perturbations.
    gone = 2 if entry.sampled else 1
    kept = [i for i in range(3) if i != gone]
    free = y, h, root, members, inflation, width = leaves(
        data(), H, torch.linalg.cholesky(R), MEMBERS, 1.1, 1.2
    )

    def solve(y, rows):
        model = system(
            observation=da.models.Linear(h[rows]),
            prior=da.Ensemble(members),
            obs_noise=noise(root[rows] @ root[rows].T),
            geometry=da.geometry.Euclidean(range(4), PLACES[rows], period=4),
        )
        return run(entry(inflation=inflation, width=width), model, y)

    masked = solve(y.masked_fill(torch.arange(3) == gone, NAN), [0, 1, 2])
    deleted = solve(y[:, kept], kept)
    agree(masked, deleted)
    for pair in zip(gradients(loss(masked), free), gradients(loss(deleted), free), strict=True):
        close(*pair, 1e-7)


@methods()
def test_inputs_are_unchanged_even_by_models_that_write_in_place_f9(entry):
    arrays = [x.numpy().copy() for x in (MEMBERS, data(), R.diagonal(), data(gaps=False))]
    copies = copy.deepcopy(arrays)
    members, y, var, inputs = map(torch.from_numpy, arrays)
    model = system(
        dynamics=lambda x, u: x.mul_(0.9).add_(u.mul_(2)[..., :1]),
        prior=da.Ensemble(members),
        obs_noise=da.Gaussian(var=var),
    )
    state = run(entry(), model, y, inputs=inputs).state
    before = copy.deepcopy(state)
    run(entry(), model, y, inputs=inputs, state=state)
    assert [a.tobytes() for a in arrays] == [a.tobytes() for a in copies]
    assert all(map(torch.equal, state.belief, before.belief))


@methods()
def test_a_state_does_not_change_when_the_caller_reuses_its_arrays(entry):
    y, times, inputs = data(gaps=False)[:2], tensor([0, 1]), tensor([[1], [2]])
    model = system(dynamics=lambda x, t, u: x + t * u)
    state = run(entry(), model, y, times=times, inputs=inputs).state
    before = copy.deepcopy(state)
    for array in (y, times, inputs):
        array.add_(2)
    assert all(map(torch.equal, (*state.belief, state.time), (*before.belief, before.time)))


@methods()
def test_a_seed_fixes_the_run_and_leaves_the_global_generator_alone_f10(entry):
    first = run(entry(), system(), data())
    torch.rand(3)
    before = torch.get_rng_state()
    second, other, fresh = (run(entry(), system(), data(), seed=seed) for seed in (0, 1, None))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first.cov, second.cov)
    for result in (other, fresh):
        assert torch.equal(first.cov, result.cov) == (not entry.random)


@methods(lambda entry: entry.exact)
@noises
def test_agrees_with_conditioning_of_the_joint_gaussian(entry, noise):
    y, mean, cov = data() if entry.memory else data()[1:2], MEMBERS.mean(0), MEMBERS.T.cov()
    r = R if noise is NOISES["correlated"] else R.diag().diag()
    # Without process noise a square-root filter has no sampling error at all.
    q = 0.2 if entry.sampled or not entry.random else 0.0
    prior = da.Gaussian(mean, cov=cov) if entry.sampled else da.Ensemble(MEMBERS)
    model = system(prior=prior, obs_noise=noise(R), process_noise=da.Gaussian(var=q))
    size, copies, tolerance = entry.sample if entry.sampled else (6, 1, 1e-8)
    result = run(entry.neutral(members=size), model, y.expand(copies, -1, -1))
    problem = [np.asarray(x) for x in (mean, cov, F, q * np.eye(4), H, r, y)]
    for estimates, lag in [(result.filtered, 0), (result, entry.lag)]:
        found = estimates.mean, estimates.cov, result.log_likelihood
        for ours, exact in zip(found, condition_jointly(*problem, lag), strict=True):
            close(ours.mean(0), exact, tolerance)
        close(estimates.var, estimates.cov.diagonal(dim1=-2, dim2=-1))


@methods(lambda entry: entry.pathwise)
@noises
def test_gradcheck(entry, noise):
    def function(y, f, h, root, members, q, inflation, width, weight, velocity):
        model = system(
            dynamics=da.models.Linear(f),
            observation=da.models.Linear(h),
            prior=da.Ensemble(members),
            obs_noise=noise(root @ root.T),
            process_noise=da.Gaussian(var=q),
        )
        options = {"inflation": inflation, "width": width, "weight": weight, "velocity": velocity}
        method = entry(**options, transport=(1.0, 100))  # its gradient is that of the solution
        return loss(run(method, model, y + 0 * data()))

    root = torch.linalg.cholesky(R)
    values = leaves(data(gaps=False), F, H, root, MEMBERS, 0.2, 1.1, 1.2, 0.4, 0.3)
    assert gradcheck_at_once(function, values)


@methods()
@noises
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-3)])
def test_units_do_not_matter(entry, noise, dtype, tolerance):
    a, b, y = tensor([1e-9, 1, 1e8, 1e-3]), tensor([1e9, 1e-8, 1]), data()
    scaled = system(
        dynamics=da.models.Linear(a[:, None] * F / a),
        observation=da.models.Linear(b[:, None] * H / a),
        prior=da.Ensemble(MEMBERS * a),
        obs_noise=noise(b[:, None] * R * b),
        process_noise=da.Gaussian(var=0.2 * a**2),
    )
    found = run(entry(units=a.numpy()), scaled, (y * b).to(dtype))
    expected = run(entry(), system(obs_noise=noise(R)), y.to(dtype))
    for ours, theirs in [(found, expected), (found.filtered, expected.filtered)]:
        close(ours.mean / a, theirs.mean, tolerance)
        close(ours.var / a**2, theirs.var, tolerance)
    close(found.log_likelihood + (b.log() * ~y.isnan()).sum(), expected.log_likelihood, tolerance)


@methods()
@noises
def test_float32_follows_the_data_and_agrees_with_float64(entry, noise, monkeypatch):
    randn = torch.randn
    # The two precisions would otherwise draw different numbers from one seed.
    monkeypatch.setattr(torch, "randn", lambda *a, dtype, **k: randn(*a, **k).to(dtype))
    single, double = (run(entry(), system(obs_noise=noise(R)), y) for y in (data().float(), data()))
    for result, dtype in [(single, torch.float32), (double, torch.float64)]:
        assert {x.dtype for x in outputs(result)} == {dtype}
        assert {x.dtype for x in result.state.belief} == {dtype}
    agree(single, double, tolerance=2e-4)


@methods()
def test_copies_and_inference_mode_give_the_same_numbers(entry):
    inflation, width, weight, velocity, var = leaves(1.1, 1.2, 0.4, 0.3, 0.5)
    method = entry(inflation=inflation, width=width, weight=weight, velocity=velocity)
    model = system(obs_noise=da.Gaussian(var=var))
    assert sum(p.ndim == 0 for p in method.parameters()) == len(entry.uses.split())
    with torch.inference_mode():
        inferred = run(method, model, data())
    # Nothing that was made in inference mode may linger and break the next backward pass.
    expected = run(method, model, data())
    assert gradients(loss(expected), [var])[0] != 0
    agree(inferred, expected, tolerance=1e-12)
    agree(
        run(copy.deepcopy(method).float(), copy.deepcopy(model).float(), data()),
        expected,
        ...,
        1e-5,
    )


@methods()
@noises
def test_nothing_is_created_on_the_default_device(entry, noise):
    y, (var,) = data(2), leaves(1.0)

    def solve():
        model = system(obs_noise=noise(R * var))
        result = run(entry(), model, y)
        ahead = da.forecast(entry(), model, result.state, 2)
        return ahead.var, da.simulate(model, 2, seed=0)[1], *gradients(loss(result), [var])

    expected = solve()
    with torch.device("meta"):
        found = solve()
    assert all(map(torch.equal, found, expected))


class HostReads(TorchFunctionMode):
    """Record what a run reads from its tensors, or answer a run without data from that record."""

    def __init__(self, answers=None):
        super().__init__()
        self.replay, self.answers = answers is not None, list(answers or [])

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") not in ("item", "tolist", "__bool__"):
            return function(*args, **kwargs or {})
        if self.replay:
            return self.answers.pop(0)
        self.answers.append(function(*args))
        return self.answers[-1]


class OneDevice(TorchDispatchMode):
    """Refuse what a GPU refuses. Meta kernels alone let many mixtures pass."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        devices = {x.device for x in tensors if x.ndim or x.is_meta}
        assert len(devices) < 2, f"{function} mixes {devices}"
        return function(*args, **kwargs or {})


@methods()
@noises
def test_devices_are_never_mixed(entry, noise):
    def solve(device, reads):
        inflation, width, var = leaves(1.1, 1.2, 0.2)
        method = entry(inflation=inflation, width=width).to(device)
        model = copy.deepcopy(system(obs_noise=noise(R), process_noise=da.Gaussian(var=var)))
        model.geometry.nearest_variable(), model.geometry.stencil(1)  # searched once, on the host
        model, y = model.to(device), data(2, rows=3)[:, :2].to(device).requires_grad_()
        with OneDevice(), reads:
            result = run(method, model, y)
            if isinstance(method, da.Var4D):  # its backward pass iterates, and reads when to stop
                return result.mean, result.cov
            loss(result).backward()
        return result.mean, y.grad

    recorded = HostReads()
    solve("cpu", recorded)
    assert all(x.is_meta for x in solve("meta", HostReads(recorded.answers)))


@methods()
def test_a_cycle_reads_from_the_device_once_and_once_more_for_each_analysis(entry):
    counts = []
    for rows in (2, 6):
        method, model, y = entry(), system(), data(rows=rows, gaps=False)
        with HostReads() as reads:
            run(method, model, y)
        counts.append(len(reads.answers))
    allowed = 1 + getattr(method, "iterations", getattr(method, "steps", 1))
    # Whatever the lag, local iterations size their neighbourhoods once, and a moving taper has
    # its width and its weights checked once.
    allowed += (entry is METHODS["ienks-local"]) + 2 * ("velocity" in entry.uses)
    assert counts[1] - counts[0] <= allowed * 4


@methods()
@noises
def test_a_diverging_experiment_is_reported_and_spoils_no_other(entry, noise):
    free = inflation, width, scale, f = leaves(1.1, 1.2, 1.0, F)
    method = entry(inflation=inflation, width=width)
    model = system(dynamics=da.models.Linear(f), obs_noise=noise(R * scale))
    healthy, y = data(3, rows=5), data(3, rows=5)
    y[1, 1] = 1e200
    with pytest.warns(da.DivergenceWarning, match=r"1 of 3 .* experiment \[1\] at cycle 1.*Try"):
        result = run(method, model, y)
    expected = run(method, model, healthy)
    assert result.diverged.tolist() == [-1, 1, -1]
    assert result.mean[1, 1:].isnan().all()
    assert result.filtered.mean[1, 1:].isnan().all()
    close(result.mean[1, 0], run(method, model, healthy[:, :1]).mean[1, 0])
    found, wanted = (
        (value, *torch.autograd.grad(value, free, materialize_grads=True, retain_graph=True))
        for value in (loss(result, slice(0, 3, 2)), loss(expected, slice(0, 3, 2)))
    )
    for pair in zip(found, wanted, strict=True):
        close(*pair, 1e-7)
    with pytest.warns(da.DivergenceWarning, match=r"experiment \[1\] at cycle 1"):
        ahead = da.forecast(method, model, result.state, 1)
    assert ahead.mean.isnan().flatten(1).any(1).tolist() == [False, True, False]


@methods(lambda entry: entry.lag != 0)
@pytest.mark.filterwarnings("ignore::torchda.DivergenceWarning")
def test_the_rows_before_a_failure_keep_their_estimates_wherever_the_run_is_cut(entry):
    y, failures = data(3, rows=6, gaps=False), {0: 0, 1: 3}
    before = run(entry(), system(), y[:, :3])
    for experiment, row in failures.items():
        y[experiment, row] = 1e200
    whole, parts = run(entry(), system(), y), []
    for chunk in y.split([1, 2, 1, 2], dim=-2):
        parts.append(run(entry(), system(), chunk, state=parts[-1].state if parts else None))
    assert whole.diverged.tolist() == parts[-1].diverged.tolist() == [0, 3, -1]
    for name in ("mean", "var", "cov"):
        for found in (getattr(whole, name), joined(parts, name)):
            close(found[1, :3], getattr(before, name)[1])
            close(found[2], getattr(whole, name)[2])
            assert all(
                found[experiment, row:].isnan().all() for experiment, row in failures.items()
            )


@methods(lambda entry: entry.random)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_model_that_blows_up_spoils_no_other_experiment(entry, dtype):
    free = forcing, gain = leaves(8.0, 0.05)

    def inflation(members):
        # The logarithm has no gradient at zero spread, which a set-aside experiment has.
        return 1.1 + (gain * members.var(-2).log()).tanh()

    def solve(cause=None):
        y, dt = data(2, rows=5, gaps=False).to(dtype), tensor([[0.02], [0.02]])
        if cause == "data":
            y[1, 0] = 3e3
        elif cause == "step":
            dt[1] = 5.0
        dynamics = da.models.Lorenz96(4, forcing, dt, steps=4)
        noise = da.Gaussian(var=0.2) if entry.weighted else None
        result = run(entry(inflation=inflation), system(dynamics=dynamics, process_noise=noise), y)
        assert result.diverged[1] < 4  # so that rows follow in which it is set aside
        return result.mean[0], *gradients(loss(result, 0), free)

    expected, tolerance = solve(), 1e-7 if dtype == torch.float64 else 3e-3
    for cause in ("step",) if entry.weighted else ("data", "step"):  # weights move no member
        with pytest.warns(da.DivergenceWarning, match=r"experiment \[1\]"):
            found = solve(cause)
        for pair in zip(found, expected, strict=True):
            close(*pair, tolerance)


def test_every_exported_method_is_in_the_catalogue():
    exported = [getattr(da, name) for name in da.__all__]
    classes = {x for x in exported if hasattr(x, "belief_type")}
    assert classes == {type(entry()) for entry in METHODS.values()}
