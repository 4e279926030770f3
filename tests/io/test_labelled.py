import dask.array as da
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.io.loading.layers import list_layers
from snnpl_dask.io.raster.regular import even_spacing
from tests.support.inputs import as_labelled, assert_reads, cells_of, rough_field, rows_of

FIELD = rough_field()
ARRAY = as_labelled(FIELD)


def stepped(labels, dim="time"):
    return xr.concat([ARRAY + step for step in range(len(labels))], dim).assign_coords({dim: labels})


@pytest.mark.parametrize(
    ("labels", "label"),
    [
        (xr.date_range("1999-01-31", periods=3, freq="ME"), "1999-02"),
        (
            xr.date_range("1999-01-30", periods=3, freq="30D", calendar="360_day", use_cftime=True),
            "1999-02-30",
        ),
        (np.array([0.1, 0.2, 0.3], "f4"), "0.2"),
        ([1000, 850, 500], 850),
        (["wet", "dry", "mixed"], "dry"),
    ],
)
def test_a_step_is_chosen_by_label_or_position(labels, label, tmp_path):
    stepped(labels).to_netcdf(tmp_path / "a.nc")
    for input in (tmp_path / "a.nc", stepped(labels)):
        for options in ({"select": {"time": label}}, {"index": {"time": 1}}, {"band": 2}):
            assert_reads(sn.open(input, **options), cells_of(FIELD + 1))
        with pytest.raises(sn.InputError, match=f'index={{"time": 0}}.*select={{"time": LABEL}}.*{label}'):
            sn.open(input)
    assert list_layers(tmp_path / "a.nc", "time")[1][0].startswith(str(label))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`variable`: temp, rain"),
        ({"variable": "tmp"}, "Did you mean 'temp'"),
        ({"variable": "temp", "index": {"tim": 0}}, "Did you mean 'time'"),
        ({"variable": "temp", "index": {"time": 3}}, "past the end"),
        ({"variable": "temp", "select": {"time": "1999"}}, "matches 3 layers"),
        ({"variable": "temp", "select": {"time": "soon"}}, "matches no layer"),
    ],
)
def test_an_unsettled_choice_lists_what_there_is(options, message):
    dataset = stepped(xr.date_range("1999-01-01", periods=3)).to_dataset().assign(rain=ARRAY)
    dataset["lat_bnds"] = ("lat", "nv"), np.zeros((24, 2))
    with pytest.raises(sn.InputError, match=message):
        sn.open(dataset, **options)


def test_unsigned_bytes_missing_values_and_valid_ranges(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, values in (("lat", [1, 2]), ("lon", [1, 2, 3])):
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", name)[:] = values
        packed = file.createVariable("packed", "i1", ("lat", "lon"), fill_value=-1)
        packed[:] = np.array([[255, 200, 7], [0, 10, 250]], "u1").view("i1")
        packed.setncatts({"_Unsigned": "true", "scale_factor": np.float32(0.01), "missing_value": np.int8(7)})
        packed.setncattr("valid_range", np.array([1, 240], "u1").view("i1"))
        file.createVariable("unwritten", "f4", ("lat", "lon"))[0, 0] = 5
    assert_reads(sn.open(tmp_path / "a.nc", variable="packed"), [[2, 1, 2], [2, 2, 0.1]])
    assert_reads(sn.open(tmp_path / "a.nc", variable="unwritten"), [[1, 1, 5]])


def test_a_grid_mapping_with_axes_in_kilometres():
    mapping = pyproj.CRS(32632).to_cf()
    del mapping["crs_wkt"]
    coords = {"y": ("y", [5000.0, 5001], {"units": "km"}), "x": ("x", [400.0, 402], {"units": "km"})}
    dataset = xr.Dataset(
        {"z": (("y", "x"), [[1, 2], [3, 4]], {"grid_mapping": "utm"}), "utm": ((), 0, mapping)}, coords
    )
    data = sn.open(dataset)
    assert pyproj.CRS(data.crs).equals(32632, ignore_axis_order=True)
    assert_reads(data, [[4e5, 5e6, 1], [402e3, 5e6, 2], [4e5, 5001e3, 3], [402e3, 5001e3, 4]])


@pytest.mark.parametrize(
    ("mapping", "unit", "factor"),
    [
        (
            {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25},
            "degrees",
            1,
        ),
        ({"grid_mapping_name": "geostationary", "perspective_point_height": 3.5e7}, "rad", 3.5e7),
    ],
)
def test_rotated_poles_and_scanning_angles(mapping, unit, factor, tmp_path):
    mapping = {**mapping, "grid_north_pole_longitude": -162.0, "sweep_angle_axis": "x"}
    coords = {name: (name, [0.01, 0.02], {"units": unit, "axis": name[-1]}) for name in ("ry", "rx")}
    array = xr.DataArray([[1, 2], [3, 4]], coords, ("ry", "rx"), attrs={"grid_mapping": "map"})
    sn.ingest(array.assign_coords(map=((), 0, mapping)), tmp_path / "s.zarr")
    data = sn.open(tmp_path / "s.zarr")
    assert data.bounds == pytest.approx(np.multiply([0.01, 0.01, 0.02, 0.02], factor))
    assert data.source.geographic == (unit == "degrees")
    assert pyproj.CRS(data.crs).to_cf()["grid_mapping_name"] == mapping["grid_mapping_name"]


def test_uneven_axes_are_read_where_they_are():
    latitudes = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(24)[0]))
    array = ARRAY.assign_coords(lat=latitudes.astype("f4"))
    data = sn.open(array)
    assert data.grid is None
    assert not data.warnings
    assert_reads(data, array.to_dataframe().reset_index().dropna()[["lon", "lat", "temp"]])


@pytest.mark.parametrize(
    ("first", "step", "count"), [(-124.6875, 1 / 24, 1385), (0.05, 0.1, 3600), (89.5, -1, 180)]
)
@pytest.mark.parametrize("store", [np.float32, np.float64, lambda values: values.round(4)])
def test_rounded_axes_snap_to_the_exact_grid(first, step, count, store):
    values = store(first + step * np.arange(count)).astype(float)
    assert even_spacing(values) == pytest.approx((first, step), rel=1e-12)
    values[count // 2] += step / 4
    assert even_spacing(values) is None


def test_an_axis_that_wraps_at_the_antimeridian_is_still_a_grid():
    data = sn.open(ARRAY.assign_coords(lon=(ARRAY.lon + 166 + 180) % 360 - 180))
    assert data.grid is not None
    assert_reads(data, cells_of(FIELD) + np.array([166, 0, 0]))


def test_a_dask_array_is_computed_only_where_it_is_read():
    computed = []

    def make(block, block_info=None):
        computed.append(block_info[None]["chunk-location"])
        return block

    lazy = da.ones((40_000, 40_000), chunks=1000).map_blocks(make, meta=np.empty((0, 0)))
    array = xr.DataArray(lazy, {"y": np.arange(40_000.0), "x": np.arange(40_000.0)}, ("y", "x"))
    assert sn.open(array, bbox=(5000, 7000, 5099, 7099)).n == 10_000
    assert computed == [(7, 5)]


def test_a_sliced_rioxarray_ignores_its_stale_transform():
    import rioxarray  # noqa: F401

    whole = ARRAY.rename(lon="x", lat="y").rio.write_crs(4326).rio.write_transform()
    expected = np.full_like(FIELD, np.nan)
    expected[::2, 5:] = FIELD[::2, 5:]
    np.testing.assert_allclose(rows_of(sn.open(whole[::2, 5:])), cells_of(expected))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("lost", [16, 4000])
def test_a_truncated_netcdf_is_refused(format, lost, tmp_path):
    ARRAY.to_netcdf(tmp_path / "a.nc", format=format)
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-lost])
    with pytest.raises(sn.InputError, match="truncated"):
        sn.open(tmp_path / "a.nc")
