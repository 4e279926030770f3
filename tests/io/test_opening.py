"""Samples, covariates, origins, bare arrays and data that is open already."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pyproj
import pytest
from rasterio import Affine

import snnpl_dask as sn
from snnpl_dask.io.loading.covariates import RasterCovariate, covariate_rasters
from tests.support.inputs import (
    as_frame,
    as_labelled,
    assert_reads,
    cells_of,
    rough_field,
    rows_of,
    write_raster,
)

FIELD = rough_field()


def covariates_of(data):
    tiles = [data.read(tile) for tile in data.tiles]
    return np.vstack([tile.coords for tile in tiles]), np.vstack([tile.covariates for tile in tiles])


def test_a_sample_is_exact_and_the_same_in_any_layout(tmp_path):
    path = write_raster(tmp_path / "a.tif", FIELD)
    sample = sn.open(path, sample=100, seed=3)
    assert sample.n == 100
    assert_reads(sn.open(as_frame(FIELD), sample=100, seed=3, tile_size=50), rows_of(sample))
    assert sn.open(path, sample=100, seed=4).summary.checksum != sample.summary.checksum
    assert "all were kept" in sn.open(path, sample=10**6).warnings[0]


def test_the_origin_opens_the_same_data_from_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("a.tif", FIELD), write_raster("height.tif", rough_field(seed=1))
    first = sn.open("a.tif", bbox=np.array([11, 45, 16, 49]), covariate="height.tif", crs=pyproj.CRS(4326))
    for data in (first, sn.open(first, sample=50, seed=2)):
        origin = json.loads(json.dumps(data.origin))
        monkeypatch.chdir(tmp_path.parent)
        again = sn.open(origin["input"], **origin["options"])
        assert (again.n, again.summary.checksum) == (data.n, data.summary.checksum)
        assert covariate_rasters(again) == {"height": str(tmp_path / "height.tif")}


@pytest.mark.parametrize("input", [as_frame(FIELD), as_labelled(FIELD)], ids=["points", "grid"])
def test_open_data_takes_a_window_a_sample_and_new_tiles(input):
    options = {"bbox": (11, 45, 16, 49), "sample": 200, "tile_size": 40}
    data = sn.open(sn.open(input), **options)
    assert_reads(data, rows_of(sn.open(input, **options)))
    assert len(data.tiles) > 5
    with pytest.raises(sn.InputError, match="`nodata` does not apply to data that is open"):
        sn.open(data, nodata=0)


def test_open_data_does_not_follow_a_file_that_changed(tmp_path):
    as_frame(FIELD).to_csv(tmp_path / "a.csv")
    data = sn.open(tmp_path / "a.csv")
    as_frame(FIELD + 1).to_csv(tmp_path / "a.csv")
    assert_reads(sn.open(data, tile_size=50), cells_of(FIELD))


def test_a_covariate_in_another_crs_is_averaged_over_each_cell(tmp_path):
    """A plane bends a little over a cell of longitude and latitude, whose mean is 15 from its centre's value."""
    transform = Affine(5000, 0, 500_000, 0, -5000, 5_700_000)
    columns, rows = np.meshgrid(np.arange(200) + 0.5, np.arange(200) + 0.5)
    east, north = transform @ (columns, rows)
    path = write_raster(tmp_path / "plane.tif", east + 2 * north, transform, "EPSG:32632")
    data = sn.open(write_raster(tmp_path / "a.tif", FIELD), covariate=path)
    coords, covariates = covariates_of(pickle.loads(pickle.dumps(data)))
    east, north = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*coords.T)
    np.testing.assert_allclose(covariates[:, 0], east + 2 * north, atol=20)
    assert data.grid is not None
    assert data.n == np.isfinite(FIELD).sum()


def test_resampling_wraps_and_is_missing_in_holes_and_outside(tmp_path):
    array = np.array([[1, np.nan, 3, 5], [1, 2, 3, 5.0]])
    at = RasterCovariate(write_raster(tmp_path / "a.tif", array, Affine(90, 0, 0, 0, -10, 10)), "EPSG:4326")
    coords = np.array([[0, 0], [-45, 5], [135, 1], [135, -1], [45, 11], [np.inf, 0]], float)
    np.testing.assert_allclose(at(coords), [3, 5, np.nan, 2, np.nan, np.nan])


def test_columns_layers_and_rasters_keep_their_order_and_drop_gaps(tmp_path):
    holed = FIELD * 3
    holed[0] = np.nan
    raster, frame = write_raster(tmp_path / "triple.tif", holed), as_frame(FIELD)
    as_labelled(FIELD).to_dataset().assign(double=as_labelled(2 * FIELD)).to_netcdf(tmp_path / "a.nc")
    for input in (frame.assign(double=2 * frame.temp), tmp_path / "a.nc"):
        data = sn.open(input, covariate=[raster, "double"])
        assert data.source.covariate_names == ("triple", "double")
        points = data.read(0)
        np.testing.assert_array_equal(points.covariates, points.values[:, None] * [3, 2])
        assert "missing at 32 of" in data.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bbbox": 1}, "Did you mean 'bbox'"),
        ({"bbox": (0, 0, 1)}, "four numbers"),
        ({"bbox": (0, 5, 1, 4)}, "north of"),
        ({"bbox": (0, 0, 1, 1)}, "inside `bbox`"),
        ({"sample": 0}, "`sample`"),
        ({"band": 2}, "`band` does not apply to a table"),
        ({"value": "tmep"}, "Did you mean 'temp'"),
        ({"covariate": "height"}, "Unknown column 'height'"),
        ({"covariate": "height.tif"}, "does not exist"),
        ({"crs": "Mars"}, "not a known CRS"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(sn.InputError, match=message):
        sn.open(as_frame(FIELD), **options)


def test_arrays_are_copied_checked_and_masked():
    rows = cells_of(FIELD)
    coords, values = rows[:, :2].copy(), np.ma.masked_greater(rows[:, 2], 25)
    data = sn.from_arrays(coords, values, covariates={"a": rows[:, 0]})
    coords[:] = 0
    assert_reads(data, rows[rows[:, 2] <= 25])
    for bad, message in (
        ((rows, rows[:, 2]), r"shape \(n, 2\)"),
        ((rows[:, :2], rows[1:, 2]), "one for each location"),
        (([[0, np.nan]], [1]), "row 0 .* not finite"),
        (([[0, 0]], ["high"]), "real numbers"),
    ):
        with pytest.raises(sn.InputError, match=message):
            sn.from_arrays(*bad)


def test_a_geotiff_needs_no_table_or_array_library(tmp_path):
    script = "import sys, snnpl_dask as sn; sn.open(sys.argv[1]); print({'pandas', 'xarray', 'zarr'} & {*sys.modules})"
    path = write_raster(tmp_path / "a.tif", FIELD)
    assert (
        subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True).stdout
        == "set()\n"
    )
