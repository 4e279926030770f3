"""`snnpl map`: one command that gives what the separate ones give."""

import json
import os

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy.spatial import KDTree

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.report import page
from tests.support.inputs import as_frame, as_labelled, rough_field, write_raster

FIELD = rough_field()
SETTLED = {
    "covariance": "exponential",
    "marginal": "gaussian",
    "trend": "none",
    "anisotropic": False,
    "local": "none",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of the time of a small map, and has its own tests."""
    monkeypatch.setattr(page, "_page", lambda contents: "")


def test_a_fine_grid_is_kriged_in_patches():
    as_frame(FIELD).sample(200, random_state=0).to_csv("sites.csv", index=False)
    sn.map("sites.csv", covariance="matern", marginal="gaussian", output="out.tif", dtype="float64")
    with rasterio.open("out.tif") as file:
        means = file.read(1)[::9, ::9]
    places = sn.predict("out.model.json", like="out.tif", krige_neighbors="auto").prediction.values[::9, ::9]
    np.testing.assert_allclose(means[np.isfinite(means)], places[np.isfinite(means)], rtol=1e-10)


def test_a_table_gets_a_grid_near_its_points_and_the_results_of_the_separate_commands(capsys):
    table = as_frame(FIELD).query("lon < 13 or lat < 46").sample(70, random_state=0)
    table.to_csv("sites.csv", index=False)
    assert (
        main(["map", "sites.csv", "--exceed", "20", "--krige-neighbors", "8", "-o", "out.tif", "--json"]) == 0
    )
    facts = json.loads(capsys.readouterr().out)
    assert sorted(os.listdir()) == ["out.model.json", "out.report.html", "out.tif", "sites.csv"]
    assert facts.keys() == sn.Mapped.__required_keys__
    assert facts["fit"]["params"] == pytest.approx(sn.fit("sites.csv", auto=True).params)
    expected = sn.validate("sites.csv", auto=True, matched=True, krige_neighbors=8)
    assert facts["scores"]["crps"] == pytest.approx(expected["scores"]["crps"])
    with rasterio.open("out.tif") as file:
        bands, cells = file.read(), [file.index(*place) for place in table[["lon", "lat"]].values]
    again = sn.predict("out.model.json", like="out.tif", exceed=20, krige_neighbors=8).to_array().values
    valued = np.isfinite(bands[0])
    np.testing.assert_allclose(bands[:, valued], again[:, valued], rtol=1e-5, atol=1e-7)
    assert bands.dtype == "float32" and valued.sum() == facts["predicted"] and not valued[0, -1]
    assert KDTree(np.argwhere(valued)).query(cells)[0].max() <= 1
    with open("out.report.html", encoding="utf-8") as file:
        assert facts["verdict"][0].split(".")[0].replace("'", "&#x27;") in file.read()


def test_a_raster_in_memory_has_its_holes_filled_and_keeps_its_labels(no_pictures):
    array = as_labelled(FIELD).where(lambda cells: cells.lon < 17).assign_attrs(units="K", long_name="air")
    array = array.assign_coords(time=np.datetime64("2020-01-02", "ns"))
    facts = sn.map(array, output="out.nc", krige_neighbors=10, **SETTLED)
    result = xr.load_dataset("out.nc")["prediction"]
    assert (result.notnull() == (array.lon < 17)).all() and facts["predicted"] == 15
    assert (result.units, result.long_name, result.time) == ("K", "air", array.time)


def test_the_validation_zones_and_a_map_of_the_parameters_can_be_chosen(no_pictures):
    write_raster("field.tif", FIELD)
    options = SETTLED | {"local": "variance", "parameter_map": "local.tif", "krige_neighbors": 10}
    options |= {
        "zones": write_raster("halves.tif", np.indices(FIELD.shape)[1] // 16 + 1.0),
        "realizations": 10,
    }
    assert sn.map("field.tif", output="out.csv.gz", holdout=0.2, **options)["n_test"] == 151
    assert {"local.tif", "out.model.json"} < set(os.listdir())
    expected = np.average(FIELD[:, 16:].mean(axis=1), weights=np.cos(np.radians(as_labelled(FIELD).lat)))
    assert pd.read_csv("out.zones.csv")["prediction"][1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--resolution 1e-6 -o out.tif", "would give"),
        ("--mask away.tif -o out.tif", "mask misses the data"),
        ("--covariate h --value temp -o out.tif", "'h' is missing at the targets"),
        ("--holdout 0.1 --gaps -o out.tif", "exactly one of"),
        ("-o out.png", "format"),
        ("-o sites.csv", "would overwrite"),
    ],
)
def test_a_map_that_cannot_be_made_is_refused_before_the_fit(arguments, message, capsys):
    as_frame(FIELD).assign(h=np.arange(753)).to_csv("sites.csv", index=False)
    write_raster("away.tif", FIELD, rasterio.Affine(1, 0, -90, 0, -1, 0))
    assert main(["map", "sites.csv", "--value", "temp", *arguments.split()]) == 2
    assert message in capsys.readouterr().err and sorted(os.listdir()) == ["away.tif", "sites.csv"]


def test_zinc_in_the_meuse_flood_plain(real_data, no_pictures):
    area = real_data("meuse-area.geojson")
    options = {"marginal": "log", "resolution": 40, "mask": area, "exceed": 500}
    facts = sn.map(real_data("meuse.csv"), value="zinc", crs="EPSG:28992", output="zinc.tif", **options)
    cells = pd.read_csv(real_data("meuse-grid.csv"))
    with rasterio.open("zinc.tif") as file:
        assert (
            facts["predicted"] == len(cells)
            and np.isfinite(list(file.sample(cells[["x", "y"]].values))).all()
        )
    assert facts["scores"]["rmse"] < 0.9 * facts["baselines"]["idw"]["rmse"]
