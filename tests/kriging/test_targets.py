"""Where a map has values: new grids, masks, distances, holes and lattices."""

import json
import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from matplotlib.path import Path as Outline
from pyproj import Geod, Transformer
from rasterio import Affine
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from tests.support.inputs import as_frame, as_labelled, rough_field, write_raster

RANDOM = np.random.default_rng(3)
SITES = RANDOM.uniform([500_030, 5_000_030], [501_970, 5_001_470], (60, 2))
VALUES = 5 + np.sin(SITES[:, 0] / 300) + 0.2 * RANDOM.normal(size=60)
FIX = {"mean": 5, "scale": 400, "sill": 1, "smoothness": 0.5, "nugget": 0.1}
CORNERS = np.array([[500_200, 5_000_100], [501_800, 5_000_310], [500_910, 5_001_300]])
UTM = "EPSG:32633"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": SITES[:, 0], "y": SITES[:, 1], "z": VALUES}).to_csv("sites.csv", index=False)
    sn.fit("sites.csv", crs=UTM, fix=FIX).save("model.json")
    return tmp_path


def centres(result):
    return np.stack(np.meshgrid(result.x, result.y), axis=-1).reshape(-1, 2)


def valued(result):
    return np.isfinite(result["prediction"].values).ravel()


@pytest.mark.parametrize("resolution", [100, "100", "0.1km", "100 m"])
def test_a_new_grid_covers_the_data_and_equals_predictions_at_its_centres(resolution):
    result = sn.predict("model.json", resolution=resolution)
    assert result.rio.bounds() == (*SITES.min(axis=0) // 100 * 100, *SITES.max(axis=0) // 100 * 100 + 100)
    assert result.rio.crs == UTM
    at = sn.predict("model.json", at=centres(result))
    np.testing.assert_allclose(result["prediction"].values.ravel(), at["prediction"], rtol=1e-10)


def test_bounds_are_the_edges_and_a_part_of_a_cell_is_a_whole_one():
    arguments = "predict model.json --resolution 30 --bounds 500010 5000000 500310 5000100 -o map.tif"
    assert main(arguments.split()) == 0
    with rasterio.open("map.tif") as file:
        assert (file.shape, file.transform) == ((4, 10), Affine(30, 0, 500_010, 0, -30, 5_000_100))


def test_a_resolution_in_metres_gives_square_cells_in_degrees():
    result = sn.predict("model.json", resolution="100m", crs="EPSG:4326")
    x, y = result.x.values, result.y.values
    sides = Geod(ellps="WGS84").inv([x[0], x[0]], [y[5], y[5]], [x[1], x[0]], [y[5], y[6]])[2]
    np.testing.assert_allclose(sides, 100, rtol=5e-3)
    lon, lat = Transformer.from_crs(UTM, 4326, always_xy=True).transform(*SITES.T)
    west, south, east, north = result.rio.bounds()
    assert west <= lon.min() and lon.max() <= east and south <= lat.min() and lat.max() <= north


def test_a_grid_may_cross_the_antimeridian():
    data = sn.from_arrays([[179, 1], [-179, 2], [178.5, 0], [-178.2, 1]], [1, 2, 3, 4], crs="EPSG:4326")
    fit = sn.fit(data, fix=FIX, neighbors=2)
    east = shapely.MultiPolygon([shapely.box(179, 0, 180, 2), shapely.box(-180, 0, -179, 2)])
    result = sn.predict(
        fit, data, resolution=1, bounds=[178, 0, -178, 2], mask=gpd.GeoSeries([east], crs=4326)
    )
    assert result.x.values.tolist() == [178.5, 179.5, 180.5, 181.5]
    assert valued(result).tolist() == [False, True, True, False] * 2
    assert sn.predict(fit, data, resolution=1).sizes["x"] == 4


@pytest.mark.parametrize(
    "form", ["area.gpkg", "area.shp", "degrees.geojson", "bare.geojson", "frame", "shape"]
)
def test_polygons_mask_a_grid(form):
    hole = shapely.box(500_800, 5_000_500, 501_000, 5_000_700)
    shape = shapely.Polygon(CORNERS).difference(hole)
    frame = gpd.GeoDataFrame(geometry=[shape], crs=UTM)
    mask = {"frame": frame, "shape": shape}.get(form, form)
    if form == "bare.geojson":
        with open(form, "w") as file:
            json.dump(shapely.geometry.mapping(shape), file)
    elif isinstance(mask, str):
        (frame.to_crs(4326) if "degrees" in form else frame).to_file(form)
    result = sn.predict("model.json", resolution=50, mask=mask, tile_size=100)
    cells = centres(result)
    inside = Outline(CORNERS).contains_points(cells) & ~shapely.contains_xy(hole, *cells.T)
    assert (valued(result) == inside).all() and inside.sum() * 50**2 == pytest.approx(shape.area, rel=0.02)
    at = sn.predict("model.json", at=cells, mask=mask)
    np.testing.assert_allclose(result["prediction"].values.ravel(), at["prediction"], rtol=1e-10)


@pytest.mark.parametrize("outside", [np.nan, 0])
def test_a_raster_masks_by_its_valid_cells_or_its_ones(outside):
    land = RANDOM.random((5, 8)) < 0.6
    cells = np.where(land, 0 if np.isnan(outside) else 1, outside).astype("float32")
    write_raster("land.tif", cells, Affine(200, 0, 500_150, 0, -200, 5_001_250), UTM)
    assert (
        valued(sn.predict("model.json", resolution=100, mask="land.tif"))
        == np.kron(land, np.ones((2, 2))).ravel()
    ).all()
    assert (valued(sn.predict("model.json", resolution="auto", mask="land.tif")) == land.ravel()).all()


def test_only_targets_near_an_observation_get_a_value():
    result = sn.predict("model.json", resolution=50, max_distance="0.12km", tile_size=200)
    assert (valued(result) == (cdist(centres(result), SITES).min(axis=1) <= 120)).all()
    data = sn.from_arrays([[0, 60], [1, 61], [3, 60]], [1, 2, 3], crs="EPSG:4326")
    far = sn.predict(
        sn.fit(data, fix=FIX, neighbors=2), data, at=[[-1.7, 60], [-1.9, 60], [0, 59.05]], max_distance=100
    )
    assert valued(far).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("form", "tile_size"), [("grid", None), ("grid", 30), ("uneven", None), ("table", None)]
)
def test_holes_are_the_gaps_that_do_not_reach_the_edge(form, tile_size):
    field = np.where(np.random.default_rng(1).random((24, 32)) < 0.4, np.nan, rough_field())
    array = as_labelled(field)
    input = {
        "grid": array,
        "uneven": array.assign_coords(lat=array.lat + 0.05 * np.sin(np.arange(24))),
        "table": as_frame(field),
    }[form]
    data = sn.open(input, tile_size=tile_size)
    result = sn.predict(
        sn.fit(data, fix=FIX), data, holes_only=True, krige_neighbors=5, tile_size=tile_size and 77
    )
    known = np.isfinite(field)
    assert (valued(result) == ndimage.binary_fill_holes(known).ravel()).all()
    assert (result["prediction"].values[known] == field[known]).all()


def test_a_hole_may_lie_across_the_seam_of_a_global_grid():
    field = np.ones((6, 12)) + np.arange(12)
    field[2, [0, -1]] = field[0, 5] = np.nan
    write_raster("globe.tif", field, Affine(30, 0, -180, 0, -20, 60))
    result = sn.predict(sn.fit("globe.tif", fix=FIX, tile_size=16), holes_only=True)
    assert np.flatnonzero(~valued(result)).tolist() == [5]


def test_a_table_on_a_lattice_is_a_grid_with_covariates():
    frame = pd.read_csv("sites.csv").assign(h=SITES[:, 1] % 7)
    fit = sn.fit(frame, value="z", covariate="h", crs=UTM, fix=FIX | {"h": 2})
    rows, columns = np.nonzero(np.add.outer(np.arange(9), np.arange(14)) % 7 > 0)
    cells = pd.DataFrame({"x": 500_100 + columns * 100 / 3, "y": 5_001_000 - rows * 40, "h": rows * columns})
    cells.round(2).sample(frac=1, random_state=0).to_csv("cells.csv", index=False)
    expected = np.full((9, 14), np.nan)
    expected[rows, columns] = sn.predict(fit, frame, at=cells)["prediction"]
    like = sn.predict(fit, frame, like="cells.csv", tile_size=20)
    np.testing.assert_allclose(like["prediction"], expected, atol=1e-4)
    sn.predict(fit, frame, at="cells.csv", output="cells.tif")
    with rasterio.open("cells.tif") as file:
        np.testing.assert_allclose(file.read(1), expected, atol=1e-4)


def test_whole_numbers_are_not_taken_for_a_lattice():
    pd.read_csv("sites.csv").round(-1).to_csv("rounded.csv", index=False)
    with pytest.raises(sn.InputError, match="do not lie on one"):
        sn.predict("model.json", like="rounded.csv")


@pytest.mark.parametrize("noise_free", [False, True])
def test_quantiles_and_chances_equal_dense_algebra(noise_free):
    places = SITES[:9] + 35
    result = sn.predict("model.json", at=places, quantile=[0.05, 0.5], exceed=5.5, noise_free=noise_free)
    across = np.exp(-cdist(places, SITES) / 400)
    weights = np.linalg.solve(np.exp(-cdist(SITES, SITES) / 400) + 0.1 * np.eye(60), across.T).T
    variance = 1 + 0.1 * (not noise_free) - (weights * across).sum(axis=1)
    law = stats.norm(5 + weights @ (VALUES - 5), np.sqrt(variance))
    assert list(result) == ["prediction", "variance", "quantile_0.05", "quantile_0.5", "exceed_5.5"]
    expected = [law.mean(), variance, law.ppf(0.05), law.mean(), law.sf(5.5)]
    np.testing.assert_allclose(result.to_array(), expected, rtol=1e-7)


def test_observed_cells_are_certain_and_outlast_a_mask():
    field = rough_field()
    fit, known = sn.fit(write_raster("field.tif", field), fix=FIX), np.isfinite(field)
    result = sn.predict(fit, fill=True, quantile=0.9, exceed=20, mask=shapely.box(10, 44, 11.5, 50))
    assert (result["quantile_0.9"].values[known] == field[known]).all()
    assert (result["exceed_20"].values[known] == (field[known] > 20)).all()
    assert valued(result).sum() == known.sum() + 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--resolution 0.001", "would give 2.* cells"),
        ("--resolution 0", "must be positive"),
        ("--resolution 3parsec", "with a unit"),
        ("--bounds 0 0 1 1", "needs --resolution"),
        ("--resolution 1 --bounds 5 0 1 1", "5 is east of 1"),
        ("--resolution 50 --mask away.geojson", "mask misses the data"),
        ("--resolution 50 --mask empty.tif", "mask misses the data"),
        ("--resolution 50 --mask points.geojson", "no polygon"),
        ("--resolution 500 --max-distance 0.01", "No target is left by --max-distance"),
        ("--resolution 50 --holes-only", "own grid"),
        ("--resolution 50 --quantile 95", "probability"),
        ("--resolution 50 --mask map.tif", "would overwrite"),
    ],
)
def test_refusals_name_the_cause(folder, capsys, options, message):
    gpd.GeoSeries([shapely.box(3, 3, 4, 4)], crs=4326).to_file("away.geojson")
    gpd.GeoSeries(shapely.points(SITES), crs=UTM).to_file("points.geojson")
    write_raster("empty.tif", np.full((4, 4), np.nan), Affine(500, 0, 500_000, 0, -500, 5_002_000), UTM)
    assert main(["predict", "model.json", "-o", "map.tif", *options.split()]) == 2
    assert re.search(message, capsys.readouterr().err) and not (folder / "map.tif").exists()


def test_masks_holes_and_averaged_covariates_work_on_a_cluster(two_workers):
    field, fine = rough_field(), np.random.default_rng(0).normal(size=(48, 64))
    write_raster("fine.tif", fine, Affine(0.125, 0, 10, 0, -0.125, 50))
    fit = sn.fit(write_raster("field.tif", field), covariate="fine.tif", fix=FIX | {"fine": 1}, tile_size=200)
    options = {
        "holes_only": True,
        "mask": shapely.box(10, 44, 12, 50),
        "max_distance": 30,
        "krige_neighbors": 5,
    }
    remote = sn.predict(fit, scheduler=two_workers.scheduler_address, **options)
    np.testing.assert_allclose(remote.to_array(), sn.predict(fit, **options).to_array(), rtol=1e-12)
    assert np.isfinite(field).sum() < valued(remote).sum() < field.size
