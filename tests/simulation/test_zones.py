"""Means over zones against dense algebra, and their intervals against simulated and real truths."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from scipy import stats
from shapely import box

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.data.grid import Grid
from snnpl_dask.io.loading.targets import targets_on
from snnpl_dask.jobs import zone_means
from snnpl_dask.targets import cell_areas
from tests.support.posterior import PARAMS, cells_of, covariance, fixed_fit, observations, posterior
from tests.support.simulation import blank_grid

GRID = blank_grid(12, 14)
CELLS = cells_of(GRID)
SHAPES = [
    box(1.5, 1.5, 3.5, 2.5),
    box(-0.5, -0.5, 6.5, 11.5),
    shapely.Point(9, 6).buffer(4.2) - shapely.Point(9, 6).buffer(1.7),
    box(0.5, 8.5, 2.5, 10.5) | box(11.5, -0.5, 13.5, 1.5),
]
ZONES = gpd.GeoDataFrame(
    {"name": ["few", "=half", "ring", "islands"], "code": [7, 8, 9, 10]}, geometry=SHAPES
)
INSIDE = np.array([shapely.contains_xy(shape, *CELLS.T) for shape in SHAPES])
WEIGHTS = INSIDE / INSIDE.sum(axis=1, keepdims=True)


def assert_within_error(result, name, expected):
    assert (np.abs(result[name] - expected) <= 4 * result[f"{name}_mc_error"] + 1e-9).all()


@pytest.mark.parametrize("nugget", [0.0, 0.5])
def test_a_gaussian_mean_is_exact_and_the_rest_within_its_monte_carlo_error(nugget):
    coords, values = observations(25, 13)
    fit, data = fixed_fit(coords, values, PARAMS | {"nugget": nugget})
    result = sn.predict(fit, data, like=GRID, zones=ZONES, quantile=0.05, exceed=3, tile_size=50)
    mean, cells = posterior(coords, values, CELLS, noise=nugget)
    mean, variance = WEIGHTS @ mean, np.diag(WEIGHTS @ (cells + nugget * np.eye(len(cells))) @ WEIGHTS.T)
    np.testing.assert_allclose(result["prediction"], mean, rtol=1e-9)
    np.testing.assert_allclose(result["variance_mc_error"], variance * np.sqrt(2 / 1000), rtol=0.25)
    assert_within_error(result, "variance", variance)
    assert_within_error(result, "quantile_0.05", stats.norm.ppf(0.05, mean, np.sqrt(variance)))
    assert_within_error(result, "exceed_3", stats.norm.sf(3, mean, np.sqrt(variance)))
    assert result["cells"].values.tolist() == INSIDE.sum(axis=1).tolist()
    assert result["name"].values.tolist() == ZONES["name"].tolist()


def test_a_log_marginal_averages_on_the_datas_scale():
    coords, values = observations(60, 13)
    fit, data = fixed_fit(coords, np.exp(values), marginal="log")
    result = sn.predict(fit, data, like=GRID, zones=ZONES, quantile=0.9, exceed=25)
    centre, cells = posterior(coords, values, CELLS)
    means = np.exp(centre + np.diag(cells) / 2)
    np.testing.assert_allclose(result["prediction"], WEIGHTS @ means, rtol=1e-8)
    assert_within_error(
        result, "variance", np.diag(WEIGHTS @ (np.outer(means, means) * np.expm1(cells)) @ WEIGHTS.T)
    )
    sample = np.exp(np.random.default_rng(0).multivariate_normal(centre, cells, 20_000)) @ WEIGHTS.T
    assert_within_error(result, "quantile_0.9", np.quantile(sample, 0.9, axis=0))
    np.testing.assert_allclose(result["exceed_25"], (sample > 25).mean(axis=0), atol=0.06)


@pytest.mark.parametrize("marginal", ["gaussian", "log"])
def test_intervals_cover_the_true_means(marginal):
    rng = np.random.default_rng(1)
    coords, link = rng.uniform(-1, 13, (30, 2)), np.exp if marginal == "log" else np.array
    every = np.vstack([coords, CELLS])
    fields = link(3 + rng.standard_normal((40, len(every))) @ np.linalg.cholesky(covariance(every, every)).T)
    fit, covered = fixed_fit(coords, fields[0, :30], marginal=marginal)[0], []
    for seed, field in enumerate(fields):
        options = {"quantile": [0.025, 0.975], "realizations": 200, "seed": seed}
        result = sn.predict(fit, sn.from_arrays(coords, field[:30]), like=GRID, zones=ZONES, **options)
        truth = WEIGHTS @ field[30:]
        covered.append((result["quantile_0.025"] < truth) & (truth < result["quantile_0.975"]))
    assert 0.9 <= np.mean(covered) <= 0.99


def test_tiles_and_groups_of_zones_change_nothing(monkeypatch):
    fit, data = fixed_fit(*observations(40, 13), PARAMS | {"nugget": 0.2})
    options = {"like": GRID, "zones": ZONES, "realizations": 20, "krige_neighbors": 12}
    whole = sn.predict(fit, data, **options)
    monkeypatch.setattr(zone_means, "_MOST_SUMS", 30)
    xr.testing.assert_allclose(sn.predict(fit, data, **options, tile_size=16), whole, rtol=1e-8)


def test_workers_give_the_same_zones(two_workers):
    fit, data = fixed_fit(*observations(40, 13))
    there = sn.predict(
        fit,
        data,
        like=GRID,
        zones=ZONES,
        realizations=20,
        tile_size=50,
        scheduler=two_workers.scheduler_address,
    )
    xr.testing.assert_allclose(
        there, sn.predict(fit, data, like=GRID, zones=ZONES, realizations=20), rtol=1e-8
    )


def test_a_raster_of_numbers_is_zones_and_may_be_the_targets():
    fit, data = fixed_fit(*observations(25, 13))
    numbers = GRID.copy(data=np.select([INSIDE[2], INSIDE[3]], [40, 0], np.nan).reshape(GRID.shape))
    result = sn.predict(fit, data, zones=numbers, realizations=20)
    expected = sn.predict(fit, data, like=GRID, zones=ZONES.iloc[[3, 2]], realizations=20)
    assert result["zone"].values.tolist() == [0, 40] and expected["zone"].values.tolist() == [3, 2]
    for name in ("prediction", "variance", "cells"):
        np.testing.assert_allclose(result[name], expected[name])


def test_observed_cells_count_with_no_error():
    values = np.random.default_rng(2).normal(3, 1, len(CELLS))
    raster = GRID.copy(data=np.where(INSIDE[2], np.nan, values).reshape(GRID.shape))
    fit = sn.fit(raster, fix=PARAMS | {"nugget": 1})
    result = sn.predict(fit, raster, fill=True, zones=ZONES, realizations=20, exceed=0)
    filled = sn.predict(fit, raster, fill=True)["prediction"].values.ravel()
    np.testing.assert_allclose(result["prediction"], WEIGHTS @ filled)
    assert (result["variance"] > 0).values.tolist() == [False, True, True, False]
    assert result["exceed_0"][0] == 1


def test_a_cell_on_a_shared_border_is_in_one_zone():
    fit, data = fixed_fit(*observations())
    quarters = gpd.GeoSeries([box(x, y, x + 15, y + 15) for x in (-10, 5) for y in (-10, 5)])
    assert sn.predict(fit, data, like=GRID, zones=quarters, realizations=10)["cells"].sum() == len(CELLS)


@pytest.mark.parametrize("kind", ["degrees", "uneven", "mercator"])
def test_cells_weigh_as_their_true_areas(kind):
    edges = {"degrees": np.linspace(0, 80, 21), "uneven": 80 * np.linspace(0, 1, 21) ** 1.3}.get(kind)
    if kind == "mercator":
        rows = np.linspace(0, 1.5e7, 21)
        edges = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform(0 * rows, rows)[1]
        grid = xr.DataArray(
            np.zeros((20, 3)), {"y": (rows[1:] + rows[:-1]) / 2, "x": [1.95e7, 1.97e7, 1.99e7]}
        )
    else:
        grid = xr.DataArray(
            np.zeros((20, 3)), {"lat": (edges[1:] + edges[:-1]) / 2, "lon": [178.0, 180, 182]}
        )
    coords = np.random.default_rng(3).uniform([170, 0], [179, 80], (30, 2))
    fit, data = fixed_fit(coords, coords[:, 1], PARAMS | {"scale": 2000}, "EPSG:4326")
    where = {"like": grid, "crs": "EPSG:3857" if kind == "mercator" else "EPSG:4326"}
    zone = gpd.GeoSeries([box(170, 0, 180, 85) | box(-180, 0, -170, 85)], crs=4326)
    result, cells = (
        sn.predict(fit, data, **where, zones=zone, realizations=10),
        sn.predict(fit, data, **where),
    )
    by_row = cells["prediction"].values.mean(axis=1)
    assert result["cells"].item() == 60 and abs(by_row.mean() - result["prediction"].item()) > 1.5
    expected = np.average(by_row, weights=np.diff(np.sin(np.radians(edges))))
    assert result["prediction"].item() == pytest.approx(expected, rel=0.01)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords, values = observations(25, 13)
    pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": values}).to_csv("stations.csv", index=False)
    sn.fit("stations.csv", fix=PARAMS, crs="EPSG:32633").save("model.json")


def command(output, zones="zones.gpkg"):
    grid = ["--resolution", "1", "--bounds", "-0.5", "-0.5", "13.5", "11.5"]
    return [
        "predict",
        "model.json",
        "--zones",
        zones,
        *grid,
        "--realizations",
        "20",
        "--seed",
        "2",
        "-o",
        output,
    ]


@pytest.mark.parametrize(
    ("output", "read"),
    [
        ("means.csv", pd.read_csv),
        ("means.parquet", gpd.read_parquet),
        ("means.gpkg", gpd.read_file),
        ("means.geojson", gpd.read_file),
        ("means.nc", lambda path: xr.load_dataset(path).to_dataframe()),
    ],
)
def test_the_command_keeps_attributes_and_empty_zones(folder, capsys, output, read):
    more = gpd.GeoDataFrame({"name": ["far", "none"], "code": [11, 12]}, geometry=[box(50, 50, 60, 60), None])
    zones = pd.concat([ZONES, more], ignore_index=True).assign(cells="own", Variance=1).set_crs(32633)
    zones.to_crs(4326).to_file("zones.gpkg")
    assert main([*command(output), "--json"]) == 0
    facts, table = json.loads(capsys.readouterr().out), read(output)
    assert facts["zones"] == 6 and any("2 of the 6 zones" in each for each in facts["warnings"])
    assert table["code"].tolist() == list(range(7, 13)) and set(table["cells_input"]) == {"own"}
    assert table["name"].iloc[1] == ("'=half" if output.endswith("csv") else "=half")
    assert table["variance"].notnull().sum() == 4
    assert set(table["Variance_input" if ".g" in output else "Variance"]) == {1}
    assert table["cells"].tolist() == [*INSIDE.sum(axis=1), 0, 0]
    expected = WEIGHTS @ posterior(*observations(25, 13), CELLS)[0]
    np.testing.assert_allclose(table["prediction"], [*expected, np.nan, np.nan], rtol=1e-8)
    if "geometry" in table:
        assert table.crs.to_epsg() == 4326
        assert table.geometry[0].hausdorff_distance(zones.to_crs(4326).geometry[0]) < 1e-9


@pytest.mark.parametrize("crs", ["EPSG:32633", "+proj=aea +lat_1=0 +lat_2=20 +lon_0=10 +datum=WGS84"])
def test_geojson_is_in_longitude_and_latitude(folder, crs):
    zones = ZONES.set_crs(32633)
    zones.to_crs(crs).to_file("zones.gpkg")
    assert main(command("means.geojson")) == 0
    with open("means.geojson", encoding="utf-8") as file:
        written = shapely.geometry.shape(json.load(file)["features"][0]["geometry"])
    assert written.hausdorff_distance(zones.to_crs(4326).geometry[0]) < 1e-9


@pytest.mark.parametrize(
    ("crs", "west", "north"),
    [(31251, -2e5, 4e5), (27572, 0, 2.7e6), (3857, 1.98e7, 9e6), (3413, -3e5, 3e5), (2263, 0, 2e6)],
)
def test_cell_areas_are_those_of_geodesic_polygons(crs, west, north):
    grid = Grid((3, 3), (2e5, 0, west, 0, -2e5, north))
    cells = targets_on(grid, f"EPSG:{crs}").read(0)
    areas, geod = cell_areas._projected(f"EPSG:{crs}", cells), pyproj.CRS(crs).get_geod()
    globe = pyproj.CRS(crs).geodetic_crs
    to_globe = pyproj.Transformer.from_crs(crs, globe, always_xy=True)
    degrees, square = (
        np.degrees(globe.axis_info[0].unit_conversion_factor),
        np.array(box(-1, -1, 1, 1).exterior.coords),
    )
    true = [
        geod.polygon_area_perimeter(*degrees * np.array(to_globe.transform(*(centre + 500 * square).T)))[0]
        for centre in cells.coords
    ]
    np.testing.assert_allclose(areas / areas[0], np.divide(true, true[0]), rtol=1e-5)


def test_cells_weigh_equally_in_a_projection_that_cannot_be_inverted():
    fit, data = fixed_fit(*observations(25, 13), crs="EPSG:22700")
    result = sn.predict(fit, data, like=GRID, zones=ZONES, realizations=10)
    np.testing.assert_allclose(result["prediction"], WEIGHTS @ posterior(*observations(25, 13), CELLS)[0])


def test_a_zone_that_the_grid_cuts_is_reported():
    fit, data = fixed_fit(*observations())
    assert (
        "reach beyond" in sn.predict(fit, data, like=GRID, zones=box(5, 5, 40, 9), realizations=10).warnings
    )
    assert "warnings" not in sn.predict(fit, data, like=GRID, zones=ZONES, realizations=10).attrs


@pytest.mark.parametrize(
    ("shapes", "output", "cause"),
    [
        ([box(50, 50, 60, 60), box(20.1, 0.1, 20.2, 0.2)], "out.csv", "all miss the targets"),
        ([shapely.Point(1, 1)], "out.csv", "is a Point"),
        (SHAPES, "out.tif", "give a table"),
        (SHAPES, "zones.gpkg", "zones.gpkg"),
    ],
)
def test_refusals_name_the_cause(folder, capsys, shapes, output, cause):
    gpd.GeoSeries(shapes, crs=32633).to_file("zones.gpkg")
    assert main(command(output)) == 2
    assert cause in capsys.readouterr().err


def test_what_is_not_a_zone_is_refused():
    fit, data = fixed_fit(*observations())
    with pytest.raises(sn.InputError, match="whole numbers"):
        sn.predict(fit, data, zones=GRID + 0.5)
    with pytest.raises(sn.InputError, match="targets inside it"):
        sn.predict(fit, data, zones=ZONES)
    with pytest.raises(sn.InputError, match="neither"):
        sn.predict(fit, data, like=GRID, zones=pd.DataFrame({"x": [1.0], "y": [2.0]}))
