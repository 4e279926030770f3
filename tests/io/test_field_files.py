"""Files from instruments, laboratories and satellites, whose habits could be misread."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from scipy.ndimage import gaussian_filter

import snnpl_dask as sn
from snnpl_dask.io import tiling
from snnpl_dask.io.table import las

X, Y, Z = np.random.default_rng(5).uniform(1, 9, (3, 40)).round(2)
FIELD = gaussian_filter(np.random.default_rng(5).normal(size=(40, 40)), 3) * 10


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counted(input, **options):
    facts = sn.info(input, **options)
    return facts["n"], pytest.approx(facts["mean"])


def raster(name, values, column=0.0, **more):
    profile = {
        "height": len(values),
        "width": values.shape[1],
        "count": 1,
        "dtype": values.dtype,
        "crs": 32618,
    }
    with rasterio.open(
        name, "w", transform=Affine(30, 0, 30 * column, 0, -30, 9000), **profile, **more
    ) as file:
        file.write(values, 1)
    return name


def layer(name, shapes, crs=4326, **columns):
    geopandas = pytest.importorskip("geopandas")
    geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs).to_file(name)
    return name


def cloud(name):
    laspy, pyproj = pytest.importorskip("laspy"), pytest.importorskip("pyproj")
    points = laspy.create(point_format=6, file_version="1.4")
    points.header.add_crs(pyproj.CRS("EPSG:25832+7837"))
    points.x, points.y, points.z = X, Y, Z
    points.classification, points.intensity = np.tile([1, 2, 2, 9], 10), np.arange(40)
    points.withheld = np.arange(40) == 0
    points.write(name)
    return name


@pytest.mark.parametrize("name", ["points.las", "points.laz"])
def test_a_point_cloud_in_pieces_by_class(name, monkeypatch):
    monkeypatch.setattr(las, "PIECE_POINTS", 7)
    monkeypatch.setattr(tiling, "MEMORY_ROWS", 10)
    facts, classes = sn.info(cloud(name)), np.tile([1, 2, 2, 9], 10)
    assert (facts["n"], facts["mean"], facts["crs"]) == (39, pytest.approx(Z[1:].mean()), "EPSG:25832")
    assert "several classes (1, 2, 9)" in facts["warnings"][0]
    assert counted(name, select={"classification": 2}) == (20, Z[classes == 2].mean())
    assert counted(name, select={"classification": "2,9"}) == (30, Z[classes > 1].mean())
    assert counted(name, value="intensity") == (39, 20)
    Path(name).write_bytes(Path(name).read_bytes()[:-90])
    with pytest.raises(sn.InputError, match="truncated or damaged"):
        sn.info(name)


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson"])
def test_the_z_of_points_and_multipoints(name):
    shapely, coords = pytest.importorskip("shapely"), np.column_stack([X, Y, Z])
    assert counted(layer(name, shapely.points(coords), depth=-Z)) == (40, -Z.mean())
    assert counted(name, value="z") == (40, Z.mean())
    assert sn.info(name, covariate="z")["covariates"] == ["z"]
    assert counted(layer(name, shapely.points(coords), Z=2 * Z), value="z") == (40, 2 * Z.mean())
    assert counted(layer(name, shapely.multipoints(coords.reshape(8, 5, 3)), code=range(8)), value="z") == (
        40,
        Z.mean(),
    )
    assert "multipoint's own 'code'" in sn.info(name)["warnings"][0]


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_shapefile_with_no_crs_that_could_be_in_degrees():
    shapely = pytest.importorskip("shapely")
    assert "EPSG:4326" in sn.info(layer("a.shp", shapely.points(X, Y), None, v=Z))["warnings"][0]
    assert not sn.info("a.shp", crs=4326)["warnings"]
    assert not sn.info(layer("b.shp", shapely.points(X, 100 * Y), None, v=Z))["warnings"]


@pytest.mark.parametrize("form", ["{}", "<trk><trkseg>{}</trkseg></trk>", "<rte>{}</rte>"])
def test_gpx(form):
    pytest.importorskip("pyogrio")
    tag = {"{}": "wpt", "<t": "trkpt", "<r": "rtept"}[form[:2]]
    points = "".join(
        f'<{tag} lat="{y}" lon="{x}"><ele>{z}</ele></{tag}>' for x, y, z in zip(X, Y, Z, strict=True)
    )
    Path("a.gpx").write_text(
        f'<?xml version="1.0"?><gpx version="1.1" creator="a">{form.format(points)}</gpx>'
    )
    assert counted("a.gpx") == (40, Z.mean())
    assert counted("a.gpx", value="ele") == (40, Z.mean())


def test_the_fields_of_kml_itself_are_not_values():
    pyogrio = pytest.importorskip("pyogrio")

    def kml(*names):
        data = "".join(f'<Data name="{name}"><value>{{2}}</value></Data>' for name in names)
        point = "<Point><coordinates>{0},{1},0</coordinates></Point>"
        mark = f"<Placemark><name>a</name><ExtendedData>{data}</ExtendedData>{point}</Placemark>"
        marks = "".join(map(mark.format, X, Y, Z))
        Path("a.kml").write_text(
            f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
        )
        return "a.kml"

    with pytest.raises(sn.InputError, match="no column of values") as error:
        sn.info(kml())
    assert "tessellate" not in str(error.value)
    if "LIBKML" in pyogrio.list_drivers():
        assert counted(kml("zinc")) == (40, Z.mean())
        with pytest.raises(sn.InputError, match=r": zinc, lead\.$"):
            sn.info(kml("zinc", "lead"))


def test_a_laboratory_s_headings():
    rows = "".join(f"W,{x},{y},{z},0.1\n" for x, y, z in zip(X, Y, Z, strict=True))
    Path("a.csv").write_text(f"Site,UTM-X,UTM-Y,Cl,Y\n,WGS 84,WGS 84,(mg/L),ppm\n,,,0.05 mg/L,\n{rows}")
    assert counted("a.csv", value="Cl") == (40, Z.mean())
    assert counted("a.csv", value="Y") == (40, 0.1)
    assert sn.info("a.csv", value="Cl")["bounds"] == [X.min(), Y.min(), X.max(), Y.max()]


@pytest.mark.parametrize(("form", "warned"), [("{:+05d},1", True), ("{},1", False)])
def test_tenths_with_a_flag_are_named(form, warned):
    pd.DataFrame({"x": X, "y": Y, "TMP": [form.format(int(10 * z) - 30) for z in Z]}).to_csv(
        "a.csv", index=False
    )
    assert any("quality flag" in each for each in sn.info("a.csv")["warnings"]) == warned


def test_a_border_of_zeros_is_told_from_dry_land():
    rows, columns = np.indices(FIELD.shape)
    for outside in (np.abs(rows - 20) + np.abs(columns - 20) > 22, rows < 5, columns > 30):
        for level in (300, -300):
            scene = raster("scene.tif", np.where(outside, 0, level + FIELD))
            assert "border of zeros" in sn.info(scene)["warnings"][0]
            assert not sn.info(scene, nodata=0)["warnings"]
    storm = np.maximum(15 + FIELD - np.hypot(rows - 20, columns - 20), 0)
    for values in (storm, np.maximum(FIELD - FIELD[0, 0], 0), 1.0 * (storm > 0), 0 * storm):
        assert not sn.info(raster("rain.tif", values))["warnings"]


@pytest.mark.parametrize(("suffix", "form"), [("tif", {}), ("jp2", {"reversible": "YES", "quality": 100})])
def test_scenes_with_shifted_extents(suffix, form):
    Path("scenes").mkdir()
    values, expected = (FIELD * 100 + 2000).astype(np.uint16), np.full((3, 40, 45), np.nan)
    for day, column in enumerate((2, 0, 5)):
        raster(f"scenes/lst_2020-07-0{day + 1}.{suffix}", values + day, column, **form)
        expected[day, :, column : column + 40] = values + day
    sn.ingest("scenes", "cube.zarr", time="time")
    np.testing.assert_array_equal(xr.open_zarr("cube.zarr")["value"], expected)
    raster(f"scenes/lst_2020-07-09.{suffix}", values, 0.5, **form)
    with pytest.raises(sn.InputError, match=r"07-09.* is not on the grid"):
        sn.info("scenes", time="time")


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "julian"])
def test_dates_before_the_gregorian_reform_stay_the_file_s_own(calendar):
    time = ("time", [0.0, 1, 2], {"units": "days since 1000-01-01", "calendar": calendar})
    coords = {"time": time, "y": np.arange(4.0), "x": np.arange(5.0)}
    xr.Dataset({"v": (("time", "y", "x"), FIELD[:12, :5].reshape(3, 4, 5))}, coords).to_netcdf("a.nc")
    sn.ingest("a.nc", "a.zarr", time="time")
    assert sn.info("a.zarr")["time"]["first"] == "1000-01-01"
    fix = {"mean": 0, "scale": 2, "sill": 1, "smoothness": 0.5, "time_scale": 1}
    fit = sn.fit("a.nc", time="time", time_model="separable", fix=fix, no_check=True)
    fit.predict(resolution=2, output="a.tif")
    with rasterio.open("a.tif") as file:
        assert file.descriptions[0] == "prediction 1000-01-01"
    at = pd.DataFrame({"x": [2], "y": [1], "time": ["1000-01-02"]})
    assert fit.predict(at=at)["prediction"].item() == pytest.approx(FIELD[5, 2])


@pytest.mark.parametrize("drifting", [False, True])
def test_one_level_of_station_profiles(drifting):
    dims, values = ("station", "z"), FIELD[:, :4]
    lon, lat = ((dims, each[:, None] + values / 100) if drifting else ("station", each) for each in (X, Y))
    xr.Dataset({"t": (dims, values)}, {"lon": lon, "lat": lat, "z": [0, 10, 20, 50]}).to_netcdf("a.nc")
    assert counted("a.nc", index={"z": 1}) == (40, values[:, 1].mean())
    assert counted("a.nc", select={"z": 10}) == (40, values[:, 1].mean())
    xr.Dataset({"t": (dims, values), "a": ("station", X), "b": ("station", Y)}).to_netcdf("b.nc")
    with pytest.raises(sn.InputError, match="'z' was taken as a dimension of space"):
        sn.info("b.nc", index={"z": 1})
    assert counted("b.nc", index={"z": 1}, x="a", y="b") == (40, values[:, 1].mean())
