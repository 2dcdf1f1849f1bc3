import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchda as da
from torchda.io.field import Field
from torchda.io.netcdf.grid import read_field
from torchda.training import report
from torchda.training.contenders import Contender
from torchda.training.field import FieldExperiments
from torchda.training.module import FilterTraining, Schedule
from torchda.training.objectives import Error, Likelihood
from torchda.training.pictures import weight_below
from torchda.training.tuning import tune
from torchda.training.twin import TwinExperiments


def twins(window=4):
    system = da.StateSpaceModel(
        da.models.Lorenz96(dim=12),
        da.models.Select(range(0, 12, 2)),
        da.Gaussian(torch.full((12,), 2.0), std=3.0),
        da.Gaussian(var=1.0),
    )
    sizes = {
        "batch_size": 3,
        "window": window,
        "windows": 3,
        "val_experiments": 6,
        "val_cycles": 80,
    }
    sizes |= {"test_experiments": 5, "test_cycles": 12, "spin_up": 30, "burn_in": 4}
    return TwinExperiments(system, 0, initial_std=1.0, **sizes)


def fields(field, **changes):
    options = {"train_steps": 40, "observe_every": 3, "obs_std": 0.3, "val_fraction": 0.2}
    options |= {"guard": 2, "burn_in": 0, "batch_size": 2, "window": 3, "windows": 6}
    options |= {
        "val_experiments": 2,
        "val_cycles": None,
        "test_experiments": 4,
        "test_cycles": None,
    }
    return FieldExperiments(
        field, da.learned.StencilDynamics, 0, torch.float64, **options | changes
    )


def noise_field(rows=50):
    lat, lon = np.arange(3.0), np.arange(4.0)
    places = np.stack(np.meshgrid(lat, lon, indexing="ij"), -1).reshape(-1, 2)
    values = np.random.default_rng(0).normal(5, 1, (rows, 12))
    return Field(values, places, "x", "", lat, lon, np.ones((3, 4), bool))


def test_training_validation_and_test_share_no_trajectory():
    data = twins()
    epochs = [torch.cat([window.truth for window in data.draw(epoch)], 1) for epoch in (0, 1)]
    starts = torch.cat([x[:, 0] for x in (*epochs, data.validation.truth, data.test.truth)])
    assert torch.pdist(starts).min() > 1
    torch.testing.assert_close(data.system.dynamics(epochs[0][:, :-1]), epochs[0][:, 1:])


def test_the_search_finds_the_setting_that_is_far_the_best_when_run_alone():
    data = twins()

    def make(inflation, half_width):
        return da.LETKF(6, inflation, localization=da.GaspariCohn(half_width))

    inflations, widths = [0.6, 1.05, 2.0], [0.3, 2.5]
    alone = {
        (i, w): data.score(
            data.run(make(i, w), data.system, data.validation), data.validation
        ).mean()
        for i in inflations
        for w in widths
    }
    grid = {"inflation": inflations, "half_width": widths}
    best = tune(make, data.system, data, Error(), grid, 6)
    assert tuple(best.values()) == min(alone, key=alone.get)


def test_a_diverged_experiment_is_scored_counted_and_started_again():
    data = twins()
    method = da.LETKF(6, da.learned.Positive(1.05), localization=da.GaspariCohn(2.0))
    module = FilterTraining(method, data.system, data, Error(), Schedule(1e-3, 1e-3, 10, 0.1), {})
    logged = {}
    module.log = lambda name, x, **_: logged.update({name: x})
    first, second, _ = data.draw(0)
    first.y[1, 1] = 1e30
    module.training_step(first).backward()
    assert logged["train/diverged"] == 1
    assert method.inflation.log_value.grad.isfinite()
    module.training_step(second)
    assert logged["train/diverged"] == 0

    data.test.y[2, 0] = 1e30
    result = data.run(method, data.system, data.test)
    expected = da.rmse(data.climate.expand(8, -1), data.test.truth[2, 4:]).mean()
    torch.testing.assert_close(data.score(result, data.test)[2], expected)
    assert report.compare(data, {"": result, "baseline_": result})["diverged"] == 1


@pytest.mark.parametrize(
    "method", [da.EnKS(40, 0), da.EnKS(40, 2), da.IEnKS(40, 2, 2)], ids=["lag-0", "enks", "ienks"]
)
def test_a_lost_experiments_whole_window_starts_again_near_the_truth(method):
    data = twins(window=1)  # shorter than the smoothers' own
    data.scale = 0.01
    module = FilterTraining(method, data.system, data, Error(), Schedule(1e-3, 1e-3, 10, 0.1), {})
    module.log = lambda *_, **__: None
    windows, state = list(data.draw(0)), None
    windows[-1].y[1] = 1e30
    for window in windows:
        state = data.run(method, data.system, window, state).state
        module.training_step(window)
    assert (state.diverged.tolist(), module._carried.diverged.tolist()) == ([-1, 2, -1], [-1] * 3)
    belief = module._carried.belief
    rows = torch.cat([belief.earlier[1], belief.ensemble[1].unsqueeze(1)], 1)
    truth = torch.cat([window.truth[1] for window in windows[-1 - method.lag :]])
    torch.testing.assert_close(rows.mean(0), truth, atol=0.01, rtol=0)
    assert (rows.std(0) > 1e-3).all()
    assert all(torch.equal(a[::2], b[::2]) for a, b in zip(belief[:2], state.belief, strict=False))
    assert all(x.isfinite().all() for x in belief)


def test_lost_particles_start_again_with_even_weights():
    data, method = twins(), da.ParticleFilter(8)
    module = FilterTraining(method, data.system, data, Error(), Schedule(1e-3, 1e-3, 10, 0.1), {})
    module.log = lambda *_, **__: None
    window = next(data.draw(0))
    window.y[1, 1] = 1e30
    assert data.run(method, data.system, window).diverged.tolist() == [-1, 1, -1]
    module.training_step(window)
    belief = module._carried.belief
    torch.testing.assert_close(belief.log_weights[1].exp(), torch.full((8,), 1 / 8))
    assert belief.ensemble.isfinite().all()


def test_an_impossible_observation_costs_the_most_and_leaves_the_gradient_finite():
    data = twins()
    method = da.ParticleFilter(8, jitter=da.learned.Positive(1.0))
    data.test.y[2, 3] = 1e30
    result = data.run(method, data.system, data.test)
    costs = Likelihood().cost(data, result, data.test)
    alive = [0, 1, 3, 4]
    torch.testing.assert_close(costs[alive], -result.log_likelihood[alive] / 12)
    assert costs[alive].max() <= costs[2] < torch.inf
    costs.mean().backward()
    assert method.jitter.log_value.grad.isfinite()


def test_the_weighted_rank_of_importance_samples_is_the_targets_distribution_function():
    particles = torch.linspace(-6, 6, 2001)[:, None].expand(-1, 3)
    weights = (-particles[:, 0].square() / 2).softmax(0)
    truth = torch.tensor([-1.0, 0.5, torch.nan])
    np.testing.assert_allclose(weight_below(particles, weights, truth), norm.cdf(truth), atol=2e-3)


def test_a_smoother_is_scored_on_the_estimate_that_is_asked_for():
    data = twins()
    filtered = data.run(da.EnKS(6, 2), data.system, data.test)
    torch.testing.assert_close(
        filtered.mean, data.run(da.ETKF(6), data.system, data.test).mean, atol=1e-3, rtol=0
    )
    data.smoothed = True
    smoothed = data.run(da.EnKS(6, 2), data.system, data.test)
    assert torch.equal(smoothed.filtered.mean, filtered.mean)
    assert not torch.equal(smoothed.mean, filtered.mean)


def test_the_gain_has_the_standard_error_of_paired_differences():
    data = twins()
    results = [data.run(da.ETKF(size), data.system, data.test) for size in (12, 4)]
    errors = [(r.mean - data.test.truth)[:, 4:].numpy() for r in results]
    good, bad = (np.sqrt((error**2).mean(-1)).mean(-1) for error in errors)
    metrics = report.compare(data, {"": results[0], "baseline_": results[1]})
    assert metrics["rmse"] == pytest.approx(good.mean(), rel=1e-5)
    expected = (bad - good).std(ddof=1) / np.sqrt(5)
    assert metrics["gain_standard_error"] == pytest.approx(expected, rel=1e-4)


@given(st.integers(12, 90), st.integers(1, 4), st.integers(1, 9), st.integers(0, 9))
def test_no_window_is_assimilated_with_its_own_rows(train_steps, batch_size, window, guard):
    sizes = {"train_steps": train_steps, "batch_size": batch_size, "window": window, "guard": guard}
    data = fields(noise_field(100), **sizes)
    method = da.LETKF(4, hybrid=data.hybrid(1.0, 1.0, 1.0))
    for scored in [*data.draw(0), data.validation, data.test]:
        adapted, system = data.adapt(method, data.system, scored)
        states, changes = (part.samples for part in adapted.hybrid.static)
        rows = scored.truth.flatten(0, 1)
        assert torch.cdist(states, rows).min() > 0.1
        assert len(system.prior.factor) == len(states) > len(changes)
        assert len(system.process_noise.factor) == len(changes)
        assert scored is data.test or torch.cdist(states, data.validation.truth[0]).min() > 0.1
    trained = torch.cat([w.truth.flatten(0, 1) for w in data.draw(0)])
    held_out = torch.cat([data.validation.truth[0], data.test.truth[0]])
    assert torch.cdist(trained, held_out).min() > 0.1


def interpolation_score(values, y, train_steps, every, obs_std):
    anomalies = values - values[:train_steps].mean(0)
    cov = np.cov(anomalies[:train_steps].T)
    gain = np.linalg.solve(cov[::every, ::every] + obs_std**2 * np.eye(y.shape[-1]), cov[::every])
    errors = np.delete(y @ gain - anomalies[train_steps:], np.s_[::every], axis=-1)
    return np.sqrt((errors**2).mean((1, 2)))


def test_the_fields_baseline_is_optimal_interpolation_scored_at_unobserved_cells():
    field = noise_field()
    data = fields(field)
    baseline = data.baseline(Contender("tuned", da.ETKF(4), data.system))
    result = data.run(baseline.method, baseline.system, data.test)
    expected = interpolation_score(field.values, data.test.y.numpy(), 40, 3, 0.3)
    np.testing.assert_allclose(data.score(result, data.test), expected)


def test_the_pacific_protocol_gives_its_reference_scores(data_file):
    field = read_field(data_file("pacific_ssta_1970_2003.nc"))
    data = fields(field, train_steps=300, observe_every=47, test_experiments=16)
    assert data.test.y.shape == (16, 99, 49)
    assert data.error(0, data.test.truth).mean() == pytest.approx(0.729, abs=1e-3)
    result = data.run(da.OptimalInterpolation(), data.system, data.test)
    assert data.score(result, data.test).mean() == pytest.approx(0.387, abs=2e-3)


def test_the_filter_shares_the_clock_of_a_truth_that_has_spun_up():
    system = da.StateSpaceModel(
        lambda x, t: 0 * x + t, lambda x: x, da.Gaussian([0.0], std=1.0), da.Gaussian(std=1e3)
    )
    sizes = dict.fromkeys(("val_experiments", "val_cycles", "test_experiments", "test_cycles"), 3)
    data = TwinExperiments(
        system,
        0,
        batch_size=2,
        window=2,
        windows=2,
        spin_up=7,
        initial_std=1e-6,
        burn_in=0,
        **sizes,
    )
    state, method = None, da.ETKF(2)
    for window, rows in zip(data.draw(0), ([7, 8], [9, 10]), strict=True):
        result = data.run(method, system, window, state)
        state = result.state
        assert result.mean[0, :, 0].tolist() == pytest.approx(rows, abs=1e-4)
    assert data.run(method, system, data.test.first(1, 2)).mean[0, -1] == 8
