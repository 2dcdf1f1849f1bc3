"""Small problems with known answers, each for a fault that other libraries have had."""

import pytest
import torch

import torchda as da
from tests.helpers import NAN, close, tensor
from tests.inverse.catalogue import answer, finish

BASE, UNIT = tensor([[-1], [0], [1]]), da.Gaussian(var=1.0)
FULL_STEPS = {"step_length": 1, "damping": 0}
SMOOTHERS = {  # every way to the posterior mean of a linear problem, and the parameters it needs
    "es": (lambda **o: da.ES(**o), 1),
    "es-root": (lambda **o: da.ES(stochastic=False, **o), 1),
    "es-root-many": (lambda **o: da.ES(stochastic=False, **o), 5),
    "esmda-root": (lambda **o: da.ESMDA([4, 2, 1], stochastic=False, **o), 1),
    "enrml": (lambda **o: da.EnRML(3, **FULL_STEPS, **o), 1),
    "enrml-subspace": (lambda **o: da.EnRML(3, **FULL_STEPS, **o), 5),
    "rml": (lambda: da.RML(3, **FULL_STEPS), 1),
}


def smoothers(*names):
    names = names or list(SMOOTHERS)
    return pytest.mark.parametrize(("build", "dim"), [SMOOTHERS[n] for n in names], ids=names)


def first(x):
    return x[..., :1]


def padded(values, dim):
    """The parameter, and others beside it that span the members' subspace."""
    values = torch.as_tensor(values).double().view(-1, 1)
    return torch.cat([values, torch.eye(len(values), dim - 1).to(values)], -1)


def moments(result):
    return [result.mean[0], result.var[0]]


def test_relative_factors_are_scaled_so_that_the_data_count_once_s1():
    method = da.ESMDA([4, 2, 1], stochastic=False)
    close(method.factors, [7, 3.5, 1.75])
    close(da.invert(method, first, BASE, [2], UNIT).ensemble[:, 0], [0.292893, 1, 1.707107], 1e-6)


@pytest.mark.parametrize("rest", [[3.5, 1.75], [1.1667], [3.5, 3.5, 3.5]])
def test_a_restart_takes_only_a_schedule_that_fits_s2(rest, tmp_path):
    method, path = da.ESMDA([7, 7 / 6], stochastic=False), tmp_path / "saved"
    inversion = da.Inversion(method, BASE, [2], UNIT)
    inversion.tell(inversion.ask())
    da.save_inversion(inversion, path)
    inversion = da.load_inversion(path)
    close(moments(inversion.result()), [0.25, 0.875])
    with pytest.raises(ValueError, match=r"would total 1.142857.*must total 0.8571429"):
        inversion.reschedule([2, 2])
    inversion.reschedule(rest)
    da.save_inversion(inversion, path)
    result = finish(da.load_inversion(path), method, first)
    close(moments(result), [1, 0.5])
    assert len(result.mismatch) == len(rest) + 2


def test_each_problem_can_get_its_own_new_schedule_s2():
    method = da.ESMDA([7, 7 / 6], stochastic=False)
    inversion = da.Inversion(method, BASE, [[2], [4]], UNIT)
    inversion.tell(inversion.ask())
    with pytest.raises(ValueError, match="no more batch axes"):
        inversion.reschedule([[[3.5, 1.75]]])
    inversion.reschedule([[3.5, 1.75], [1.75, 3.5]])
    close(finish(inversion, method, first).mean, [[1], [2]])


@pytest.mark.parametrize(("kind", "dim"), [(da.EnRML, 1), (da.EnRML, 3), (da.RML, 1)])
def test_the_data_are_perturbed_once_s3(kind, dim):
    target = [0.75, 0.5, 1.75]
    for length, path in {
        0.5: [[-0.125, 0.25, 1.375], [0.3125, 0.375, 1.5625]],
        1: [target] * 2,
    }.items():
        method = kind(step_length=length, damping=0, perturbations=[[0.5], [-1], [0.5]])
        inversion = da.Inversion(method, padded(BASE, dim), [2], UNIT)
        inversion.tell(*answer(method, inversion.ask(), first))
        for expected in path[: 1 if length == 1 else 2]:
            inversion.tell(*answer(method, inversion.ask(), first))
            close(inversion.ensemble[:, 0], expected)
        assert inversion.done == (length == 1)
        close(finish(inversion, method, first).ensemble[:, 0], target, 1e-3)
    drawn = [kind(count, **FULL_STEPS, tolerance=0) for count in (1, 4)]
    close(*(da.invert(m, first, padded(BASE, dim), [2], UNIT, seed=0).ensemble for m in drawn))


def fail_the_last_member(method, members, run):
    inversion = da.Inversion(method, members, [2], UNIT, seed=0)
    for _ in range(run):
        inversion.tell(*answer(method, inversion.ask(), first))
    outputs, *jacobian = answer(method, inversion.ask(), first)
    outputs[3] = NAN
    before = inversion.ask()
    with pytest.warns(da.FailureWarning, match=f"In run {run}, member 3 failed"):
        inversion.tell(outputs, *jacobian)
    result = finish(inversion, method, first)
    assert result.failed.tolist() == [-1, -1, -1, run]
    assert (result.ensemble.shape, result.predicted.shape) == ((3, members.shape[-1]), (3, 1))
    return result, before


@smoothers()
def test_the_survivors_give_the_base_result_s4(build, dim):
    result, _ = fail_the_last_member(build(), padded([-1, 0, 1, 7], dim), 0)
    close(result.mean[0], 1.0)
    if not getattr(build(), "stochastic", True):
        close(result.ensemble[:, 0], [0.292893, 1, 1.707107], 1e-6)


@pytest.mark.parametrize("dim", [1, 5])
def test_es_mda_goes_on_from_the_survivors_of_a_later_failure_s4(dim):
    result, before = fail_the_last_member(
        da.ESMDA(2, stochastic=False), padded([-1, 0, 1, 7], dim), 1
    )
    mean, var = before[:3, 0].mean(), before[:3, 0].var()
    close(moments(result), [mean + var / (var + 2) * (2 - mean), 2 * var / (var + 2)])


@pytest.mark.parametrize("length", [0.5, 1])
@pytest.mark.parametrize(("kind", "dim"), [(da.EnRML, 1), (da.EnRML, 5), (da.RML, 1)])
def test_iterations_forget_a_member_that_fails_later_s4(kind, dim, length):
    options = {"step_length": length, "damping": 0, "tolerance": 1e-7}
    method = kind(perturbations=[[0.5], [-1], [0.5], [0]], **options)
    members = padded([-1, 0, 1, 7], dim)
    result, _ = fail_the_last_member(method, members, 1)
    # RML's prior covariance is settled by the first run.
    cov = (members if kind is da.RML else members[:3]).T.cov().view(dim, dim)
    expected = members[:3] + (tensor([[2.5], [1], [2.5]]) - BASE) * cov[0] / (cov[0, 0] + 1)
    close(result.ensemble, expected, 1e-6)


def given_outputs(method, members, outputs, y, noise):
    """The members after one step."""
    inversion = da.Inversion(method, members, y, noise, seed=0)
    inversion.tell(outputs)
    return inversion.ask()[:, 0]


@smoothers("es", "es-root", "es-root-many", "enrml-subspace")
def test_a_threshold_takes_the_right_block_of_a_dense_noise_s5(build, dim):
    noise = da.Gaussian(cov=[[1, 0.3, 0.5], [0.3, 1, 0.2], [0.5, 0.2, 2]])
    problem = padded(BASE, dim), [[-1, 1, -2], [0, -2, 0], [1, 1, 2]], [2, 0, 1], noise
    close(given_outputs(build(), *problem).mean(), 0.619048, 1e-6)
    for localization in (da.CorrelationThreshold(0.5), [[1] * dim, [0] * dim, [1] * dim]):
        members = given_outputs(build(localization=localization), *problem)
        close(members.mean(), 0.608696, 1e-6)
        if not getattr(build(), "stochastic", True):
            close(members.var(), 0.304348, 1e-6)


@smoothers("es", "es-root", "es-root-many", "enrml-subspace")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("localization", [None, da.CorrelationThreshold(0)])
def test_one_wild_output_does_not_wreck_the_solve_s6(build, dim, dtype, localization):
    problem = [[1, 1], [1, 10], [1e9, 100]], [10, 20], da.Gaussian(var=[1, 4])
    members = given_outputs(
        build(localization=localization), padded([1, 2, 3], dim).to(dtype), *problem
    )
    close(members.mean(), 2.845361, 1e-6)
