"""The assimilate command on users' files, against conditioning of the joint Gaussian."""

import inspect
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.cli.own_models import MATRIX, function, rotating, write_model
from tests.helpers import NAN, close
from torchda import io
from torchda.cli.sources import READING, as_overrides

LAKE = "2246_01.01.2004_05.02.2019_tmw.csv"


def smoother(y, f, h, prior, q, r):
    """Means and variances of all states given all values. q and r may differ by row."""
    rows, dim = len(y), len(f)
    powers = [np.linalg.matrix_power(f, k) for k in range(rows)]
    lift = np.block([[powers[i - j] * (i >= j) for j in range(rows)] for i in range(rows)])
    shocks = np.broadcast_to(q, (rows, dim)).copy()
    shocks[0] = prior
    cov, seen = lift * shocks.ravel() @ lift.T, ~np.isnan(y).ravel()
    observe, noise = np.kron(np.eye(rows), h)[seen], np.broadcast_to(r, y.shape).ravel()[seen]
    gain = cov @ observe.T @ np.linalg.inv(observe @ cov @ observe.T + np.diag(noise))
    moments = gain @ y.ravel()[seen], np.diag(cov - gain @ observe @ cov)
    return [x.reshape(rows, dim) for x in moments]


@pytest.mark.parametrize("model", ["{_target_: mine.Rotation}", function("rotation")])
def test_an_own_model_on_a_table_with_skipped_days(assimilate, model):
    frame = rotating(14)
    frame.iloc[3, 0] = frame.iloc[6:9] = NAN
    frame.dropna(how="all").iloc[::-1, ::-1].to_csv("y.csv")
    words = write_model(model=model, state="{names: [East, North]}")
    found = assimilate(*words, "data.path=y.csv", "method=kalman_smoother", "forecast.steps=2")
    run, y = found["result"], np.vstack([frame, np.full((2, 2), NAN)])
    for name, expected in zip(
        ("mean", "var"), smoother(y, MATRIX, np.eye(2), 4, 0.25, 1), strict=True
    ):
        close(np.vstack([run[name], run[f"forecast_{name}"]]), expected)
    assert (run.time == frame.index).all()
    assert run.forecast_time[-1] == np.datetime64("2024-03-06")
    assert (run.state.values.tolist(), run["mean"].units) == (["East", "North"], "m")
    close(run["fitted"].sel(obs="north [m]"), run["mean"].sel(state="North"))


@pytest.mark.parametrize("method", ["kalman_smoother", "enks method.members=3000 method.lag=9"])
def test_any_operator_gives_fitted_values(assimilate, method):
    (frame := rotating(6).iloc[:, :1]).to_csv("y.csv")
    operator = "{operator: {_target_: torchda.models.Linear, matrix: [[1, 2]]}}"
    words = [*write_model(observation=operator), *f"method={method}".split(), "tuned.inflation=1"]
    run = assimilate(*words, "data.path=y.csv", "save.rows=4")["result"]
    basis = np.array([[1.0, 2.0], [2.0, -1.0]])  # orthogonal rows, each of squared length 5
    f = basis @ MATRIX @ np.linalg.inv(basis)
    mean, var = smoother(frame.values, f, [[1, 0]], 20, 1.25, 1)
    tolerance = 1e-9 if "kalman" in method else 0.1
    close(run["fitted"], mean[:, :1], tolerance)
    close(run["fitted_var"], var[:, :1], tolerance)


def test_a_long_table_with_errors_uneven_times_and_unequal_series(assimilate):
    times = np.array([0, 0.5, 3, 3.25, 7])
    y = np.array([[1, NAN], [2, NAN], [0, 4], [NAN, 5], [NAN, 3]])
    errors = np.array([[1, 0], [0.5, 0], [NAN, 2], [0, 1], [0, 0.1]])
    at = np.argwhere(~np.isnan(y))
    rows = [(times[i], "ab"[k], y[i, k], errors[i, k]) for i, k in at]
    pd.DataFrame(rows, columns=["time", "station", "value", "error"]).to_csv("y.csv", index=False)
    q, r = np.diff(times, prepend=0)[:, None] / 8, np.where(np.isnan(errors), 3, errors) ** 2
    mean, var = smoother(y, np.eye(2), np.eye(2), 4, q, r)
    settings = {"model": function("walk"), "prior": "{mean: 0, std: 2}", "process_interval": 2}
    words = [*write_model(**settings), "data.path=y.csv", "method=kalman_smoother"]
    for separate in (False, True):
        run = assimilate(*words, "observation.std=3", f"data.separate={separate}")["result"]
        close(run["mean"], mean)
        close(run["var"], var)


def test_inputs_come_from_the_file_and_rows_of_them_alone_are_a_forecast(
    assimilate, refused, capsys
):
    frame = pd.DataFrame({"time": [0, 1, 2], "level": [0, 2, NAN], "inflow": [NAN, 2, 3]})
    frame.to_csv("y.csv", index=False)
    model = write_model(model=function("driven"), prior="{mean: 0, std: 1}")
    assert "data.inputs=" in refused(*model, "data.path=y.csv", "data.columns=level")
    words = [*model, "method=kalman", "data.path=y.csv", "data.inputs=inflow"]
    run = assimilate(*words, "forecast.steps=2", name="today")["result"]
    close(run["mean"][:, 0], [0, 2])
    close(run["forecast_mean"][:, 0], [5, 8])
    assert run.forecast_time.values.tolist() == [2, 3]
    frame.assign(level=[0, 2, 6], inflow=[NAN, 9, 4]).to_csv("y.csv", index=False)
    close(assimilate(*words, "previous=today")["result"]["mean"][:, 0], [0, 2, 6])
    assert "from input 0 at 1" in capsys.readouterr().out
    frame.assign(inflow=[1, NAN, 3]).to_csv("y.csv", index=False)
    assert "inflow has no value at 1" in refused(*words)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"proces_interval": 1}, "Did you mean process_interval?"),
        ({"observation": "{sdt: 0.2}"}, "observation.sdt. Did you mean observation.std?"),
        ({"model": "{_target_: mine.Rotatio}"}, "mine has nothing called Rotatio"),
        ({"model": "{_target_: mine.walk}"}, "_partial_: true"),
        ({"prior": "{mean: [0, 0], std: [1, 1, 1]}"}, "2 values, but prior.std has 3"),
    ],
)
def test_a_mistake_in_the_models_file_is_named(refused, keys, message):
    assert message in refused(*write_model(**keys), "data.cycles=3")
    assert "add --config-dir conf" in refused("model=mine")


def test_stations_in_netcdf_observe_a_model_on_a_grid(assimilate):
    places = {"lat": ("station", [0.25, 1.0]), "lon": ("station", [-179.5, 178.0])}
    values = xr.DataArray([[1.0, 2.0], [2.0, NAN]], dims=("time", "station"), coords=places)
    values.assign_coords(time=[0, 1]).to_dataset(name="h").to_netcdf("y.nc")
    grid = "{lat: [0, 1], lon: {first: 178, last: 182, count: 3}}"
    words = write_model(model=function("walk"), prior="{mean: 0, std: 2}", grid=grid)
    run = assimilate(*words, "data.path=y.nc", "method=kalman_smoother")["result"]
    h = [np.kron([0.75, 0.25], [0, 0.75, 0.25]), np.kron([0, 1], [1, 0, 0])]
    mean, _ = smoother(values.values, np.eye(6), h, 4, 0.25, 1)
    close(run["mean"].transpose("time", "lat", "lon"), mean.reshape(2, 2, 3))
    assert assimilate(*words, "data.path=y.nc")["tuned"]["half_width"] > 10  # km
    own = write_model(
        "own", function("walk"), prior="{std: 2}", grid=grid, tuning="{half_width: 7}"
    )
    assert assimilate(*own, "data.path=y.nc")["tuned"]["half_width"] == 7


def test_a_divergence_is_an_error_and_the_rows_before_it_are_kept(refused):
    pd.DataFrame({"time": range(10), "a": 1.0, "b": 2.0}).to_csv("y.csv", index=False)
    words = [*write_model(model=function("explosive")), "data.path=y.csv", "method=etkf"]
    assert "stop being finite at row 7" in refused(*words, "tuning.rows=0", name="out")
    kept = xr.load_dataset("out/result.nc")["mean"].notnull().all("state")
    assert kept.values.tolist() == [True] * 7 + [False] * 3


def test_tuning_heeds_neither_a_diverged_run_nor_screened_outliers(assimilate):
    (frame := rotating(60)).to_csv("y.csv")
    words = "data.path=y.csv", "method=ukf", "tuning.inflation=[1,1.5,9]"
    hidden = write_model(model=function("fragile"), process_std=0.01)
    (3 * frame.iloc[:, :1]).to_csv("one.csv")
    assert assimilate(*hidden, *words, "data.path=one.csv")["tuned"]["inflation"] < 9
    frame.iloc[[20, 40], 0] = 300
    frame.to_csv("y.csv")
    found = [assimilate(*write_model(), *words, *x)["tuned"] for x in ([], ["screen=4"])]
    assert found[0]["inflation"] > 1 == found[1]["inflation"]


def test_screening_and_bounds_reach_the_run(assimilate):
    frame = rotating(12)
    frame.iloc[5, 1] = 500
    frame.to_csv("y.csv")
    words = write_model(constraints="[{_target_: torchda.Bounds, indices: [0], lower: 0}]")
    run = assimilate(*words, "data.path=y.csv", "method=etkf", "screen=6")["result"]
    assert np.argwhere(run["rejected"].values).tolist() == [[5, 1]]
    assert run["mean"][:, 0].min() > 0 > frame.iloc[:, 0].min()


@pytest.mark.pictures
def test_the_nile_gives_the_published_variances_and_a_plot(assimilate, data_file):
    found = assimilate("experiment=local_level", f"data.path={data_file('nile.csv')}")
    variances = found["variances"]["volume"]
    assert (variances["obs_var"], variances["level_var"]) == pytest.approx((15099, 1469.1), 1e-4)
    assert found["result"]["mean"][-1].item() == pytest.approx(798.37, abs=0.01)
    assert (found["folder"] / "estimates.png").stat().st_size > 5000
    assert found["health"] == "healthy"


@pytest.mark.parametrize(
    ("name", "column", "count"),
    [("46097.txt", "WTMP", 1498), (LAKE, "Wassertemp.(vor Ort) [°C] (2.0 m Tiefe)", 151)],
)
def test_real_intervals_cover_nine_values_in_ten(assimilate, data_file, name, column, count):
    # So many values give the coverage to within 0.01.
    Path(name).write_bytes(b"".join(data_file(name).read_bytes().splitlines(True)[:1500]))
    found = assimilate("experiment=local_level", f"data.path={name}", f"data.columns={column}")
    d, var = (found["result"][key].dropna("time") for key in ("innovation", "innovation_var"))
    assert len(d) == count
    assert found["coverage_90"] == pytest.approx((abs(d) <= 1.644854 * np.sqrt(var)).mean().item())
    assert 0.85 <= found["coverage_90"] <= 0.95


def test_a_predator_and_its_prey_are_matched_by_name(assimilate, data_file):
    path = data_file("hudson-bay-lynx-hare.csv")
    run = assimilate("model=lotka_volterra", f"data.path={path}", "process_std=2")["result"]
    assert run["mean"].mean("time").values == pytest.approx([34.08, 20.17], abs=0.5)


def test_each_series_gets_its_own_trend_and_season(assimilate, caplog):
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=90, freq="13D")
    t = 13.0 * np.arange(90)
    signals = {"a": 0.01 * t + np.sin(2 * np.pi * t / 365.25), "b": 500 - 0.2 * t}
    frame = pd.DataFrame(signals, days.rename("date")) + rng.normal(size=(90, 2)) * [0.1, 2]
    frame.iloc[:30, 1] = NAN
    frame.assign(constant=1.0).to_csv("y.csv")
    words = "data.path=y.csv", "model.harmonics=1"
    run = assimilate("experiment=seasonal", "model.trend=true", *words)["result"]
    assert run["mean"].sel(state=["a trend", "b trend"])[-1].values == pytest.approx(
        [0.01, -0.2], 0.1
    )
    close(run["fitted"][:, 0], signals["a"], 0.1)
    assert run.obs.values.tolist() == ["a", "b"]
    assert assimilate("experiment=local_trend", *words)["result"].sizes["state"] == 4


def test_outliers_that_are_screened_out_do_not_widen_the_fit_of_logarithms(assimilate, refused):
    rng = np.random.default_rng(0)
    clean = 0.1 * rng.normal(size=80).cumsum() + 0.2 * rng.normal(size=80)
    clean[[20, 50]] = NAN
    table = pd.DataFrame({"a": clean, "b": np.nan_to_num(clean, nan=9)}).rename_axis("time")
    table[["a"]].to_csv("clean.csv")
    np.exp(table[["b"]]).to_csv("y.csv")
    expected = assimilate("experiment=local_level", "data.path=clean.csv")
    found = assimilate("experiment=local_level", "data.path=y.csv", "data.log=true", "screen=4")
    assert found["variances"]["log b"] == pytest.approx(expected["variances"]["a"], rel=1e-3)
    assert "needs positive values" in refused("data.path=clean.csv", "data.log=true")
    assert "Did you mean clean.csv?" in refused("data.path=claen.csv")


@pytest.mark.parametrize(
    ("times", "overrides", "message"),
    [
        ([0, 1, 2.5], [], "data.even=true"),
        ([0, 1, 2], ["observation.indices=[0]"], "has 1 entries, but the file has 2 columns"),
        ([0, 1, 2], ["state.names=[a,c]"], "columns that state.names lacks: b"),
        ([0, 1, 2], ["prior.mean=[0,0,0]"], "3 variables, and the file has 2 columns"),
        ([0, 1, 2], ["data.latitude=a"], "does not apply to y.csv"),
        ([0, 1, 1], [], "data.repeated="),
        (["01/02/2020", "01/03/2020", "01/04/2020"], [], "data.dayfirst="),
    ],
)
def test_a_file_that_does_not_fit_is_explained(refused, times, overrides, message):
    pd.DataFrame({"time": times, "a": [1, 2, 4], "b": [3, 1, 2]}).to_csv("y.csv", index=False)
    assert message in refused(*write_model(), "data.path=y.csv", *overrides)


def test_every_option_of_the_readers_is_a_key():
    options = {x for f in (io.read_table, io.read_netcdf) for x in inspect.signature(f).parameters}
    assert options == {*READING} - {"inputs", "log", "even"}


def test_options_that_a_message_suggests_can_be_typed_as_they_stand(assimilate, refused):
    Path("y.csv").write_text("time,a b,c\n" + "".join(f"{k},{k % 3},{k % 4}\n" for k in range(9)))
    suggested = shlex.split(as_overrides('`missing={"a b": [2], "c": [3]}`'))
    found = assimilate("experiment=local_level", "data.path=y.csv", *suggested)
    assert found["result"]["observed"].max("time").values.tolist() == [1, 2]


def test_a_readers_options_are_spelled_as_overrides():
    message = 'Give `dayfirst=True`, `missing=[-9, -99]` or `columns="a b"`, not `x=1`.'
    assert as_overrides(message) == (
        "Give data.dayfirst=true, 'data.missing=[-9,-99]' or 'data.columns=\"a b\"', not `x=1`."
    )
