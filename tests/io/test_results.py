import csv
import os
from collections import Counter
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from rasterio import Affine

import snnpl_dask as sn
from snnpl_dask.io import tiling
from snnpl_dask.io.loading.targets import targets_at, targets_like, targets_of_grid
from snnpl_dask.io.output import points as point_output
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.io.output.results import TileResult, check_output, collect_results, write_results
from snnpl_dask.io.storage import files
from snnpl_dask.io.table import text
from tests.support.inputs import NORTH_UP, as_labelled, rough_field, write_raster

FIELD = rough_field()
NAMES = ["prediction", "variance"]


def locate(points):
    """Each target's own coordinates, in another order than they came."""
    return TileResult(points.ids[::-1], points.coords[::-1], Counter(targets=len(points)))


def read_back(path):
    if path.suffix == ".tif":
        return rioxarray.open_rasterio(path, band_as_variable=True).rename(band_1=NAMES[0], band_2=NAMES[1])
    if path.suffix in (".zarr", ".nc"):
        return xr.load_dataset(path, decode_coords="all")
    return (
        pd.read_parquet(path)
        if path.suffix == ".parquet"
        else pd.read_csv(path, float_precision="round_trip")
    )


@pytest.mark.parametrize("suffix", [".tif", ".zarr", ".nc"])
def test_a_grid_comes_back_on_its_own_coordinates(suffix, tmp_path):
    like = write_raster(tmp_path / "a.tif", FIELD, crs="EPSG:32632")
    targets, own = targets_like(like, tile_size=50), rioxarray.open_rasterio(like)
    assert write_results(targets, NAMES, locate, tmp_path / f"out{suffix}") == {"targets": FIELD.size}
    for result in (read_back(tmp_path / f"out{suffix}"), collect_results(targets, NAMES, locate)[0]):
        assert (result.rio.crs, result.rio.transform()) == ("EPSG:32632", NORTH_UP)
        np.testing.assert_array_equal([result.prediction, result.variance], np.meshgrid(own.x, own.y))
        xr.align(result, own, join="exact")
    assert sorted(os.listdir(tmp_path)) == ["a.tif", f"out{suffix}"]


def test_a_geotiff_is_tiled_compressed_named_and_may_be_rotated(tmp_path):
    transform = Affine(3, 1, 100, 2, -3, 50)
    targets = targets_like(write_raster(tmp_path / "a.tif", np.zeros((600, 2100), "u1"), transform, None))
    write_results(targets, NAMES, locate, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.descriptions, file.transform, file.crs) == (tuple(NAMES), transform, None)
        assert (file.profile["tiled"], file.profile["compress"]) == (True, "deflate")
        np.testing.assert_allclose(
            file.read(), transform @ np.meshgrid(np.arange(2100) + 0.5, np.arange(600) + 0.5)
        )


@pytest.mark.parametrize("kind", ["regular", "uneven", "curved"])
def test_a_labelled_array_gets_results_that_align_with_it(kind, tmp_path):
    array = as_labelled(FIELD)[::-1].T
    if kind == "regular":
        array = array.assign_coords(lon=(array.lon / 3).astype("f4"))
    elif kind == "uneven":
        array = array.assign_coords(lon=array.lon**1.5)
    else:
        array = array.rename(lon="i", lat="j").assign_coords(
            lon=lambda a: a.i + a.j / 9, lat=lambda a: a.j - a.i / 9
        )
    targets = targets_of_grid(sn.open(array, tile_size=100))
    result, _ = collect_results(targets, NAMES, locate)
    assert result.prediction.dims == array.dims
    write_results(targets, NAMES, locate, tmp_path / "out.nc")
    for found in (result, read_back(tmp_path / "out.nc")):
        xr.align(found, array, join="exact")
        assert abs(found.prediction - array.lon).max() < 1e-6
        assert abs(found.variance - array.lat).max() < 1e-6
        assert found.prediction.notnull().all()
    write_results(targets, NAMES, locate, tmp_path / "out.csv")
    table = read_back(tmp_path / "out.csv")
    np.testing.assert_array_equal(table[["lon", "lat"]], table[NAMES])
    assert len(table) == FIELD.size


def test_an_ascending_axis_is_written_north_up(tmp_path):
    write_results(targets_like(as_labelled(FIELD)[::-1], tile_size=70), NAMES, locate, tmp_path / "out.tif")
    result = read_back(tmp_path / "out.tif")
    assert result.rio.transform() == NORTH_UP
    np.testing.assert_array_equal(result.variance[:, 0], result.y)


@pytest.mark.parametrize(
    ("suffix", "memory_rows"),
    [(".csv", 10), (".csv.gz", 999), (".parquet", 10), (".zarr", 999), (".nc", 999)],
)
def test_rows_keep_their_order_and_columns(suffix, memory_rows, tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "MEMORY_ROWS", memory_rows)
    monkeypatch.setattr(point_output, "BUCKET_NUMBERS", 200)
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 3000)
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"site": [f"é, {n}" for n in range(300)], "x": random.integers(9, size=300) / 4})
    frame = frame.assign(y=random.integers(9, size=300) / 4, depth=np.arange(300))
    (tmp_path / "at.csv").write_text(frame.to_csv(index=False).replace("\n", "\n\n", 5))
    targets = targets_at(tmp_path / "at.csv", tile_size=40)
    assert write_results(targets, NAMES, locate, tmp_path / f"out{suffix}") == {"targets": 300}
    result, expected = (
        read_back(tmp_path / f"out{suffix}"),
        frame.assign(prediction=frame.x, variance=frame.y),
    )
    if isinstance(result, xr.Dataset):
        result = pd.DataFrame({name: result[name].to_numpy().tolist() for name in expected})
    pd.testing.assert_frame_equal(result, expected)
    collected, _ = collect_results(targets, NAMES, locate)
    np.testing.assert_array_equal([collected.prediction, collected.y], [frame.x, frame.y])


def test_text_stays_text(tmp_path):
    notes = ["=1+1", "+31 (0)20", "@SUM(A1)", "-2+3", "a;=1", "007", "-5", "1e3", "NA", "", " padded ", "-"]
    with open(tmp_path / "at.csv", "w", newline="") as file:
        csv.writer(file).writerows(
            [["", "x", "y", "=note", "variance"], *[["07", "1.50", "-2", n, "3"] for n in notes]]
        )
    for name in ("out.csv", "out.parquet"):
        write_results(targets_at(tmp_path / "at.csv"), NAMES, locate, tmp_path / name)
    with open(tmp_path / "out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["", "x", "y", "'=note", "variance_input", *NAMES]
    assert [row[3] for row in rows] == [f"'{note}" for note in notes[:4]] + notes[4:]
    assert {(*row[:3], *row[4:]) for row in rows} == {("07", "1.50", "-2", "3", "1.5", "-2")}
    typed = pd.read_parquet(tmp_path / "out.parquet")
    assert (list(typed["=note"]), typed[""][0], typed.x[0]) == (notes, "07", 1.5)


def test_geometries_and_an_index_are_kept(tmp_path):
    frame = gpd.GeoDataFrame(
        {"h": [1, 2]}, geometry=gpd.points_from_xy([5, 6], [7, 8]), crs=28992, index=["a", "b"]
    )
    frame.to_file(tmp_path / "at.gpkg", index=False)
    targets = targets_at(tmp_path / "at.gpkg", covariates=["h"])
    assert targets.layout.read(0).covariates.tolist() == [[1], [2]]
    write_results(targets, NAMES, locate, tmp_path / "out.parquet")
    result = gpd.read_parquet(tmp_path / "out.parquet")
    assert result.crs == frame.crs
    assert list(result.geometry.x) == list(result.prediction) == [5, 6]
    assert collect_results(targets_at(frame), NAMES, locate)[0].variance.sel(point="b") == 8


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n", "covariate 'h' is missing at the targets"),
        ("x,y,h\n1,2,3\n,2,3\n", "row 3 .* missing or not finite"),
        ("x,y,h\n", "no rows"),
    ],
)
def test_no_target_is_dropped_in_silence(content, message, tmp_path):
    (tmp_path / "at.csv").write_text(content)
    with pytest.raises(sn.InputError, match=message):
        targets_at(tmp_path / "at.csv", covariates=["h"])


def test_a_bad_output_is_refused_before_any_work(tmp_path):
    (tmp_path / "at.csv").write_text("x,y\n1,2\n")
    (tmp_path / "link.csv").symlink_to(tmp_path / "at.csv")
    (tmp_path / "folder.csv").mkdir()
    cases = {"a.tif": "regular grid", "a.doc": "format", "at.csv": "overwrite", "link.csv": "overwrite"}
    for name, message in {**cases, "folder.csv": "is a folder"}.items():
        with pytest.raises(sn.InputError, match=message):
            check_output(targets_at(tmp_path / "at.csv"), tmp_path / name)


def test_a_file_behind_an_input_is_not_overwritten(tmp_path):
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", FIELD), tmp_path / "a.vrt", driver="VRT")
    for input in (tmp_path / "a.vrt", f"{tmp_path}/a.tif#1"):
        with pytest.raises(sn.InputError, match="overwrite"):
            files.refuse_overwrite(tmp_path / "a.tif", [input])


@pytest.mark.parametrize(
    ("name", "second_key"),
    [("out.tif", "same"), ("out.zarr", "same"), ("out.csv", "same"), ("out.csv", "other")],
)
def test_an_interrupted_write_keeps_the_earlier_output_and_resumes(name, second_key, tmp_path):
    pd.DataFrame(np.random.default_rng(0).random((768, 2)), columns=["x", "y"]).to_csv(tmp_path / "at.csv")
    targets = (
        targets_at(tmp_path / "at.csv", tile_size=64)
        if "csv" in name
        else targets_like(as_labelled(FIELD), tile_size=64)
    )
    output, calls, allowed = tmp_path / name, [], iter(range(5))
    write_results(targets, NAMES, lambda points: TileResult(points.ids, 0 * points.coords), output)
    earlier = files.stamp(output)

    def failing(points):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return locate(points)

    with pytest.raises(KeyboardInterrupt):
        write_results(targets, NAMES, failing, output, resume_key="same")
    assert files.stamp(output) == earlier
    counts = write_results(
        targets, NAMES, lambda points: calls.append(1) or locate(points), output, resume_key=second_key
    )
    assert counts == {"targets": 768}
    assert len(calls) in ((7, 8) if second_key == "same" else (12,))
    assert (read_back(output).prediction > 0).all()


def test_a_failed_atomic_write_leaves_the_file_as_it_was(tmp_path):
    (tmp_path / "model.json").write_text("old")
    with pytest.raises(KeyboardInterrupt), files.atomic_write(tmp_path / "model.json") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


LABELS = Labels(
    "float32",
    {"prediction": {"units": "K", "long_name": "air"}, "variance": {"units": "K^2"}},
    {"time": (2.0, {"units": "days since 2020-01-01"}), "member": ("control", {})},
    {"snnpl_model": "{}"},
)


def test_a_geotiff_is_cloud_optimised_with_averaged_overviews_and_tags(tmp_path):
    targets = targets_like(write_raster(tmp_path / "a.tif", np.zeros((520, 1000), "u1"), crs="EPSG:32632"))
    targets = replace(targets, select=lambda points: points.take(points.ids % 1000 > 0))
    write_results(targets, NAMES, locate, tmp_path / "out.tif", labels=LABELS)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.overviews(2) == [2, 4]
        assert (file.dtypes[0], file.units, file.tags()["snnpl_model"]) == ("float32", ("K", "K^2"), "{}")
        assert file.descriptions == tuple(NAMES) and np.isnan(file.nodata)
        starts = [int(file.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1, ovr)) for ovr in (1, 0, None)]
        cells = file.read(1)
    assert starts == sorted(starts) and sorted(os.listdir(tmp_path)) == ["a.tif", "out.tif"]
    with rasterio.open(tmp_path / "out.tif", overview_level=0) as file:
        np.testing.assert_allclose(
            file.read(1), np.nanmean(cells.reshape(260, 2, 500, 2), axis=(1, 3)), rtol=1e-6
        )


@pytest.mark.parametrize("suffix", [".zarr", ".nc", None])
@pytest.mark.parametrize("kind", ["grid", "uneven", "points"])
def test_labelled_results_keep_units_names_and_scalar_coordinates(kind, suffix, tmp_path):
    array = as_labelled(FIELD)
    if kind == "points":
        targets = targets_at([[1, 2], [3, 4]])
    else:
        targets = targets_like(array if kind == "grid" else array.assign_coords(lon=array.lon**1.5))
    if suffix is None:
        result, _ = collect_results(targets, NAMES, locate, labels=LABELS)
    else:
        write_results(targets, NAMES, locate, tmp_path / f"out{suffix}", labels=LABELS)
        result = read_back(tmp_path / f"out{suffix}")
    prediction = result.prediction
    assert (prediction.units, prediction.long_name, result.variance.units) == ("K", "air", "K^2")
    assert (prediction.time, prediction.member, result.snnpl_model) == (
        np.datetime64("2020-01-03"),
        "control",
        "{}",
    )
    assert prediction.dtype == ("float64" if kind == "points" else "float32")


@pytest.mark.parametrize("suffix", [".zarr", ".nc", None])
@pytest.mark.parametrize("kind", ["grid", "points"])
def test_results_may_lie_along_one_dimension(kind, suffix, tmp_path):
    frame = pd.DataFrame({"x": [1.0, 3], "y": [2.0, 4], "value": [7, 8]})
    targets = targets_at(frame) if kind == "points" else targets_like(as_labelled(FIELD), tile_size=99)
    labels = replace(LABELS, along="draw")
    if suffix is None:
        result, _ = collect_results(targets, NAMES, locate, labels=labels)
    else:
        write_results(targets, NAMES, locate, tmp_path / f"out{suffix}", labels=labels)
        result = read_back(tmp_path / f"out{suffix}")
    assert (result.value.dims[0], result.draw.values.tolist(), result.value.units) == ("draw", [1, 2], "K")
    np.testing.assert_array_equal(result.value, collect_results(targets, NAMES, locate)[0].to_array())


@pytest.mark.parametrize("form", ["csv", "frame", "array", "grid"])
def test_a_geopackage_has_a_point_for_each_target(form, tmp_path):
    frame = pd.DataFrame({"lon": [5.5, 6], "lat": [7, 8], "fid": [1, 1], "a": ["007", "b"], "A": [1.5, None]})
    frame.to_csv(tmp_path / "at.csv", index=False)
    shapes = gpd.GeoDataFrame(frame.iloc[:, 2:], geometry=gpd.points_from_xy(frame.lon, frame.lat), crs=4326)
    inputs = {"csv": tmp_path / "at.csv", "frame": shapes, "array": frame.iloc[:, :2].to_numpy()}
    targets = targets_at(inputs[form], crs=4326) if form in inputs else targets_like(as_labelled(FIELD))
    write_results(targets, NAMES, locate, tmp_path / "out.gpkg")
    result = gpd.read_file(tmp_path / "out.gpkg", layer="out")
    assert result.crs == "EPSG:4326" and len(result) == targets.n
    np.testing.assert_array_equal(result.get_coordinates(), result[NAMES])
    if form in ("csv", "frame"):
        assert (list(result["fid"]), list(result["a"]), result["A_2"][0]) == ([1, 1], ["007", "b"], 1.5)
