"""The edges of a smoother's window, and the arguments and states that it refuses."""

import functools

import pytest
import torch

import torchda as da
from tests.helpers import NAN, close, joined, local_level, ring

KINDS = {"enks": da.EnKS, "ienks": functools.partial(da.IEnKS, iterations=2)}
kinds = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
NOISY = ring(process_noise=da.Gaussian(var=0.1))
Y = da.simulate(NOISY, 4, batch=(2,), seed=0)[1]


def run(method, y=Y, system=NOISY, **options):
    return da.assimilate(method, system, y, seed=0, **options)


@pytest.mark.parametrize("method", [da.EnKS(4, 0, 1.1), da.IEnKS(4, 0, 2, 1.1)], ids=KINDS)
def test_without_a_lag_a_smoother_is_the_filter(method):
    first = run(method, Y[:, :2])
    rest = run(method, Y[:, 2:], state=first.state)
    assert rest.revised is None
    close(joined([first, rest], "mean"), run(da.ETKF(4, 1.1)).mean)


@kinds
def test_a_lag_that_spans_the_record_is_the_full_interval(kind):
    full = run(kind(4, None))
    assert all(torch.equal(run(kind(4, lag)).mean, full.mean) for lag in (3, 4, 99))
    assert not torch.equal(run(kind(4, 2)).mean, full.mean)


@kinds
@pytest.mark.parametrize(("lag", "revised"), [(1, [1, 1, 1]), (2, [1, 2, 2]), (None, [1, 2, 3])])
def test_row_by_row_only_the_open_rows_are_revised(kind, lag, revised):
    parts = [run(kind(4, lag), Y[:, :1], record="ensemble")]
    assert parts[0].revised is None
    assert torch.equal(parts[0].ensemble, parts[0].filtered.ensemble)
    for row in Y[:, 1:].split(1, 1):
        parts.append(run(kind(4, lag), row, state=parts[-1].state, record="ensemble"))
    assert [part.revised.mean.shape[1] for part in parts[1:]] == revised
    close(joined(parts, "ensemble"), run(kind(4, lag), record="ensemble").ensemble, 1e-13)


@kinds
def test_a_forecast_revises_nothing_and_can_be_continued(kind):
    method, blank = kind(4, 2, inflation=1.1), Y.index_fill(1, torch.tensor(2), NAN)
    first = run(method, Y[:, :2])
    ahead = da.forecast(method, NOISY, first.state, 1)
    assert torch.equal(ahead.revised.mean, first.mean)
    assert torch.equal(ahead.mean, ahead.filtered.mean)
    rest = run(method, Y[:, 3:], state=ahead.state)
    close(joined([first, ahead, rest], "var"), run(method, blank).var, 1e-13)


def test_an_overflow_in_an_earlier_row_alone_is_a_divergence():
    parts = {"prior": da.Ensemble([[-1e15], [0], [1e15]]), "process_noise": None}
    system, y = local_level(dynamics=lambda x: 1e-15 * x, **parts), torch.tensor([[NAN], [1e30]])
    with pytest.warns(da.DivergenceWarning, match="at cycle 1"):
        result = run(da.EnKS(3, 1), y, system)
    close(result.var[0], [1e30], 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lag": -1}, "lag must be an integer of at least 0, or None"),
        ({"lag": 1.5}, "lag must be an integer"),
        ({"iterations": 0}, "iterations must be an integer of at least 1"),
        ({"tolerance": -1}, r"tolerance must be a number in \[0, inf\)"),
        ({"damping": 1}, r"damping must be a number in \[0, 1\)"),
        ({"damping": NAN}, "damping must be"),
        ({"mda": 4}, "mda must be True or False"),
        ({"mda": True, "damping": 0.5}, "Leave out tolerance and damping"),
        ({"mda": True, "tolerance": 0.1}, "Leave out tolerance and damping"),
        ({"stochastic": "yes"}, "stochastic must be True or False"),
        ({"velocity": 1.0, "localization": None}, "Give localization="),
        ({"velocity": torch.inf}, "velocity must be finite"),
        ({"velocity": [1.0, 2.0]}, r"shape \(2,\); expected \(\*batch, 1\).*\(G, 1\)"),
        ({"velocity": [[1.0]] * 3}, r"do not broadcast.*velocity \(3,\)"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    kind = KINDS["enks" if "stochastic" in changes else "ienks"]
    with pytest.raises(ValueError, match=message):
        run(kind(**{"members": 4, "lag": 1, "localization": da.GaspariCohn(2.0)} | changes))


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        (da.IEnKS(4, 1, 1), {}, "2 earlier rows, more than this method's lag of 1"),
        (da.IEnKS(5, 2, 1), {}, r"expected \(\*batch, 5, 8\)"),
        (da.EnKS(4, 2), {}, "Use the method that made it"),
        (da.ETKF(4), {}, "Use the method that made it"),
        (da.IEnKS(4, 2, 1), {"system": ring()}, "this run has 0 inputs and no process noise"),
        (da.IEnKS(4, 2, 1), {"inputs": [[1.0]]}, "had 0 inputs.*this run has 1 inputs"),
    ],
)
@pytest.mark.filterwarnings("ignore:inputs are given")
def test_a_state_that_does_not_fit_is_refused(method, changes, message):
    state = run(da.IEnKS(4, 2, 1), Y[:, :3]).state
    with pytest.raises(ValueError, match=message):
        run(method, Y[:, 3:], state=state, **changes)
