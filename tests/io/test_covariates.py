"""Rasters as covariates: arrays in memory, finer grids, and classes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rioxarray
from pyproj import Transformer
from rasterio import Affine

import snnpl_dask as sn
from snnpl_dask.data.grid import Grid
from snnpl_dask.io.loading.covariates import RasterCovariate, averaging_only
from tests.support.inputs import write_raster

UTM = "EPSG:32633"
FINE = Affine(10, 0, 500_000, 0, -10, 5_000_000)
HEIGHT = np.random.default_rng(0).normal(size=(60, 84))
FIX = {"mean": 0, "scale": 100, "sill": 1, "smoothness": 0.5}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("height.tif", HEIGHT, FINE, UTM)


def block_means(cells, side):
    return np.nanmean(cells.reshape(-1, side, cells.shape[1] // side, side), axis=(1, 3))


def on(grid, address, crs=UTM):
    centres = grid.centres(*np.indices(grid.shape)).reshape(-1, 2)
    return RasterCovariate(address, crs, grid)(centres).reshape(grid.shape)


def test_fine_cells_count_by_their_share_of_a_coarse_one():
    cells = np.where(HEIGHT > 1.5, np.nan, HEIGHT)
    write_raster("holes.tif", cells, FINE, UTM)
    # Cells of 35 m, shifted by 5 m, are whole numbers of 5 m cells. The last row is half outside.
    halves = np.pad(np.kron(cells, np.ones((2, 2))), [(0, 3), (0, 0)], constant_values=np.nan)
    found = on(Grid((17, 20), (35, 0, 500_005, 0, -35, 4_999_980)), "holes.tif")
    np.testing.assert_allclose(found, block_means(halves[4:, 1:141], 7), atol=1e-12)


def test_cells_in_another_crs_are_averaged_too():
    lon, lat = Transformer.from_crs(UTM, 4326, always_xy=True).transform(500_050, 4_999_950)
    fine = Grid((240, 240), (0.002 / 60, 0, lon, 0, -0.001 / 60, lat))
    x, y = Transformer.from_crs(4326, UTM, always_xy=True).transform(*fine.centres(*np.indices(fine.shape)).T)
    samples = HEIGHT[((5_000_000 - y.T) // 10).astype(int), ((x.T - 500_000) // 10).astype(int)]
    found = on(Grid((4, 4), (0.002, 0, lon, 0, -0.001, lat)), "height.tif", "EPSG:4326")
    np.testing.assert_allclose(found, block_means(samples, 60), atol=0.04)


def test_downscaling_recovers_the_detail_that_a_finer_covariate_explains():
    truth = 3 * HEIGHT + np.sin(np.arange(84) / 20)
    write_raster("coarse.tif", block_means(truth, 4), FINE @ Affine.scale(4), UTM)
    fit = sn.fit("coarse.tif", covariate="height.tif", fix={"smoothness": 1.0})
    assert fit.coefficients["height"] == pytest.approx(3, abs=0.05)
    assert np.abs(sn.predict(fit, like="height.tif", krige_neighbors=20)["prediction"] - truth).mean() < 0.05
    fit.save("model.json")
    assert json.loads(Path("model.json").read_text())["format_version"] == 2
    again = sn.predict("model.json", like="coarse.tif", krige_neighbors=20)["prediction"]
    np.testing.assert_allclose(again, block_means(truth, 4), atol=1e-6)


def test_a_raster_is_sampled_for_a_model_that_did_not_average_it():
    write_raster("coarse.tif", block_means(HEIGHT, 3), FINE @ Affine.scale(3), UTM)
    with averaging_only([]):
        data = sn.open("coarse.tif", covariate="height.tif")
    np.testing.assert_allclose(data.read(0).covariates[:, 0], HEIGHT[1::3, 1::3].ravel())
    sn.fit(data, fix=FIX | {"height": 1}).save("model.json")
    content = json.loads(Path("model.json").read_text())
    assert content["format_version"] == 1 and content["data"].pop("averaged") == []
    Path("model.json").write_text(json.dumps(content))
    for other in (None, "coarse.tif"):
        again = sn.predict("model.json", other, like="coarse.tif", krige_neighbors=5)["prediction"]
        np.testing.assert_allclose(again, block_means(HEIGHT, 3), atol=1e-9)


def stations():
    rows, columns = np.random.default_rng(1).integers([60, 84], size=(80, 2)).T
    x, y = FINE @ (columns + 0.5, rows + 0.5)
    return pd.DataFrame({"x": x, "y": y, "z": 2 * HEIGHT[rows, columns] + np.sin(x / 99)}), rows, columns


def test_an_array_serves_as_its_file_does():
    frame, _, _ = stations()
    array = rioxarray.open_rasterio("height.tif").squeeze(drop=True).rename("height")
    expected = sn.fit(frame, crs=UTM, covariate="height.tif", fix=FIX).predict(like=array)["prediction"]
    fit = sn.fit(frame, crs=UTM, covariate=array, fix=FIX)
    np.testing.assert_allclose(fit.predict(like=array)["prediction"], expected, atol=1e-9)
    fit.save("model.json")
    again = sn.predict("model.json", frame, like=array, covariate=array)
    np.testing.assert_allclose(again["prediction"], expected, atol=1e-9)
    raised = fit.predict(like=array, covariate=array + 1)["prediction"]
    np.testing.assert_allclose(raised - expected, fit.coefficients["height"], atol=1e-9)


def test_a_raster_gives_the_classes_of_the_targets():
    frame, rows, columns = stations()
    soil = np.digitize(HEIGHT, [-0.5, 0.5]) * 5 + 2.0
    fit = sn.fit(frame.assign(soil=soil[rows, columns]), value="z", crs=UTM, categorical="soil", fix=FIX)
    soil[0, 0] = np.nan
    result = fit.predict(like="height.tif", covariate=write_raster("soil.tif", soil, FINE, UTM))
    table = result[["prediction"]].to_dataframe().reset_index().assign(soil=soil.ravel())
    np.testing.assert_allclose(fit.predict(at=table[["x", "y", "soil"]])["prediction"], table["prediction"])
    assert "'soil' is missing at 1 of" in result.attrs["warnings"]
    soil[3, 3] = 9
    other = fit.predict(like="height.tif", covariate=write_raster("other.tif", soil, FINE, UTM))
    expected = result["prediction"].to_numpy().copy()
    expected[3, 3] = np.nan
    np.testing.assert_allclose(other["prediction"], expected)
    assert "'soil' is missing at 2 of" in other.attrs["warnings"]
    assert "A class that no observation has" in other.attrs["warnings"]
