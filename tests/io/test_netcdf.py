import itertools

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchda.io.netcdf.grid import read_field

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
LATS, LONS = [-10.0, 0.0, 10.0], [160.0, 170.0, 180.0, 190.0, 200.0]
# A value's digits are its time, row and column, so any mix-up of axes shows.
GRID = np.fromfunction(lambda t, i, j: 100 * t + 10 * i + j, (4, 3, 5))
VALUES = GRID.reshape(4, 15)
PLACES = list(itertools.product(LATS, LONS))
DIMS = ("time", "lat", "lon")


def sample(grid=GRID, lon=LONS, **attrs):
    coords = {"time": [0, 31, 59, 90], "lat": LATS, "lon": lon}
    return xr.Dataset({"sst": (DIMS, grid.copy(), attrs)}, coords)


def with_attrs(dataset, **attrs):
    return dataset.assign_coords({k: dataset[k].assign_attrs(v) for k, v in attrs.items()})


def with_maps(shear):
    lat, lon = np.meshgrid(LATS, LONS, indexing="ij")
    maps = {"nav_lat": (("y", "x"), lat + shear * lon), "nav_lon": (("y", "x"), lon)}
    return sample().rename(lat="y", lon="x").assign_coords(y=range(3), x=range(5), **maps)


def write(path, dataset, format="NETCDF4", unlimited=None):
    """Store the arrays and attributes exactly as given, which xarray's encoder would not."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in dataset.sizes.items():
            file.createDimension(name, None if name == unlimited else size)
        for name in [*dataset.coords, *dataset.data_vars]:
            array = dataset[name]
            attrs = dict(array.attrs)
            dtype = {"int64": "i4"}.get(array.dtype.name, array.dtype)
            fill = attrs.pop("_FillValue", None)
            variable = file.createVariable(name, dtype, array.dims, fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[...] = array.values
    return path


@pytest.fixture
def read(tmp_path):
    return lambda dataset, *args, **kwargs: read_field(
        write(tmp_path / "field.nc", dataset), *args, **kwargs
    )


def assert_is_sample(field):
    assert_array_equal(field.values, VALUES, strict=True)
    assert_allclose(field.places, PLACES, atol=1e-12)


def test_describes_the_field(read):
    field = read(sample(GRID.astype("f4"), units="K"))
    assert_is_sample(field)
    assert (field.name, field.units) == ("sst", "K")
    assert_array_equal(field.latitudes, LATS)
    assert_array_equal(field.longitudes, LONS)
    assert read(sample()).units == ""


ANONYMOUS = sample().rename(time="a", lat="b", lon="c")
BACKWARDS = sample().isel(time=[3, 2, 1, 0])
EQUIVALENT = {
    "upper case": sample().rename(time="TIME", lat="Latitude", lon="LON"),
    "y and x": sample().rename(time="t", lat="Y", lon="X"),
    "units": with_attrs(ANONYMOUS, b={"units": "degrees_north"}, c={"units": "degree_E"}),
    "standard names": with_attrs(
        ANONYMOUS, b={"standard_name": "latitude"}, c={"standard_name": "longitude"}
    ),
    "axes": with_attrs(ANONYMOUS, b={"axis": "Y"}, c={"axis": "X"}),
    "attributes beat names": with_attrs(
        sample().rename(lat="x", lon="y"), x={"units": "degrees_N"}, y={"units": "degrees_E"}
    ),
    "radians": with_attrs(
        sample(lon=np.radians(LONS)).assign_coords(lat=np.radians(LATS)),
        lat={"units": "radians"},
        lon={"units": "radians"},
    ),
    "rectilinear maps": with_maps(shear=0),
    "across the date line": sample(lon=[160, 170, -180, -170, -160]).sortby("lon"),
    "one depth": sample().expand_dims(depth=[5.0], axis=1),
    "no time coordinate": sample().drop_vars("time"),
    "auxiliary time": BACKWARDS.rename_dims(time="record"),
    "360-day calendar": with_attrs(
        BACKWARDS, time={"units": "days since 0000-02-30", "calendar": "360_day"}
    ),
    "undecodable time": with_attrs(BACKWARDS, time={"units": "months since the flood"}),
    "ages": with_attrs(BACKWARDS.assign_coords(time=[1, 2, 3, 4]), time={"units": "ka BP"}),
    "ISO dates": BACKWARDS.assign_coords(time=["2001-02", "2001-01", "2000-12", "2000-11"]),
    "other variables": sample().assign(
        mask=(DIMS[1:], np.ones((3, 5))), lat_bnds=(("lat", "nv"), np.ones((3, 2)))
    ),
}


@pytest.mark.parametrize("case", EQUIVALENT)
def test_other_ways_to_store_the_same_field(read, case):
    assert_is_sample(read(EQUIVALENT[case]))


def test_options_name_the_variable_and_its_coordinates(read):
    assert_is_sample(read(ANONYMOUS.assign(ice=-ANONYMOUS.sst), "sst", latitude="b", longitude="c"))


@pytest.mark.parametrize(
    ("stored", "columns", "longitudes"),
    [
        ([0, 10, 20, 340, 350], [3, 4, 0, 1, 2], [340, 350, 360, 370, 380]),
        ([0, 10, 150, 160, 170], [0, 1, 2, 3, 4], [0, 10, 150, 160, 170]),
        ([0, 10, 200, 210, 220], [2, 3, 4, 0, 1], [200, 210, 220, 360, 370]),
        ([0, 72, 144, -144, -72], [3, 4, 0, 1, 2], [-144, -72, 0, 72, 144]),
        ([0, 60, 140, 220, 295], [0, 1, 2, 3, 4], [0, 60, 140, 220, 295]),
        ([0.1, 90.1, 180.1, 270.1, 360.1], [0, 1, 2, 3], [0.1, 90.1, 180.1, 270.1]),
        ([180, 90, 0, -90, -180], [4, 3, 2, 1], [-180, -90, 0, 90]),
    ],
)
def test_columns_run_from_west_to_east(read, stored, columns, longitudes):
    field = read(sample(lon=np.float32(stored)))
    assert_allclose(field.longitudes, longitudes, atol=1e-4)
    assert_array_equal(field.to_grid(field.values), GRID[..., columns])


@pytest.mark.parametrize(
    ("dtype", "code", "attrs"),
    [
        ("f4", np.nan, {}),
        ("f4", -np.inf, {}),
        ("f4", 1e20, {}),
        ("f8", -9.9999998e19, {}),
        ("f4", -999, {"_FillValue": -999}),
        ("f4", -99.9, {"missing_value": -99.9}),
        ("f4", -99.9, {"missing_value": "-99.9"}),
        ("i2", -2, {"_FillValue": -1, "missing_value": [-3, -2]}),
        ("i2", -32767, {"missing_value": "none"}),
    ],
)
def test_land_is_dropped_and_gaps_are_kept(read, dtype, code, attrs):
    grid = GRID.astype(dtype)
    grid[:, 0, 1] = grid[2, 1, 0] = grid[1:, 2, 4] = code
    expected = VALUES.copy()
    expected[2, 5] = expected[1:, 14] = np.nan
    field = read(sample(grid, **attrs))
    assert_array_equal(field.values, np.delete(expected, 1, axis=1))
    assert_array_equal(field.places, PLACES[:1] + PLACES[2:])


def test_an_undeclared_mask_code_is_land_even_with_a_missing_month(read):
    grid = GRID.copy()
    grid[:, 0, 0] = -999
    assert_array_equal(read(sample(grid)).values, VALUES[:, 1:])
    grid[2] = np.nan
    assert_array_equal(read(sample(grid)).places, PLACES[1:])


def test_tiny_variations_are_not_land(read):
    assert_array_equal(read(sample(GRID * 1e-30)).values, VALUES * 1e-30)


@pytest.mark.parametrize("unsigned", [False, True])
def test_packed_integers(read, unsigned):
    counts = GRID + (40_000 if unsigned else 0)
    packed = counts.astype("u2").view("i2")
    packed[1, 0, 0] = -1
    attrs = {"scale_factor": 0.01, "add_offset": 273.15, "_Unsigned": str(unsigned).lower()}
    expected = 273.15 + counts.reshape(4, 15) / 100
    expected[1, 0] = np.nan
    assert_allclose(read(sample(packed, _FillValue=-1, **attrs)).values, expected, rtol=1e-14)


def test_to_grid_restores_land_and_checks_the_shape(read):
    grid = GRID.copy()
    grid[:, 1, 2] = np.nan
    field = read(sample(grid))
    assert_array_equal(field.to_grid(field.values.reshape(2, 2, 14)), grid.reshape(2, 2, 3, 5))
    assert_array_equal(field.to_grid(field.values[0]), grid[0])
    with pytest.raises(ValueError, match=r"\(\.\.\., 14\).*got \(14, 1\)"):
        field.to_grid(np.zeros((14, 1)))


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32 - 1),
    shape=st.tuples(st.integers(2, 5), st.integers(1, 4), st.integers(1, 6)),
    west=st.integers(0, 359),
    seam=st.sampled_from([0, -180]),
    dimensions=st.permutations([*DIMS, "depth"]),
    format=st.sampled_from(FORMATS),
)
def test_storage_order_never_matters(tmp_path_factory, seed, shape, west, seam, dimensions, format):
    rng = np.random.default_rng(seed)
    grid = rng.normal(size=shape)
    lats = np.sort(rng.choice(np.arange(-90.0, 91), shape[1], replace=False))
    lons = west + np.cumsum(rng.integers(1, 30, shape[2]))
    cells = list(np.ndindex(shape[1:]))
    land = [cells[k] for k in rng.permutation(len(cells))[: len(cells) // 3]]
    for i, j in land:
        grid[:, i, j] = rng.choice([np.nan, -999, 0, 1e30])
    coords = {"time": np.arange(shape[0]), "lat": lats, "lon": (lons - seam) % 360 + seam}
    dataset = xr.Dataset({"sst": (DIMS, grid)}, coords)
    dataset = dataset.isel({d: rng.permutation(n) for d, n in zip(DIMS, shape, strict=True)})
    dataset = dataset.expand_dims("depth").transpose(*dimensions)

    field = read_field(write(tmp_path_factory.mktemp("field") / "f.nc", dataset, format))

    sea = [cell for cell in cells if cell not in land]
    assert_array_equal(field.values.T, [grid[:, i, j] for i, j in sea])
    assert_array_equal(field.places[:, 0], [lats[i] for i, _ in sea])
    assert_array_equal(field.places[:, 1] % 360, [lons[j] % 360 for _, j in sea])
    assert_array_equal(np.diff(field.longitudes), np.diff(lons))


XY = sample().rename(lat="y", lon="x")
REFUSED = {
    "no 'ssta'.*`variable` to one of: sst": (sample(), {"variable": "ssta"}),
    "no 'phi'.*`latitude`": (sample(), {"latitude": "phi"}),
    "'sst' is not a coordinate": (sample(), {"longitude": "sst"}),
    "several variables.*sst, ice": (sample().assign(ice=sample().sst), {}),
    "no variable has the dimensions": (sample().isel(time=0), {}),
    r"\(lat: 3, lon: 5\), not": (sample().isel(time=0), {"variable": "sst"}),
    "depth: 2.*one level": (sample().expand_dims(depth=[0, 5]), {}),
    "time: 1.*two times": (sample().isel(time=[0]), {}),
    "member: 2, time: 1.*two times": (sample().isel(time=[0]).expand_dims(member=2), {}),
    "depth: 4.*two times": (sample().rename(time="depth"), {}),
    "no latitude.*`latitude` and `longitude` options": (ANONYMOUS, {}),
    "both run along 'lat'": (sample().drop_vars("lon").assign(longitude=("lat", LATS)), {}),
    "repeated times.*31 at indices 1 and 3": (sample().assign_coords(time=[0, 31, 59, 31]), {}),
    "missing times": (sample().assign_coords(time=[0, 1, np.nan, 3]), {}),
    "order is unclear": (sample().assign_coords(time=["1/2/01", "2/2/01", "3/2/01", "x"]), {}),
    "'lat' has repeated values": (sample().assign_coords(lat=[0, 5, 5]), {}),
    "'lat' has missing values": (sample().assign_coords(lat=[0, 5, np.nan]), {}),
    r"projected.*\(m\)": (with_attrs(XY, y={"units": "m"}, x={"units": "m"}), {}),
    "rotated": (with_attrs(XY, y={"standard_name": "grid_latitude"}), {}),
    "0 to 50000.*projected": (XY.assign_coords(y=[0, 25e3, 50e3]), {}),
    "curvilinear": (with_maps(shear=0.01), {}),
    "scale_factor of 'sst' is not a number": (sample(scale_factor="tenth"), {}),
    "does not hold numbers": (sample(GRID.astype(str)), {}),
    "no valid cell": (sample(GRID * np.nan), {}),
    "constant at all times": (sample(GRID % 100), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause_in_one_line(read, message):
    dataset, options = REFUSED[message]
    with pytest.raises(ValueError, match=rf"\A.*field\.nc: .*{message}.*\Z"):
        read(dataset, **options)


def test_paths_that_hold_no_netcdf(tmp_path):
    path = tmp_path / "field.nc"
    with pytest.raises(FileNotFoundError, match=r"field\.nc does not exist"):
        read_field(path)
    with pytest.raises(ValueError, match="is a directory"):
        read_field(tmp_path)
    for content in ("", "time,sst\n0,1\n" * 100):
        path.write_text(content)
        with pytest.raises(ValueError, match="not a NetCDF file"):
            read_field(path)


@pytest.mark.parametrize("unlimited", [None, "time"])
@pytest.mark.parametrize("format", FORMATS)
def test_a_file_that_lacks_even_its_last_value_is_refused(tmp_path, format, unlimited):
    dataset = sample(GRID.astype("i2"), units="°C", valid_range=[0.0, 1.0])
    path = write(tmp_path / "field.nc", dataset, format, unlimited)
    assert_is_sample(read_field(path))
    content = path.read_bytes()
    for kept in (len(content) - 4, len(content) - 60):
        path.write_bytes(content[:kept])
        with pytest.raises(ValueError, match="truncated"):
            read_field(path)


def test_pacific(data_file):
    path = data_file("pacific_ssta_1970_2003.nc")
    field = read_field(path)
    assert field.values.shape == (399, 2261)
    with xr.open_dataset(path) as dataset:
        cells = dataset.ssta.stack(cell=("lat", "lon")).dropna("cell")
        assert_array_equal(field.values, cells)
        assert_array_equal(field.places, np.stack([cells.lat, cells.lon], axis=-1))
