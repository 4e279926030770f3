"""What is read beside the value: measurement errors, detection limits, categories, and a choice of rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.data.points import concatenate
from snnpl_dask.io import tiling
from snnpl_dask.io.loading.inputs import open_input
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.table.observations import read_table
from tests.support.inputs import as_frame, as_labelled, rough_field, write_raster


def table_of(data):
    """x, y, value, covariates and attributes, in order of location."""
    rows = np.column_stack(concatenate([data.read(tile) for tile in data.tiles]).columns)
    return rows[np.lexsort(rows[:, 1::-1].T)]


def write(tmp_path, content, name="a.csv"):
    (tmp_path / name).write_text(content, encoding="utf-8")
    return tmp_path / name


def version_of(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]["snnpl_format_version"]


@pytest.fixture
def survey():
    """300 rows at 100 locations or fewer."""
    random = np.random.default_rng(0)
    x, y = random.integers(10, size=(2, 300)).astype(float)
    return pd.DataFrame({"x": x, "y": y, "z": random.normal(size=300), "sd": random.uniform(0.1, 2, 300)})


def by_precision(frame):
    sums = frame.assign(w=frame.sd**-2, wz=frame.z * frame.sd**-2).groupby(["x", "y"]).sum().reset_index()
    return np.column_stack([sums.x, sums.y, sums.wz / sums.w, sums.w**-0.5])


@pytest.mark.parametrize("route", ["frame", "arrays", "file", "store", "mosaic", "retiled", "stations"])
def test_repeats_merge_by_precision(route, survey, tmp_path):
    survey.to_csv(path := tmp_path / "a.csv", index=False)
    store = tmp_path / "a.zarr"
    if route in ("store", "mosaic"):
        sn.ingest(path if route == "store" else [survey[:120], survey[120:]], store, error="sd", tile_size=40)
        assert version_of(store) == 2
    data = {
        "frame": lambda: sn.open(survey, error="sd", tile_size=40),
        "arrays": lambda: sn.from_arrays(survey[["x", "y"]], survey.z, error=survey.sd),
        "file": lambda: sn.open(path, error="sd"),
        "retiled": lambda: sn.open(sn.open(survey, error="sd"), tile_size=20),
        "stations": lambda: sn.open(survey.to_xarray().set_coords(["x", "y"]), error="sd"),
    }.get(route, lambda: sn.open(store))()
    assert "error" in data.source.attribute_names
    np.testing.assert_allclose(table_of(data)[:, :4], by_precision(survey), rtol=1e-12)
    assert "weighted by precision" in data.warnings[0]


def test_a_table_that_is_sorted_on_disk_keeps_its_errors(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "MEMORY_ROWS", 50)
    survey.to_csv(tmp_path / "a.csv", index=False)
    sn.ingest(tmp_path / "a.csv", tmp_path / "a.zarr", error="sd", tile_size=64)
    for data in (sn.open(tmp_path / "a.csv", error="sd", tile_size=64), sn.open(tmp_path / "a.zarr")):
        np.testing.assert_allclose(table_of(data)[:, :4], by_precision(survey), rtol=1e-12)


def test_exact_repeats_outweigh_all_others():
    data = sn.from_arrays([[0, 0]] * 3 + [[1, 1]] * 2, [1, 3, 50, 1, 9], error=[0, 0, 1, 1e-200, 1e200])
    np.testing.assert_array_equal(table_of(data)[:, :4], [[0, 0, 2, 0], [1, 1, 1, 1e-200]])


def test_a_negative_error_is_refused_and_a_missing_one_drops_its_row(tmp_path):
    path = write(tmp_path, "x,y,z,sd\n0,0,1,0.5\n1,0,2,\n2,0,3,-9\n")
    with pytest.raises(sn.InputError, match=r"row 4 .* negative \(-9\)"):
        sn.open(path, error="sd")
    assert table_of(sn.open(path, error="sd", nodata=-9)).tolist() == [[0, 0, 1, 0.5]]
    with pytest.raises(sn.InputError, match="Did you mean 'sd'"):
        sn.open(path, error="std")


@pytest.mark.parametrize(
    "route", ["file", "band", "variable", "one for all days", "array", "store", "sampled store"]
)
def test_errors_of_a_grid(route, tmp_path):
    field, errors = rough_field(), 1 + np.arange(24 * 32.0).reshape(24, 32)
    errors[0, 0] = np.nan
    values, both = write_raster(tmp_path / "v.tif", field), tmp_path / "both.nc"
    layers = xr.Dataset({"temp": as_labelled(field), "sd": as_labelled(errors)})
    days = xr.concat([layers + 1, layers], pd.Index([5, 6], name="day"))
    (days.assign(sd=layers.sd) if route == "one for all days" else days).to_netcdf(both)
    input, options = {
        "file": (values, {"error": write_raster(tmp_path / "e.tif", errors)}),
        "band": (values, {"error": f"{write_raster(tmp_path / 'b.tif', np.stack([field, errors]))}#2"}),
        "array": (values, {"error": layers.sd}),
    }.get(route, (both, {"error": "sd", "select": {"day": 6}}))
    expected = layers.to_dataframe().dropna().reset_index().sort_values(["lon", "lat"])
    expected = expected[["lon", "lat", "temp", "sd"]].to_numpy()
    if "store" in route:
        sn.ingest(input, tmp_path / "a.zarr", **options, sample=len(expected) if "sampled" in route else None)
        input, options = tmp_path / "a.zarr", {}
    np.testing.assert_array_equal(table_of(sn.open(input, **options)), expected)


def test_a_negative_cell_of_errors_is_refused(tmp_path):
    with pytest.raises(sn.InputError, match=r"in the raster at .* is negative"):
        sn.open(as_labelled(rough_field()), error=write_raster(tmp_path / "e.tif", -rough_field()))


@pytest.mark.parametrize(
    "content",
    [
        "x,y,As\n0,0,<0.5\n1,0,0.75\n2,0,< 0.25\n3,0,≤.5\n9,0,<8\n",
        "x;y;As\n0;0;<0,5\n1;0;0,75\n2;0;<=0,25\n3;0; <0,5\n9;0;<8\n",
    ],
)
def test_a_cell_below_a_detection_limit_is_read_as_that_limit(content, tmp_path):
    path, window = write(tmp_path, content), (0, -1, 5, 1)
    sn.ingest(path, tmp_path / "a.zarr", bbox=window)
    assert version_of(tmp_path / "a.zarr") == 4
    for data in (sn.open(path, bbox=window), sn.open(tmp_path / "a.zarr")):
        assert table_of(data)[:, 2].tolist() == [0.5, 0.75, 0.25, 0.5]
        assert data.source.detection_limit == 0.5
        assert data.warnings[0].startswith("3 values are below a detection limit")


@pytest.mark.parametrize("cell", ["<0.5", "ND", "<LOD"])
def test_a_column_of_non_detects_could_be_the_value(cell, tmp_path):
    path = write(tmp_path, f"x,y,depth,As\n0,0,10,{cell}\n1,0,20,{cell}\n2,0,10,0.7\n")
    pd.read_csv(path).to_parquet(tmp_path / "a.parquet")
    for input in (path, tmp_path / "a.parquet", pd.read_csv(path)):
        with pytest.raises(sn.InputError, match="`value`: depth, As"):
            sn.open(input)
    if cell != "<0.5":
        with pytest.raises(sn.InputError, match=r"with that limit, as in <0\.5"):
            sn.open(path, value="As")


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize(
    ("select", "values"),
    [
        ({"date": "2020-07-01"}, [1, 2]),
        ({"date": "2020-07-01T06:00"}, [2]),
        ({"date": "2020-07"}, [1, 2, 3]),
        ({"date": "2020", "depth": 0.5}, [1, 3]),
        ({"depth": "10"}, [2, 4]),
        ({"kind": "well"}, [1, 4]),
    ],
)
def test_select_picks_rows(form, select, values, tmp_path):
    dates = pd.to_datetime(["2020-07-01 00:00", "2020-07-01 06:00", "2020-07-11 00:00", "2021-07-01 00:00"])
    frame = pd.DataFrame({"x": range(4), "y": 0, "z": range(1, 5), "date": dates, "depth": [0.5, 10] * 2})
    frame["kind"], path = ["well", "well 2", None, "well"], tmp_path / f"a.{form}"
    getattr(frame, "to_excel" if form == "xlsx" else f"to_{form}")(path, index=False)
    assert table_of(sn.open(path, value="z", select=select))[:, 2].tolist() == values


@pytest.mark.parametrize("form", ["%Y/%m/%d", "%d.%m.%Y %H:%M", "%d %b %Y", "%d-%b-%Y", "%B %d, %Y"])
def test_select_knows_dates_whose_order_is_beyond_doubt(form):
    dates = pd.to_datetime(["2020-01-07", "2020-07-01"]).strftime(form)
    frame = pd.DataFrame({"x": [0, 1], "y": 0, "z": [1, 2], "date": dates})
    assert sn.info(frame, select={"date": "2020-07-01"})["mean"] == 2


def test_one_level_may_be_spelt_with_other_spaces_and_accents():
    frame = pd.DataFrame({"x": range(3), "y": 0, "z": 1, "use": ["pré sec", "pre\u0301\u00a0sec", "bois"]})
    assert sn.open(frame, covariate="use").source.categories == {"use": ("bois", "pré sec")}


def test_select_leaves_other_rows_unread_and_lists_the_choices(tmp_path):
    path = write(tmp_path, "x,y,year,z\n0,0,2020,1\n1,0,2021,broken\n2,0,2020,3\n")
    assert sn.info(path, select={"year": 2020})["mean"] == 2
    with pytest.raises(sn.InputError, match=r"matches no row .* has: 2020, 2021"):
        sn.open(path, select={"year": 202})


SOILS = "x,y,z,use,soil,h\n0,0,1,Meadow,10,5\n1,0,2, Forest,2.0,6\n2,0,3,None,2,7\n3,0,4,NA,1,8\n4,0,5,Forest,10,9\n"


@pytest.mark.parametrize("route", ["file", "frame", "store", "mosaic"])
def test_categories_become_indicators_of_the_levels_that_are_left(route, tmp_path):
    input, options = write(tmp_path, SOILS), {"value": "z", "covariate": ["use", "h"], "categorical": "soil"}
    frame = pd.read_csv(input, keep_default_na=False).astype({"use": "category"})
    if route in ("store", "mosaic"):
        sn.ingest(input if route == "store" else [frame[:1], frame[1:]], tmp_path / "a.zarr", **options)
        input, options = tmp_path / "a.zarr", {}
    data = sn.open(frame if route == "frame" else input, **options)
    assert data.source.covariate_names == ("use=Meadow", "use=None", "h", "soil=10")
    assert data.source.categories == {"use": ("Forest", "Meadow", "None"), "soil": ("2", "10")}
    assert table_of(data)[:, 3:].tolist() == [[1, 0, 5, 1], [0, 0, 6, 0], [0, 1, 7, 0], [0, 0, 9, 1]]
    assert sn.open(data, bbox=(0.5, -1, 5, 1)).source.covariate_names == ("use=None", "h", "soil=10")


def test_targets_take_the_levels_of_the_model(tmp_path):
    def read(rows):
        table = open_input(write(tmp_path, f"x,y,soil\n{rows}"), ReadOptions())
        cloud = read_table(table, ReadOptions(), ["soil=2", "soil=3"], True, {"soil": ("1", "2", "3")})
        return next(cloud.rows.read(0))[0].covariates

    np.testing.assert_array_equal(read("0,0,3\n1,0,\n2,0,1.0\n"), [[0, 1], [np.nan] * 2, [0, 0]])
    with pytest.raises(sn.InputError, match=r"'4' of 'soil', in row 3 .* never seen .* 1, 2, 3"):
        read("0,0,3\n1,0,4\n")


def test_what_cannot_be_categories_is_refused():
    frame = pd.DataFrame({"x": range(200), "y": 0, "z": 1.0, "name": [f"s{row}" for row in range(200)]})
    with pytest.raises(sn.InputError, match="more than 100 different labels"):
        sn.open(frame, covariate="name")
    with pytest.raises(sn.InputError, match="gave no classes"):
        sn.open(sn.open(frame.assign(soil=1), value="z", covariate="soil"), categorical="soil")


@pytest.mark.parametrize("route", ["file", "by name", "array", "store", "sampled store"])
@pytest.mark.parametrize("kind", ["grid", "table"])
def test_a_raster_of_classes(route, kind, tmp_path):
    field, classes = rough_field(), np.random.default_rng(0).choice([2.0, 5, 10], (24, 32))
    input, soil = write_raster(tmp_path / "a.tif", field), write_raster(tmp_path / "soil.tif", classes)
    if kind == "table":
        as_frame(field).to_csv(input := tmp_path / "a.csv", index=False)
    options = {
        "by name": {"covariate": soil, "categorical": "soil"},
        "array": {"categorical": as_labelled(classes).rename("soil")},
    }.get(route, {"categorical": soil})
    if "store" in route:
        sn.ingest(input, tmp_path / "a.zarr", **options, sample=500 if "sampled" in route else None)
        input, options = tmp_path / "a.zarr", {}
    data = sn.open(input, **options)
    rows = table_of(data)
    own = classes[((50 - rows[:, 1]) * 4).astype(int), ((rows[:, 0] - 10) * 4).astype(int)]
    assert data.source.covariate_names == ("soil=5", "soil=10")
    np.testing.assert_array_equal(rows[:, 3:], own[:, None] == [5, 10])


def test_a_store_with_nothing_new_is_of_version_1_and_keeps_its_labels(tmp_path):
    array = as_labelled(rough_field()).assign_attrs(long_name="Air temperature")
    days = xr.concat([array, array], pd.Index(pd.to_datetime(["2020-01-01", "2020-01-05"]), name="time"))
    days.to_netcdf(tmp_path / "a.nc")
    sn.ingest(tmp_path / "a.nc", tmp_path / "a.zarr", index={"time": 1})
    assert version_of(tmp_path / "a.zarr") == 1
    for source in (sn.open(tmp_path / "a.zarr").source, sn.open(days[1]).source):
        time = xr.decode_cf(xr.Dataset({"time": ((), *source.scalars["time"])})).time
        assert (source.long_name, time) == ("Air temperature", np.datetime64("2020-01-05"))


def test_stores_of_version_2_stay_readable():
    data = sn.open(Path(__file__).parents[1] / "fixtures/store-v2-points.zarr")
    assert table_of(data).tolist() == [[0, 0, 0.5, 0, 0.25], [1, 0, 2, 1, 0.5], [2, 1, 3, 0, 0]]
    assert (data.source.detection_limit, data.source.covariate_names) == (0.5, ("use=meadow",))
