"""A run that is written in stretches leaves the file that one call of `assimilate` would."""

import gc
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import torchda as da
from tests.helpers import close, local_level, ring, tensor
from torchda.io.results import growing, streaming

T = 9


def observations(*batch):
    y = np.random.default_rng(0).normal(2, 2, (*batch, T, 4))
    y[..., :2, :], y[..., 5, 1] = np.nan, np.nan
    return y


def assert_as_one_call(path, method, system, y, stretches=None, rows=2, **options):
    expected = da.assimilate(method, system, y, seed=0, **options)
    given = y if stretches is None else stretches
    state = da.io.assimilate_to_file(method, system, given, path, rows=rows, seed=0, **options)
    found, wanted = da.io.load_result(path), expected.to_xarray()
    xr.testing.assert_allclose(found, wanted, rtol=1e-9)
    assert found.attrs == wanted.attrs
    for name, x in wanted.data_vars.items():
        assert (found[name].attrs, found[name].dtype) == (x.attrs, x.dtype)
    close(state.belief[0], expected.state.belief[0])
    return found


@pytest.mark.parametrize(
    "method",
    [
        da.LETKF(5, da.inflation.Anderson(local=True), True, da.GaspariCohn([[[1.0]], [[2.0]]])),
        da.IEnKS(5, 3, 2),
        da.EKF(),
    ],
)
def test_filters_and_smoothers_with_all_that_is_recorded(tmp_path, method):
    record = ["log_likelihood", "innovation", *method.recordable]
    options = {"record": record, "screen": 1.5}
    found = assert_as_one_call(tmp_path / "a.nc", method, ring(), observations(3), **options)
    assert found["rejected"].any()


@settings(max_examples=8)
@given(st.sets(st.integers(1, 5)), st.integers(0, 4))
def test_any_stretches_of_a_smoother_that_continues(tmp_path_factory, cuts, lag):
    method, system, y = da.EnKS(4, lag, stochastic=True), ring(), observations()
    state = da.assimilate(method, system, y[:3], seed=0).state
    path, parts = tmp_path_factory.mktemp("run") / "a.nc", iter(np.split(y[3:], sorted(cuts)))
    found = assert_as_one_call(path, method, system, y[3:], parts, state=state)
    assert found.sizes.get("revised_time", 0) == min(lag, 3)


# The steps get finer than any unit that the first rows would suggest.
SECONDS = np.array([0, 86400, 172800, 172801, 172801.5, 2e5, 3e5, 4e5, 5e5])
DURATIONS = pd.to_timedelta(SECONDS, "s")


@pytest.mark.filterwarnings("ignore:.*uneven")
@pytest.mark.parametrize(
    "index",
    [
        None,
        pd.Index(SECONDS, name="second"),
        pd.Timestamp("2001-02-03") + DURATIONS,
        DURATIONS,
        xr.date_range("2001-02-27", periods=T, calendar="360_day", use_cftime=True),
    ],
)
def test_a_table_keeps_its_labels(tmp_path, index):
    y = pd.DataFrame(observations(), index, list("abcd"))
    assert_as_one_call(tmp_path / "a.nc", da.ETKF(4), ring(), y, record=["innovation"])


def test_times_and_inputs_for_each_experiment(tmp_path):
    rng, system = np.random.default_rng(1), local_level(dynamics=lambda x, dt, u: x + dt * u)
    options = {"times": rng.random((2, T)).cumsum(1), "inputs": rng.random((T, 4)).tolist()}
    assert_as_one_call(tmp_path / "a.nc", da.KalmanFilter(), system, observations(2), **options)


def test_a_field_is_read_from_its_file_a_stretch_at_a_time(tmp_path, monkeypatch):
    axes = {"time": pd.date_range("2001", periods=T), "lat": [0.0, 5], "lon": [10.0, 20]}
    xr.DataArray(observations().reshape(T, 2, 2), axes, name="h").to_netcdf(tmp_path / "y.nc")
    places = [(lat, lon) for lat in axes["lat"] for lon in axes["lon"]]
    system = local_level(geometry=da.geometry.Sphere(places, places))
    method, calls = da.LETKF(4, localization=da.GaspariCohn(700.0)), []

    def watched(method, system, y, compile, **options):
        calls.append((len(y), compile))
        return da.assimilate(method, system, y, **options)

    monkeypatch.setattr(streaming, "assimilate", watched)
    monkeypatch.setattr(streaming, "BYTES", 350)
    with xr.open_dataarray(tmp_path / "y.nc") as lazy:
        da.io.assimilate_to_file(method, system, lazy, tmp_path / "a.nc", seed=0, compile=True)
        assert not lazy.variable._in_memory
        expected = da.assimilate(method, system, lazy, seed=0).to_xarray()
    assert calls == [(2, True), (3, True), (3, True), (1, True)]
    assert expected["mean"].dims == ("time", "lat", "lon")
    xr.testing.assert_allclose(da.io.load_result(tmp_path / "a.nc"), expected)


def test_nothing_of_earlier_stretches_stays_in_memory(tmp_path):
    def rows():
        for row in range(12):
            if row in (3, 11):
                gc.collect()
                tensors = (x for x in gc.get_objects() if type(x) is torch.Tensor)
                held.append(tracemalloc.get_traced_memory()[0] + sum(x.nbytes for x in tensors))
            yield torch.zeros(1, 10_000, dtype=torch.float64)

    held, method = [], da.ETKF(2, torch.nn.Parameter(tensor(1.1)))
    tracemalloc.start()
    try:
        da.io.assimilate_to_file(method, local_level(), rows(), tmp_path / "a.nc")
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 8 * 10_000


def first_rows(path):
    found = da.io.load_result(path)
    rows = observations()[: found.sizes["time"]]
    xr.testing.assert_allclose(found, da.assimilate(da.ETKF(4), ring(), rows, seed=0).to_xarray())
    return len(rows)


def test_a_run_that_stops_leaves_its_rows(tmp_path, monkeypatch):
    def run(name, after_four_rows):
        def stretches():
            yield from np.split(observations()[:4], 2)
            yield after_four_rows()

        da.io.assimilate_to_file(da.ETKF(4), ring(), stretches(), tmp_path / name, seed=0)

    with pytest.raises(ValueError, match=r"From row 4 on, the result's '\w+' differs"):
        run("other.nc", lambda: observations()[4:].astype(np.float32))
    assert first_rows(tmp_path / "other.nc") == 4

    def as_if_killed():
        shutil.copy(tmp_path / "full.nc", tmp_path / "killed.nc")
        monkeypatch.setattr(growing, "SPARE", 2**62)
        return observations()[4:]

    with pytest.raises(OSError, match="holds the first 4 rows"):
        run("full.nc", as_if_killed)
    assert first_rows(tmp_path / "full.nc") == first_rows(tmp_path / "killed.nc") == 4
    monkeypatch.undo()

    def interrupted_while_writing():
        def put(*arguments):
            monkeypatch.undo()
            growing.GrowingFile._put(*arguments)
            raise KeyboardInterrupt

        monkeypatch.setattr(growing.GrowingFile, "_put", put)
        return observations()[4:]

    with pytest.raises(KeyboardInterrupt):
        run("stopped.nc", interrupted_while_writing)
    assert first_rows(tmp_path / "stopped.nc") == T


def test_no_file_is_replaced_and_a_mistake_leaves_none(tmp_path):
    def taken_meanwhile():
        path.write_text("mine")
        yield observations()

    def run(y, method=None, **options):
        da.io.assimilate_to_file(method or da.ETKF(4), ring(), y, **{"path": path} | options)

    path, y = tmp_path / "a.nc", observations()
    for message, mistake in {
        "must end in .nc": lambda: run(y, path=tmp_path / "a.csv"),
        "holds every row until the last": lambda: run(y, da.EnKS(4, None)),
        "rows must be an integer": lambda: run(y, rows=0),
        "y gave no rows": lambda: run(iter([])),
        r"y has shape \(4,\)": lambda: run(y[0]),
        "or an iterator": lambda: run({"a": y}),
        "y has 3 components": lambda: run(y[:, :3]),
        "times has 10 rows, but y has 9": lambda: run(y, times=np.arange(10)),
        "times has 3 rows, but y has 9": lambda: run(iter([y]), times=[0, 1, 2]),
    }.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    assert not list(tmp_path.iterdir())
    for rows in (taken_meanwhile(), y):
        with pytest.raises(FileExistsError):
            run(rows)
        assert [x.read_text() for x in tmp_path.iterdir()] == ["mine"]


def test_the_levels_are_written_beside_the_places(tmp_path):
    cells, depth = [[0.0, 0.0], [0.0, 5.0]] * 2, [0.0, 0.0, 50.0, 50.0]
    geometry = da.geometry.Sphere(cells, cells[:1], state_levels=depth, obs_levels=[0.0])
    noises = da.Gaussian(torch.zeros(4), std=1.0), da.Gaussian(std=1.0)
    system = da.StateSpaceModel(torch.sin, da.models.Select([0]), *noises, geometry=geometry)
    days = np.array(["2020-01-01", "2020-01-02"], "datetime64[D]")
    da.io.assimilate_to_file(da.ETKF(3), system, torch.zeros(2, 1), tmp_path / "z.nc", times=days)
    written = xr.load_dataset(tmp_path / "z.nc")
    assert written["state_z"].values.tolist() == depth
    assert written["state_lon"].values.tolist() == [0, 5, 0, 5]
