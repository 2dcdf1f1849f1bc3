"""Simulators that misbehave, and bad arguments."""

import numpy as np
import pytest
import torch

import torchda as da
from tests.helpers import NAN, close, tensor
from tests.inverse.catalogue import (
    MEMBERS,
    METHODS,
    NOISES,
    ROOT,
    H,
    Y,
    answer,
    drive,
    finish,
    methods,
    methods_and_noises,
    model,
)
from tests.methods.test_contract import gradients, leaves

UNIT = da.Gaussian(var=1.0)
MOST_FAIL = tensor([[0]] + [[NAN]] * 5)
BAD_OUTPUTS = [
    (lambda x: x + MOST_FAIL, r"Too few members are left: 1.*run 1, 5 members \(1, 2, 3, 4, 5\)"),
    (lambda x: [None] * 6, "Too few members are left: 0"),
    (lambda x: x.T, r"shape \(4, 6\).*expected.*\(6, 4\)"),
    (lambda x: x[1:].numpy(), r"shape \(5, 4\).*NaN if it failed"),
    (lambda x: x[:, :1], r"shape \(6, 1\)"),
    (lambda x: [*x[1:], [1, 2]], r"Entry 5 of outputs has shape \(2,\); expected \(4,\)"),
    (lambda x: None, "outputs is None"),
    (lambda x: "done", "outputs should be"),
    (lambda x: x * 1j, "expected real numbers"),
]


@methods()
def test_a_refused_tell_changes_nothing_and_can_be_repeated(entry):
    method = entry(iterations=3)
    inversion = da.Inversion(method, **entry.arguments())
    with torch.no_grad():
        inversion.tell(*answer(method, inversion.ask()))
        good, (outputs, *jacobian) = inversion.ensemble.clone(), answer(method, inversion.ask())
    for spoil, message in BAD_OUTPUTS:
        with pytest.raises(ValueError, match=message):
            inversion.tell(spoil(outputs), *jacobian)
    with pytest.raises(da.FailureWarning):  # this suite's warnings are set to raise
        inversion.tell([None, *outputs[1:]], *jacobian)
    assert torch.equal(inversion.ensemble, good)
    close(finish(inversion, method).ensemble, entry.run(method=method).ensemble, 1e-12)


def test_any_form_of_outputs_and_of_failure_is_read():
    outputs, results = model(MEMBERS), []
    masked = np.ma.masked_array(outputs.numpy(), np.arange(24) == 1)
    for given in ([None, *outputs[1:].tolist()], ([np.inf] * 4, *outputs[1:].numpy()), masked):
        inversion = da.Inversion(da.ES(), MEMBERS, Y, UNIT, seed=0)
        with pytest.warns(da.FailureWarning, match="member 0 failed") as caught:
            inversion.tell(given)
        assert caught[0].filename == __file__
        assert inversion.needed.tolist() == [False] + [True] * 5
        close(inversion.ask()[0], inversion.ask()[1])
        inversion.tell([None, *model(inversion.ask())[1:]])
        results.append(inversion.result().ensemble)
        close(results[-1], results[0])


def crash(x):
    raise OSError("no licence")


def interrupt(x):
    raise KeyboardInterrupt


@pytest.mark.parametrize("name", ["esmda", "enrml-subspace"])
@pytest.mark.parametrize(
    ("bad", "kind", "message"),
    [
        (crash, OSError, "no licence"),
        (interrupt, KeyboardInterrupt, "1 good run"),
        (lambda x: x, ValueError, r"forward's output has shape \(6, 7\)"),
        (lambda x: None, ValueError, "forward's output is None"),
        (lambda x: [None, None, *model(x)[2:]], ValueError, "left: 4, and min_members is 5"),
    ],
)
def test_an_error_in_invert_carries_the_last_good_state(name, bad, kind, message):
    entry, models = METHODS[name], iter([model, bad])
    with pytest.raises(kind, match=message) as caught:
        entry.run(forward=lambda x: next(models)(x), min_members=5)
    close(caught.value.ensemble, caught.value.inversion.ensemble)
    close(finish(caught.value.inversion, entry()).ensemble, entry.run().ensemble)


@methods_and_noises(every=False)
@pytest.mark.parametrize("cause", ["Too few", "overflowed"])
def test_a_lost_problem_is_reported_and_spoils_no_other(entry, noise, cause):
    free = members, root = leaves(entry.members, ROOT)
    parts = {"ensemble": members, "y": Y.expand(2, -1), "obs_noise": NOISES[noise](root)}
    # An iteration would only reject a later run that overflows.
    run = int(cause == "Too few" or (not entry.iterative and entry().runs > 2))
    error = MOST_FAIL if cause == "Too few" else tensor([[1.7e308]] * 5 + [[-1.7e308]])
    errors = {run: torch.stack([torch.zeros_like(error), error])}
    with pytest.warns(da.FailureWarning, match=f"{cause}.*run {run}.*kept for problem 1"):
        found = drive(entry, errors, **parts)
    expected = drive(entry, {}, **parts)
    assert (found.diverged.tolist(), found.converged[1].item()) == ([-1, run], False)
    assert found.ensemble.isfinite().all()
    assert found.mismatch[1].isnan().tolist() == [k >= run for k in range(entry().runs)]
    values = [
        result.ensemble[0].sin().sum() + result.mismatch[0].sum() for result in (found, expected)
    ]
    for pair in zip(
        *([v, *torch.autograd.grad(v, free, retain_graph=True)] for v in values), strict=True
    ):
        close(*pair, 1e-7)


@methods(lambda entry: not entry().needs_jacobian)
def test_a_fill_value_among_the_outputs_is_reported(entry):
    for noise in entry.noises:
        with pytest.raises(
            da.FailureWarning, match="run 0, the outputs of member 2 are so extreme"
        ):
            drive(entry, {0: 1e30 * torch.eye(6, 1).roll(2)}, noise=noise)


def test_an_overflow_keeps_the_last_good_ensemble():
    with pytest.raises(ValueError, match=r"overflowed.*last good ensemble is kept") as caught:
        da.invert(da.ES(), model, MEMBERS.float(), 1e300 * Y, UNIT)
    assert torch.equal(caught.value.ensemble, MEMBERS.float())


def test_a_model_that_fails_for_a_whole_problem_puts_no_nan_into_a_shared_gradient():
    (h,) = leaves(H)
    members = torch.stack([MEMBERS, MEMBERS - 50])

    def gradient(members):
        result = da.invert(
            da.ESMDA(2, stochastic=False), lambda x: (9 + model(x, h)).sqrt(), members, Y, UNIT
        )
        return gradients(result.mean[0].sum(), [h])[0]

    with pytest.warns(da.FailureWarning, match="problem 1"):
        close(gradient(members), gradient(members[:1]))


def start(method=None, ensemble=MEMBERS, y=Y, obs_noise=UNIT, **options):
    return da.Inversion(method or da.ES(), ensemble, y, obs_noise, **options)


def finished():
    finish(inversion := start(), da.ES())
    return inversion


def rml(forward):
    return da.invert(da.RML(), forward, MEMBERS[:, :3], Y, UNIT)


BAD_CALLS = {
    "got the class ESMDA": lambda: start(da.ESMDA),
    "for inverse problems.*got ETKF": lambda: start(da.ETKF(6)),
    "forward must be a module": lambda: da.invert(da.ES(), H, MEMBERS, Y, UNIT),
    "ensemble must be the prior's members": lambda: start(ensemble=UNIT),
    r"shape \(7,\).*One parameter is \(N, 1\)": lambda: start(ensemble=MEMBERS[0]),
    "at least 2 members": lambda: start(ensemble=MEMBERS[:1]),
    "ensemble must be finite": lambda: start(ensemble=MEMBERS + MOST_FAIL),
    "float32 or float64": lambda: start(ensemble=MEMBERS.half()),
    r"One observation is \(1,\)": lambda: start(y=1.0),
    r"y is infinite at index \[1\]": lambda: start(y=[0, np.inf]),
    "obs_noise must be a Gaussian": lambda: start(obs_noise=1.0),
    "obs_noise has 2 components, but 4": lambda: start(obs_noise=da.Gaussian(var=[1, 2])),
    r"ensemble \(2,\), y \(3,\)": lambda: start(ensemble=MEMBERS.expand(2, 6, 7), y=Y.expand(3, 4)),
    "min_members is 7, but": lambda: start(min_members=7),
    "min_members must be an integer": lambda: start(min_members=1),
    "seed must be an integer": lambda: start(seed=0.5),
    "lower must be less than upper": lambda: start(lower=1, upper=1),
    r"lower has shape \(2,\)": lambda: start(lower=[0, 0]),
    r"lower \(2,\), upper \(3,\)": lambda: start(lower=[[-9]] * 2, upper=[[9]] * 3),
    "Member 0 has 1.06.* as parameter 0": lambda: start(upper=1),
    "geometry must be": lambda: start(geometry=range(7)),
    r"expected \(7, d\)": lambda: start(geometry=da.geometry.Euclidean([0], [0])),
    "needs the places": lambda: start(da.ES(da.GaspariCohn(1))),
    r"shape \(7, 4\); expected \(\*batch, 4, 7\)": lambda: start(da.ES(H.T.abs())),
    "weight must be finite and not negative": lambda: start(da.ES(H)),
    "localization must be.*got 3": lambda: da.ES(3),
    "localization must be.*got 'auto'": lambda: da.ES("auto"),
    "localization must be.*class": lambda: da.ES(da.CorrelationThreshold),
    "Localization needs the inverse": lambda: start(da.ES(H.abs()), obs_noise=da.Gaussian(var=0)),
    "RML needs the inverse": lambda: start(da.RML(), obs_noise=NOISES["singular"](ROOT)),
    "threshold must be between": lambda: da.CorrelationThreshold(2),
    "steps must be an integer.*got 0": lambda: da.ESMDA(0),
    "steps must be an integer.*got 2.5": lambda: da.ESMDA(2.5),
    "one or more factors": lambda: da.ESMDA([]),
    "steps must be positive": lambda: da.ESMDA([2, -1]),
    "stochastic must be True or False": lambda: da.ES(stochastic="no"),
    "iterations must be an integer": lambda: da.EnRML(0),
    "step_length must be above 0": lambda: da.EnRML(step_length=2),
    r"step_length has shape \(2,\)": lambda: start(da.EnRML(step_length=[0.5, 1])),
    "damping must be finite": lambda: da.RML(damping=-1),
    "tolerance must be": lambda: da.RML(tolerance=-1),
    r"perturbations has shape \(4,\)": lambda: start(da.EnRML(perturbations=Y)),
    "prior must be a Gaussian": lambda: da.RML(prior=1.0),
    "prior has 2 components": lambda: start(da.RML(prior=da.Gaussian(var=[1, 2]))),
    "RML needs the jacobian": lambda: start(da.RML()).tell(model(MEMBERS)),
    "ES takes no jacobian": lambda: start().tell(model(MEMBERS), H),
    r"jacobian has shape \(4, 7\)": lambda: start(da.RML()).tell(model(MEMBERS), H),
    "differentiable by autograd, but: ": lambda: rml(lambda x: x.numpy() @ H.numpy()[:, :3].T),
    "its output has no gradient": lambda: rml(lambda x: model(x.detach())),
    "with respect to its input": lambda: rml(lambda x: model(x.detach(), *leaves(H))),
    "Only ESMDA has a schedule": lambda: start(da.EnRML()).reschedule([1]),
    "is done, after 2 runs": lambda: finished().ask(),
    "is done, after 2 runs. Take": lambda: finished().tell(model(MEMBERS)),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_a_bad_argument_gets_a_clear_error(message):
    with pytest.raises(ValueError, match=message):
        BAD_CALLS[message]()


@pytest.mark.parametrize("failure", [None, NAN, [None] * 4, np.array([None] * 4)])
@pytest.mark.parametrize("container", [list, iter])
def test_a_failure_may_be_written_in_several_ways(failure, container):
    inversion = start()
    with pytest.warns(da.FailureWarning, match="member 0 failed"):
        inversion.tell(container([failure, *model(MEMBERS)[1:].tolist()]))
    assert len(inversion.ensemble) == 5


def test_the_usual_mistakes_of_shape_are_named():
    with pytest.raises(ValueError, match=r"y has shape \(4, 1\), read as"):
        da.invert(da.ES(), model, MEMBERS, Y[:, None], UNIT)
    with pytest.raises(RuntimeError, match=r"all 6 members at once, as a tensor of shape \(6, 7\)"):
        da.invert(da.ES(), lambda x: H @ x, MEMBERS, Y, UNIT)
    with pytest.warns(UserWarning, match=r"batch of that many problems.*cov="):
        start(obs_noise=da.Gaussian(var=torch.eye(4) + 0.1))
    with pytest.raises(ValueError, match="all the same"):
        start(ensemble=MEMBERS[:1].expand(6, 7))
