"""`predict` as users call it: files in, files out, and bad input."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import Transformer
from rasterio import Affine

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from tests.support import reference
from tests.support.dense import matern
from tests.support.inputs import NORTH_UP, as_frame, as_labelled, cells_of, rough_field, write_raster
from tests.support.kriging import dense_kriging, on_sphere

FIELD = rough_field()
GAPS = np.isnan(FIELD)
FIX = {"mean": 20, "scale": 80, "sill": 15, "smoothness": 0.7}
PLACES = np.random.default_rng(0).uniform([10.5, 44.5], [17.5, 49.5], (12, 2))
CENTRES = np.stack(np.meshgrid(as_labelled(FIELD).lon, as_labelled(FIELD).lat), axis=-1)


def expected_at(places, k=150):
    cells = cells_of(FIELD)
    return dense_kriging(
        on_sphere(cells[:, :2]), cells[:, 2], on_sphere(places), lambda h: 15 * matern(h, 80, 0.7), k, 20
    )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Holds field.tif, its model.json and places.csv."""
    monkeypatch.chdir(tmp_path)
    sn.fit(write_raster("field.tif", FIELD), fix=FIX).save("model.json")
    pd.DataFrame(PLACES, columns=["lon", "lat"]).assign(site="007").to_csv("places.csv", index=False)
    return tmp_path


def refused(capsys, *arguments):
    assert main(["predict", *arguments]) == 2
    return capsys.readouterr().err


def test_a_table_keeps_its_rows_and_columns(folder, capsys):
    assert (
        main(["predict", "model.json", "--at", "places.csv", "-o", "out.csv", "--tile-size", "5", "--json"])
        == 0
    )
    facts, table = json.loads(capsys.readouterr().out), pd.read_csv("out.csv", dtype={"site": str})
    assert (facts["n"], facts["predicted"], facts["warnings"]) == (12, 12, [])
    assert list(table) == ["lon", "lat", "site", "prediction", "variance"] and (table["site"] == "007").all()
    np.testing.assert_allclose(table[["prediction", "variance"]].T, expected_at(PLACES), rtol=1e-9)


def test_fill_keeps_the_observed_cells_and_writes_a_geotiff(folder):
    assert main(["predict", "model.json", "--fill", "-o", "out.tif", "--krige-neighbors", "800"]) == 0
    with rasterio.open("out.tif") as file:
        assert (file.descriptions, file.crs, file.transform) == (
            ("prediction", "variance"),
            "EPSG:4326",
            NORTH_UP,
        )
        bands = file.read()
    assert (bands[0][~GAPS] == FIELD[~GAPS]).all() and not bands[1][~GAPS].any()
    np.testing.assert_allclose(bands[:, GAPS][:, :1], expected_at(CENTRES[GAPS][:1], 800), rtol=1e-6)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("options", [{"sample": 200}, {"fix": FIX | {"nugget": 2}}])
def test_fill_keeps_cells_that_were_not_sampled_or_would_be_smoothed(options, uneven):
    array = as_labelled(FIELD)
    array = array.assign_coords(lat=array.lat + 0.05 * uneven * np.sin(np.arange(24)))
    data = sn.open(array, sample=options.get("sample"))
    result = sn.predict(sn.fit(data, fix=options.get("fix", FIX)), data, fill=True, krige_neighbors=10)
    assert (result["prediction"].values[~GAPS] == FIELD[~GAPS]).all()
    assert ((result["variance"].values > 0) == GAPS).all() and np.isfinite(result["prediction"]).all()


def test_targets_in_another_crs_are_reprojected(folder):
    to_utm = Transformer.from_crs(4326, 32633, always_xy=True)
    at = sn.predict("model.json", at=np.column_stack(to_utm.transform(*PLACES.T)), crs="EPSG:32633")
    np.testing.assert_allclose(at["prediction"], expected_at(PLACES)[0], rtol=1e-8)
    write_raster("utm.tif", np.zeros((3, 4)), Affine(9000, 0, 4e5, 0, -9000, 5.2e6), "EPSG:32633")
    like = sn.predict("model.json", like="utm.tif")
    centres = to_utm.transform(*np.meshgrid(like.x, like.y), direction="INVERSE")
    expected = expected_at(np.reshape(centres, (2, -1)).T)
    np.testing.assert_allclose(
        like[["prediction", "variance"]].to_array().values.reshape(2, -1), expected, rtol=1e-8
    )


def test_longitudes_on_another_branch_are_the_same_places(folder):
    result = sn.predict("model.json", at=np.vstack([PLACES, CENTRES[:1, 0]]) - [360, 0])
    np.testing.assert_allclose(result["prediction"], [*expected_at(PLACES)[0], FIELD[0, 0]], rtol=1e-9)
    assert result["variance"][-1] == 0


def test_targets_that_are_nowhere_near_the_data_draw_a_warning(folder):
    assert "not swapped" in sn.predict("model.json", at=PLACES[:, ::-1]).attrs["warnings"]
    assert "warnings" not in sn.predict("model.json", at=PLACES).attrs


def test_targets_that_the_crs_cannot_hold_are_empty_and_counted(folder):
    write_raster("disc.tif", FIELD, Affine(1e4, 0, 0, 0, -1e4, 0), "+proj=ortho +lat_0=0 +lon_0=0")
    result = sn.predict(sn.fit("disc.tif", fix=FIX), at=[[1, -1], [179, 0]], crs="EPSG:4326")
    assert np.isnan(result["prediction"]).values.tolist() == [False, True]
    assert "no place in the data's CRS" in result.attrs["warnings"]


@pytest.mark.parametrize("trend", ["none", "linear", "spline"])
def test_the_trend_is_taken_out_and_put_back(trend):
    coords, values = reference.field("rough")
    height = np.sin(coords[:, 0])
    frame = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "h": height, "z": values + 3 * height})
    train, at = frame[:1900], frame[1900:].drop(columns="z")
    fit = sn.fit(train, value="z", covariate="h", trend=trend, trend_size=20, fix={"smoothness": 0.5})
    result = sn.predict(fit, train, at=at, krige_neighbors=20)
    surface = fit.params["mean"] + fit.coefficients["h"] * height
    if trend == "linear":
        surface += coords @ [fit.coefficients["trend_x"], fit.coefficients["trend_y"]]
    elif trend == "spline":
        surface += fit.model.trend.spline(coords)
    residuals = (frame["z"].values - surface)[:1900]
    kriged = dense_kriging(
        coords[:1900], residuals, coords[1900:], lambda h: np.exp(-h / fit.params["scale"]), 20
    )
    np.testing.assert_allclose(result["prediction"], surface[1900:] + kriged[0], rtol=1e-9)


def height(coords):
    """Linear, so that resampling is exact."""
    return 100 * coords[..., 0] - 40 * coords[..., 1]


def test_a_raster_covariate_is_read_at_the_targets(folder, capsys):
    write_raster("height.tif", height(CENTRES))
    fit = sn.fit(
        write_raster("warm.tif", FIELD + 0.5 * height(CENTRES)),
        covariate="height.tif",
        fix=FIX | {"height": 0.5},
    )
    fit.save("warm.json")
    expected = expected_at(PLACES)[0] + 0.5 * height(PLACES)
    np.testing.assert_allclose(sn.predict("warm.json", at=PLACES)["prediction"], expected, rtol=1e-9)
    np.testing.assert_allclose(sn.predict(fit, "warm.tif", at=PLACES)["prediction"], expected, rtol=1e-9)
    write_raster("wide.tif", np.zeros((4, 60)))
    wide = sn.predict("warm.json", like="wide.tif")
    assert (np.isfinite(wide["prediction"]).values == (np.arange(60) < 32)).all()
    assert "'height' is missing at 112 of the targets" in wide.attrs["warnings"]
    write_raster("away.tif", np.zeros((4, 6)), Affine(1, 0, 50, 0, -1, 50))
    assert "missing at every target" in refused(capsys, "warm.json", "--like", "away.tif", "-o", "o.tif")
    assert not (folder / "o.tif").exists()
    assert "would overwrite" in refused(capsys, "warm.json", "--fill", "-o", "height.tif")
    write_raster("height.tif", height(CENTRES) + 1)
    assert "has changed" in refused(capsys, "warm.json", "--fill", "-o", "o.tif")


def test_a_column_covariate_needs_a_column_or_a_raster_at_the_targets(folder, capsys):
    frame = as_frame(FIELD).assign(h=lambda rows: height(rows.values))
    frame.assign(temp=frame["temp"] + 0.5 * frame["h"]).to_csv("sites.csv", index=False)
    fit = sn.fit("sites.csv", value="temp", covariate="h", fix=FIX | {"h": 0.5})
    fit.save("sites.json")
    for targets in (["--at", "places.csv"], ["--like", "field.tif"]):
        assert "'h' is missing at the targets" in refused(capsys, "sites.json", *targets, "-o", "o.csv")
    some = sn.predict(fit, at=pd.DataFrame({"lon": [12, 13], "lat": [45, 46], "h": [1, np.nan]}))
    assert np.isnan(some["prediction"]).values.tolist() == [False, True]
    assert "missing at 1 of the targets" in some.attrs["warnings"]
    with pytest.raises(sn.InputError, match="'h' is missing from the observations"):
        sn.predict(fit, as_frame(FIELD), at=frame)
    result = sn.predict(fit, at=PLACES, covariate=write_raster("dem.tif", height(CENTRES)))
    np.testing.assert_allclose(result["prediction"], expected_at(PLACES)[0] + 0.5 * height(PLACES), rtol=1e-9)


def test_data_that_changed_or_moved_is_refused_until_it_is_named(folder, capsys):
    write_raster("field.tif", np.where(GAPS, np.nan, 20.0))
    assert "changed since the model was fitted" in refused(capsys, "model.json", "--fill", "-o", "out.tif")
    shutil.move("field.tif", "moved.tif")
    assert "--data" in refused(capsys, "model.json", "--fill", "-o", "out.tif")
    assert main(["predict", "model.json", "--fill", "--data", "moved.tif", "-o", "out.zarr"]) == 0
    np.testing.assert_allclose(xr.open_zarr("out.zarr")["prediction"], 20)


def test_other_data_is_read_like_the_fitted_data_but_whole(folder):
    columns = {"lon": "a", "lat": "b"}
    as_frame(FIELD).rename(columns=columns).assign(other=1.5).to_csv("sites.csv", index=False)
    fit = sn.fit("sites.csv", x="a", y="b", value="temp", crs="EPSG:4326", sample=50, fix=FIX)
    at = pd.read_csv("places.csv").rename(columns=columns)
    sn.ingest("field.tif", "store.zarr")
    for data in ("sites.csv", pd.read_csv("sites.csv"), "field.tif", "store.zarr", as_labelled(FIELD)):
        np.testing.assert_allclose(
            sn.predict(fit, data, at=at)["prediction"], expected_at(PLACES)[0], rtol=1e-9
        )


@pytest.mark.parametrize("name", ["model.json", "field.tif", "places.csv", "link.tif", "other.tif"])
def test_an_output_never_overwrites_an_input(folder, capsys, name):
    (folder / "link.tif").symlink_to("field.tif")
    shutil.copy("field.tif", "other.tif")
    before = (folder / name).read_bytes()
    assert "would overwrite" in refused(
        capsys, "model.json", "--at", "places.csv", "--data", "other.tif", "-o", name
    )
    assert (folder / name).read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"fill": True, "at": PLACES}, "exactly one of"),
        ({"fill": "no"}, "true or false"),
        ({"fill": True, "krige_neighbors": 0}, "from 1 to 2,000"),
        ({"fill": True, "krige_neighbours": 9}, "Did you mean 'krige_neighbors'"),
        ({"fill": True, "band": 2}, "only to `data`"),
        ({"fill": True, "covariate": "field.tif"}, "which has none"),
        ({"fill": True, "data": as_frame(FIELD).sample(90, random_state=0)}, "needs data on a grid"),
        ({"at": [[5e5, 5e6]]}, "latitude"),
        ({"at": [[12, np.nan]]}, "coordinate"),
        ({"at": PLACES, "output": "out.tif"}, "GeoTIFF holds a regular grid"),
    ],
)
def test_bad_options(folder, options, message):
    with pytest.raises(sn.InputError, match=message):
        sn.predict("model.json", **options)


def test_data_must_be_given_again_if_it_was_in_memory_and_be_in_the_models_crs(folder):
    with pytest.raises(sn.InputError, match="names no file"):
        sn.predict(sn.fit(as_frame(FIELD), fix=FIX), at=PLACES)
    with pytest.raises(sn.InputError, match="EPSG:32633"):
        sn.predict("model.json", write_raster("utm.tif", FIELD, crs="EPSG:32633"), fill=True)
