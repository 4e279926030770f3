"""Results keep their times and descriptions in every format, and pass the CF checker."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import rasterio
import xarray as xr
from shapely import box

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.io.output import labelled, points
from snnpl_dask.io.table import table as tables
from tests.support.posterior import PARAMS, fixed_fit, observations

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RANDOM = np.random.default_rng(0)
DATES = pd.date_range("2020-01-13", periods=4, freq="30h")
SERIES = pd.DataFrame(
    [(x, y, date.strftime("%d/%m/%Y %H:%M")) for x, y in RANDOM.uniform(0, 10, (12, 2)) for date in DATES],
    columns=["x", "y", "Date/Time"],
).assign(v=RANDOM.normal(size=48))
FEW = {"krige_neighbors": 6}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def in_time():
    return sn.fit(SERIES, value="v", time="Date/Time", no_check=True)


def cube(uneven=False):
    values = np.random.default_rng(1).normal(size=(4, 6, 7)).cumsum(axis=1)
    values[1, 2:4, 3] = np.nan
    attrs = {"units": "K", "standard_name": "air_temperature", "cell_methods": "time: mean"}
    ends = np.column_stack([DATES, DATES + pd.Timedelta("12h")])
    coords = {"lat": np.arange(6.0), "lon": np.arange(7.0) ** (1.3 if uneven else 1)}
    coords["lat"] = "lat", coords["lat"], {"units": "degrees North"}
    coords["time"] = "time", DATES, {"bounds": "time_bnds"}
    dataset = xr.Dataset(
        {"tas": (("time", "lat", "lon"), values, attrs), "time_bnds": (("time", "nv"), ends)}, coords
    )
    dataset.time.encoding["units"] = "hours since 2020-01-01"
    return dataset


def complaints(path):
    """The checker's errors and warnings. A Zarr store is copied to NetCDF as it is."""
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    if path.endswith(".zarr"):
        stored = xr.open_zarr(path, decode_cf=False).drop_encoding().load()
        texts = {name: each.astype(object) for name, each in stored.items() if each.dtype.kind == "T"}
        unfilled = {
            name: {"_FillValue": None}
            for name, each in stored.variables.items()
            if "_FillValue" not in each.attrs
        }
        stored.assign(texts).to_netcdf(path := "copy.nc", encoding=unfilled)
    suite.checkers = {"cf:1.11": pytest.importorskip("compliance_checker.cf.cf").CF1_11Check}
    with suite.load_dataset(path) as dataset:
        results, failures = suite.run_all(dataset, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert results and not failures
    failed = [
        each
        for each in results
        if each.value is False or (each.value is not True and len(set(each.value)) > 1)
    ]
    return [message for result in failed if result.weight > 1 for message in result.msgs]


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize(
    "kind", ["lonlat", "feet", "dutch", "points", "dated", "cube", "uneven", "zones", "fields"]
)
def test_results_pass_the_cf_checker(kind, suffix, in_time):
    crs = {"lonlat": 4326, "feet": 2263, "dutch": 28992}.get(kind, 32633)
    (fit, data), output = fixed_fit(*observations(), crs=f"EPSG:{crs}"), f"out.{suffix}"
    if kind == "dated":
        in_time.predict(at=SERIES, output=output, **FEW)
    elif kind in ("cube", "uneven"):
        sn.fit(cube(kind == "uneven"), time="time", no_check=True).predict(fill=True, output=output, **FEW)
    elif kind == "fields":
        sn.simulate(fit, resolution=2, realizations=2, output=output)
    else:
        where = {"at": SERIES} if kind == "points" else {"resolution": 2}
        zones = {"zones": box(0, 0, 5, 5), "realizations": 10} if kind == "zones" else {}
        sn.predict(fit, data, **where, **zones, exceed=3, output=output)
    assert complaints(output) == []


def test_the_checker_objects_to_a_plain_xarray_file():
    cube().to_netcdf("plain.nc")
    assert any("_FillValue" in each for each in complaints("plain.nc"))


@pytest.mark.parametrize(("crs", "metres"), [(28992, 10), (3857, 1e-6), (None, None)])
def test_a_projection_that_cf_cannot_name_is_placed_by_gdal_and_described_nearly(crs, metres):
    fit, data = fixed_fit(*observations(), crs=crs and f"EPSG:{crs}")
    sn.predict(fit, data, resolution=2, bounds=[0, 0, 8, 6], output="out.nc")
    with rasterio.open("netcdf:out.nc:prediction") as file:
        assert (file.crs and file.crs.to_epsg(), file.bounds) == (crs, (0, 0, 8, 6))
    if crs:
        attrs = xr.load_dataset("out.nc").spatial_ref.attrs
        described = pyproj.CRS.from_cf({key: attrs[key] for key in attrs.keys() - {"crs_wkt", "spatial_ref"}})
        assert np.hypot(*np.subtract(pyproj.Proj(described)(7.2, 53.5), pyproj.Proj(crs)(7.2, 53.5))) < metres


@pytest.mark.parametrize(
    ("source", "output"),
    [("memory", "out.nc"), ("cube.nc", None), ("store.zarr", "out.zarr"), ("part*.nc", "out.nc")],
)
def test_a_filled_cube_keeps_its_bounds_and_its_meaning(source, output):
    cube().to_netcdf("cube.nc")
    for part, unit in enumerate(["minutes since 2019-05-01", "days since 2020-01-01"]):
        half = cube().isel(time=slice(2 - 2 * part, 4 - 2 * part))
        half.time.encoding |= {"units": unit, "dtype": float}
        half.to_netcdf(f"part{part}.nc", encoding={"time_bnds": {"dtype": float}})
    if source == "store.zarr":
        sn.ingest("cube.nc", source, time="time")
    fit = sn.fit(cube() if source == "memory" else source, time="time", no_check=True)
    result = fit.predict(fill=True, output=output, **FEW)
    result = result if output is None else xr.load_dataset(output)
    np.testing.assert_array_equal(result[result.time.attrs["bounds"]], cube().time_bnds)
    assert (result.prediction.standard_name, result.prediction.cell_methods) == (
        "air_temperature",
        "time: mean",
    )
    assert not {"standard_name", "cell_methods"} & result.variance.attrs.keys()


@pytest.mark.parametrize("output", ["out.nc", "out.zarr", "out.parquet", "out.gpkg"])
@pytest.mark.parametrize("where", ["at", "resolution"])
def test_dates_are_real_times(in_time, where, output, monkeypatch):
    for module in (labelled, points, tables):
        monkeypatch.setattr(module, "BATCH_ROWS", 20)
    options = {"at": SERIES, "mask": box(0, 0, 5, 10)} if where == "at" else {"resolution": 5}
    in_time.predict(**options, output=output, **FEW)
    if output in ("out.nc", "out.zarr"):
        result = xr.load_dataset(output)
        times = result.coords["Date_Time"]
    else:
        result = gpd.read_file(output) if output == "out.gpkg" else pd.read_parquet(output)
        times = result["Date/Time"]
    assert times.dtype.kind == "M"
    np.testing.assert_array_equal(np.unique(times), DATES)
    expected = in_time.predict(**options, **FEW).prediction
    np.testing.assert_allclose(np.ravel(result["prediction"]), np.ravel(expected))
    if where == "at":
        np.testing.assert_array_equal(times, np.tile(DATES, 12))
        assert 0 < expected.count() < 48


def test_held_out_predictions_have_timestamps():
    sn.validate(SERIES, value="v", time="Date/Time", holdout=0.3, output="held.parquet", no_check=True, **FEW)
    assert pq.read_schema("held.parquet").field("time").type == pa.timestamp("ms")


def test_a_map_at_dated_points_reads_its_zarr_store_for_the_report(capsys):
    SERIES.to_csv("series.csv", index=False)
    options = "--value v --time Date/Time --at series.csv --krige-neighbors 6 --covariance exponential"
    main(["map", "series.csv", *options.split(), "-o", "out.zarr"])
    with open("out.report.html", encoding="utf-8") as file:
        assert 'alt="Prediction' in file.read()


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_any_heading_is_kept(output):
    headings = [
        "%clay",
        "(m)",
        "mg/kg",
        "mg_kg",
        "a\tb",
        "__a",
        "spatial_ref",
        "zarr.json",
        "é" * 200,
        "é",
        "e\u0301",
    ]
    at = pd.DataFrame({"x": [1.0], "y": [2.0], **{name: [float(at)] for at, name in enumerate(headings)}})
    sn.predict(*fixed_fit(*observations(), crs="EPSG:32633"), at=at, output=output)
    result = xr.load_dataset(output)
    kept = {each.item(): each.long_name for each in result.data_vars.values()}
    assert [kept[at] for at in range(len(headings))] == headings


@pytest.mark.parametrize(
    ("output", "dtype"), [("out.tif", "float32"), ("out.tif", "float64"), ("out.csv", "float32")]
)
def test_the_warning_counts_the_cells_that_are_infinite_in_the_file(output, dtype):
    coords, _ = observations()
    fit, data = fixed_fit(coords, np.exp(4 * coords[:, 0]), PARAMS | {"mean": 50}, marginal="log")
    facts = sn.predict(fit, data, resolution=1, bounds=[0, 0, 30, 10], dtype=dtype, output=output)
    if output == "out.tif":
        with rasterio.open(output) as file:
            count = np.isinf(file.read()).any(axis=0).sum()
    else:
        count = np.isinf(pd.read_csv(output)).any(axis=1).sum()
    told = [each.split()[1] for each in facts["warnings"] if "too large" in each]
    assert told == [str(count)] * bool(count) and (0 < count < 300) == (
        (output, dtype) == ("out.tif", "float32")
    )
