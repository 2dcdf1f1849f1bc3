"""What every inverse method promises. To add a method, add its line to catalogue.py."""

import copy
from contextlib import nullcontext

import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import NAN, close, tensor
from tests.inverse.catalogue import (
    METHODS,
    NOISES,
    ROOT,
    WEIGHTS,
    H,
    Y,
    answer,
    drive,
    finish,
    methods,
    methods_and_noises,
    model,
)
from tests.methods.test_contract import HostReads, OneDevice, gradients, leaves
from torchda.inverse import localization, update

tolerate_failures = pytest.mark.filterwarnings("ignore::torchda.FailureWarning")


def loss(result, index=...):
    fields = result.mean, result.var, result.mismatch.log1p(), result.predicted.nan_to_num()
    return sum(x[index].sin().sum() for x in fields)


def agree(found, expected, index=..., tolerance=1e-8):
    """In a batch, a problem has rows of NaN for its failures, and repeats its last mismatch."""
    members, runs = found.ensemble[index], expected.mismatch.shape[-1]
    close(members[~members.isnan()], expected.ensemble.flatten(), tolerance)
    close(found.mismatch[index][..., :runs], expected.mismatch, tolerance)
    for name in ("mean", "var", "failed", "converged", "diverged"):
        close(getattr(found, name)[index], getattr(expected, name), tolerance)


@pytest.fixture
def common_noise(monkeypatch):
    """The same draws for all problems and precisions, so that equal distributions are equal."""
    randn = torch.randn

    def shared(shape, dtype, **options):
        return randn((8, 8), **options).to(dtype)[: shape[-2], : shape[-1]].expand(shape)

    monkeypatch.setattr(torch, "randn", shared)


@methods_and_noises(every=False)
def test_invert_equals_ask_and_tell_equals_saved_and_continued(entry, noise, tmp_path):
    changes = {"y": tensor([Y.tolist(), [1, NAN, 2, 1]]), "lower": -9.0}
    method, whole = entry(), entry.run(noise, **changes)
    inversion = da.Inversion(method, **entry.arguments(noise, **changes))
    for _ in range(2):
        da.save_inversion(inversion, tmp_path / "saved")
        inversion = da.load_inversion(tmp_path / "saved")
        inversion.tell(*(x.detach().numpy() for x in answer(method, inversion.ask())))
    agree(finish(inversion, method), whole, tolerance=1e-11)
    close(whole.predicted[0], model(whole.ensemble[0]))
    assert whole.predicted[1, :, 1].isnan().all()


@methods_and_noises()
@tolerate_failures
def test_batch_equals_loop_also_with_gaps_and_failures_in_some_problems(entry, noise, common_noise):
    y, members = (
        torch.stack([Y, Y + 0.3, Y]),
        torch.stack([entry.members] * 2 + [1.2 * entry.members]),
    )
    y[1, 2], errors = NAN, torch.zeros(2, 3, 6, 1)
    errors[0, 1, 0] = errors[1, 2, 4] = NAN
    together = drive(entry, dict(enumerate(errors)), noise=noise, y=y, ensemble=members)
    for b in range(3):
        alone = drive(
            entry, dict(enumerate(errors[:, b])), noise=noise, y=y[b], ensemble=members[b]
        )
        agree(together, alone, b)


@methods(lambda entry: entry.iterative)
def test_problems_converge_at_their_own_iterations(entry, common_noise):
    method, scales = entry(iterations=9, tolerance=0.05), tensor([30, 1])
    together = entry.run(method=method, obs_noise=da.Gaussian(std=0.3 * scales[:, None]))
    alone = [entry.run(method=method, obs_noise=da.Gaussian(std=0.3 * s)) for s in scales]
    assert alone[0].converged
    assert alone[0].mismatch.shape < alone[1].mismatch.shape == together.mismatch.shape[1:]
    for b in range(2):
        agree(together, alone[b], b)


@methods()
def test_a_grid_of_any_one_parameter_equals_loop(entry, common_noise):
    settings = {
        "steps": lambda v: torch.cat([v, v**3], -1),
        "weights": lambda v: v[..., None] * WEIGHTS,
    }
    builders = [
        lambda v: {"obs_noise": da.Gaussian(v, std=v)},
        lambda v: {"lower": -9 * v},
        lambda v: {"forward": lambda x: v * model(x), "y": Y + 0 * v},
    ]
    for name in entry.uses.split():
        builders.append(lambda v, n=name: {"method": entry(**{n: settings.get(n, abs)(v)})})
    values = torch.linspace(0.4, 0.9, 6, dtype=torch.float64)[:, None]  # as many as members
    for build in builders:
        agree(entry.run(**build(values)), entry.run(**build(values[1])), 1)


@methods_and_noises()
def test_masked_equals_deleted_in_value_and_gradient(entry, noise, common_noise):
    free = y, h, root, members = leaves(Y, H, ROOT, entry.members)
    # Only the last component can go without changing the others' perturbations.
    kept, sign = slice(3), tensor([1, 1, 1, -1])

    def solve(rows, y):
        def forward(x):
            return (sign[rows] * (9 + model(x, h[rows]))).sqrt() * 6 - 18

        parts = {"y": y, "ensemble": members, "obs_noise": NOISES[noise](root[:, rows])}
        return entry.run(method=entry(rows=rows), forward=forward, rows=rows, **parts)

    masked, deleted = solve(slice(4), y.masked_fill(sign < 0, NAN)), solve(kept, y[kept])
    agree(masked, deleted)
    for pair in zip(gradients(loss(masked), free), gradients(loss(deleted), free), strict=True):
        close(*pair, 1e-7)


@methods_and_noises(every=False)
def test_without_any_observation_the_prior_is_returned(entry, noise):
    (members,) = leaves(entry.members)
    result = entry.run(noise, ensemble=members, y=Y * NAN)
    close(result.ensemble, members, 1e-14)
    close(result.mismatch, 0.0)
    close(gradients(result.ensemble.sum(), [members])[0], 1.0)


@methods()
def test_inputs_are_unchanged_even_by_a_model_that_writes_in_place(entry):
    def forward(x):
        if entry().needs_jacobian:
            return model(x.mul_(2) / 2)
        outputs = model(x).numpy()
        x.numpy()[:] = NAN
        return outputs

    arrays = [x.numpy().copy() for x in (entry.members, Y, ROOT.square().sum(0))]
    copies = copy.deepcopy(arrays)
    for wrap in (torch.from_numpy, np.asarray):
        members, y, var = map(wrap, arrays)
        with torch.no_grad():
            found = entry.run(
                forward=forward, ensemble=members, y=y, obs_noise=da.Gaussian(var=var)
            )
        agree(found, entry.run())
        assert [a.tobytes() for a in arrays] == [a.tobytes() for a in copies]


@methods()
def test_the_caller_may_reuse_its_arrays_after_the_first_tell(entry, tmp_path):
    given = {"ensemble": entry.members, "y": Y.clone()}
    if entry.dim < 6:
        given["lower"] = tensor([-9])
    expected, inversion = entry.run(**given), da.Inversion(entry(), **entry.arguments(**given))
    told = answer(entry(), inversion.ask())
    inversion.tell(*told)
    for array in (*given.values(), *told, inversion.ask().detach()):
        array.add_(1)
    da.save_inversion(inversion, tmp_path / "saved")
    agree(finish(da.load_inversion(tmp_path / "saved"), entry()), expected)


@methods()
def test_a_seed_fixes_the_run_and_each_problem_draws_its_own_noise(entry):
    first, stochastic = entry.run(y=Y.expand(2, -1)).ensemble, getattr(entry(), "stochastic", True)
    torch.rand(3)
    before = torch.get_rng_state()
    same, other, fresh = (entry.run(y=Y.expand(2, -1), seed=s).ensemble for s in (0, 1, None))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first, same)
    for pair in [(first, other), (first, fresh), first]:
        assert torch.allclose(*pair, atol=1e-12) != stochastic


@methods_and_noises()
def test_units_and_precision_do_not_matter(entry, noise, common_noise):
    a, b = tensor([1e-12, 1, 1e12, 1e-3, 5, 1e9, 1e-9])[: entry.dim], tensor([1e12, 1e-12, 1, 1e3])
    expected = entry.run(noise)
    for dtype, tolerance in [(torch.float64, 1e-8), (torch.float32, 2e-4)]:
        found = entry.run(
            forward=lambda x: b.to(x) * model(x / a.to(x)),
            ensemble=(a * entry.members).to(dtype),
            y=b * Y,
            obs_noise=NOISES[noise](b * ROOT),
        )
        fields = found.ensemble, found.predicted, found.mismatch, found.mean, found.var
        assert {x.dtype for x in fields} == {dtype}
        close(found.ensemble / a, expected.ensemble, tolerance)
        close(found.mismatch, expected.mismatch, tolerance)


@methods_and_noises(every=False)
def test_float32_copes_with_means_far_larger_than_the_spreads(entry, noise, common_noise):
    def error(dtype):
        def forward(x):
            return model(x.float() - 1e3) + 1e3

        found = entry.run(noise, None, forward, ensemble=(entry.members + 1e3).to(dtype), y=Y + 1e3)
        return (found.ensemble - 1e3 - entry.run(noise).ensemble).abs().max()

    # The model's rounding sets what can be had, or else the spacing of float32 around 1000.
    assert error(torch.float32) < 5 * max(error(torch.float64), 2**-14) < 0.1


@methods_and_noises()
@tolerate_failures
def test_gradcheck_with_a_gap_and_a_failing_member(entry, noise):
    names = entry.uses.split()
    starts = {
        "steps": [3, 1],
        "weights": WEIGHTS + 0.1,
        "width": 1.7,
        "damping": 2,
        "threshold": 0.3,
    }
    members = torch.cat([entry.members, -20 * entry.members[:1]])
    members = members if entry.dim < 6 else members[1:]

    def function(y, h, root, members, lower, *settings):
        result = entry.run(
            method=entry(**dict(zip(names, settings, strict=True))),
            forward=lambda x: 6 * (9 + model(x, h)).sqrt() - 18,
            y=y + tensor([0, NAN, 0, 0]),
            ensemble=members,
            obs_noise=NOISES[noise](root),
            lower=lower,
        )
        assert result.failed[-1] == 0
        return loss(result)

    values = leaves(Y, H, ROOT, members, -50.0, *(starts.get(name, 0.8) for name in names))
    directional_gradcheck(function, values)


def directional_gradcheck(function, values):
    """Central differences along one random direction, for the price of three runs."""
    rng = np.random.default_rng(0)
    steps = [1e-6 * tensor(rng.normal(size=x.shape)) for x in values]
    slope = sum(
        (g * s).sum() for g, s in zip(gradients(function(*values), values), steps, strict=True)
    )
    with torch.no_grad():
        up, down = (
            function(*(x + k * s for x, s in zip(values, steps, strict=True))) for k in (1, -1)
        )
    close(1e6 * slope, 1e6 * (up - down) / 2, 1e-5)


@pytest.mark.parametrize(("kind", "noise"), [(da.ESMDA, "full"), (da.EnRML, "diagonal")])
def test_gradcheck_of_learned_localizations(kind, noise):
    learned = da.learned
    for taper in (
        learned.CorrelationTaper(1.0),
        learned.FreeTaper(2, knots=3),
        learned.Positive(WEIGHTS + 0.1),
    ):
        method = kind(2, taper.double())
        free = list(method.parameters())
        # gradcheck moves the parameters in place.
        assert torch.autograd.gradcheck(
            lambda *_, method=method: loss(METHODS["esmda"].run(noise, method)),
            free,
            fast_mode=True,
        )
        assert all(g.any() for g in gradients(loss(METHODS["esmda"].run(noise, method)), free))


@methods_and_noises(every=False)
def test_chunks_equal_the_whole(entry, noise, monkeypatch):
    free = (members,) = leaves(entry.members)
    whole = entry.run(noise, ensemble=members, y=Y.expand(2, -1))
    for module in (update, localization):
        monkeypatch.setattr(module, "CHUNK", 12 if entry.dim < 6 else 24)
    chunked = entry.run(noise, ensemble=members, y=Y.expand(2, -1))
    close(*(gradients(loss(result), free)[0] for result in (chunked, whole)), 1e-7)
    with torch.inference_mode():
        agree(entry.run(noise, y=Y.expand(2, -1)), whole)


def solve_on(device, entry, noise, reads):
    parts = entry.arguments(noise, y=[Y.tolist(), [1, NAN, 2, 1]], lower=-9.0)
    members, h = parts.pop("ensemble").to(device).requires_grad_(), H.to(device)
    method = entry(iterations=1, steps=[1]).to(device)
    with reads:
        result = da.invert(method, lambda x: model(x, h), members, **parts)
        loss(result).backward()
    return result.ensemble, members.grad


@methods_and_noises(every=False)
def test_nothing_is_created_on_the_default_device(entry, noise):
    with torch.device("meta"):
        assert all(x.isfinite().all() for x in solve_on("cpu", entry, noise, nullcontext()))


# Runs without data are slow, so these few go through all the branches between them.
@pytest.mark.parametrize(
    ("name", "noise"),
    [
        ("esmda-root", "singular"),
        ("es-weights", "diagonal"),
        ("enrml-subspace-lm", "diagonal"),
        ("enrml-distance", "full"),
        ("rml-few", "full"),
    ],
)
def test_devices_are_never_mixed(name, noise):
    solve_on("cpu", METHODS[name], noise, recorded := HostReads())
    with OneDevice():
        found = solve_on("meta", METHODS[name], noise, HostReads(recorded.answers))
    assert all(x.is_meta for x in found)


@methods()
def test_a_saved_method_gives_the_same_numbers(entry, tmp_path):
    da.save_method(entry(), tmp_path / "method")
    agree(entry.run(method=da.load_method(tmp_path / "method")), entry.run(), tolerance=0)


def test_every_exported_inverse_method_is_in_the_catalogue():
    exported = [getattr(da, name) for name in da.__all__]
    classes = {x for x in exported if hasattr(x, "needs_jacobian")}
    assert classes == {type(entry()) for entry in METHODS.values()}
