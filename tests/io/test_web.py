"""Inputs over HTTP, from a server on loopback that fails in the ways that real ones do."""

import gzip
import http.server
import os
import socket
import zipfile
from functools import partial

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import rasterio.shutil

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.errors import RunError
from snnpl_dask.io.storage import copies, faults, files
from tests.support.inputs import as_frame, as_labelled, assert_reads, cells_of, rough_field, write_raster
from tests.support.pipelines import Project, ran
from tests.support.servers import DROP, serving, web_site

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

FIELD = rough_field()
FILLED = np.nan_to_num(FIELD, nan=-1)
KINDS = ["a.tif", "a.img", "a.zip", "a.csv", "a.parquet", "a.nc", "a.zarr", "store.zarr", "a.shp"]
NODATA = '<PAMDataset><PAMRasterBand band="1"><NoDataValue>-1</NoDataValue></PAMRasterBand></PAMDataset>'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("site"), as_frame(FIELD)
    write_raster(folder / "a.tif", FIELD)
    write_raster(folder / "a.img", FIELD, driver="ENVI")
    write_raster(folder / "pam.tif", FILLED)
    (folder / "pam.tif.aux.xml").write_text(NODATA)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write_raster(folder / "masked.tif", FILLED, edit=lambda file: file.write_mask(np.isfinite(FIELD)))
    (folder / "views").mkdir()
    rasterio.shutil.copy(folder / "a.tif", folder / "a.vrt", driver="VRT")
    (folder / "views/a.vrt").write_text((folder / "a.vrt").read_text().replace(">a.tif", ">../a.tif"))
    frame.to_csv(folder / "a.csv", index=False)
    frame.to_parquet(folder / "a.parquet")
    as_labelled(FIELD).to_netcdf(folder / "a.nc")
    as_labelled(FIELD).to_zarr(folder / "a.zarr")
    as_labelled(FIELD).to_zarr(folder / "second", zarr_format=2)
    as_labelled(FIELD).to_zarr(folder / "loose.zarr", consolidated=False)
    sn.ingest(folder / "a.tif", folder / "store.zarr")
    points = gpd.points_from_xy(frame.lon, frame.lat)
    gpd.GeoDataFrame(frame.temp, geometry=points, crs=4326).to_file(folder / "a.shp")
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.write(folder / "a.tif", "a.tif")
    (folder / "a.tif.gz").write_bytes(gzip.compress((folder / "a.tif").read_bytes()))
    return folder


@pytest.fixture
def site(folder, monkeypatch):
    monkeypatch.setenv("SNNPL_RETRY_SECONDS", "0.002")
    with web_site(folder) as site:
        yield site


@pytest.mark.parametrize("name", [*KINDS, "second", "a.tif.gz", "a.zip/a.tif", "views/a.vrt"])
@pytest.mark.parametrize("manner", ["no ranges or dates", "needs a token"])
def test_inputs(site, name, manner):
    if manner == "no ranges or dates":
        site.ranges, site.validator = False, None
    if manner == "needs a token":
        name, site.fault = f"{name}?token=a/b", lambda path, _: None if path.endswith("?token=a/b") else 401
    data = sn.open(f"{site.url}/{name}")
    assert_reads(data, cells_of(FIELD))
    assert data.source.geographic and not data.warnings


@pytest.mark.parametrize(
    "form", ["/vsicurl/{}/a.tif", "/vsizip//vsicurl/{}/a.zip/a.tif", "/vsicurl?url={}/a.nc"]
)
def test_gdal_spellings_of_a_url(site, form):
    assert_reads(sn.open(form.format(site.url)), cells_of(FIELD))


def test_a_zarr_store_without_consolidated_metadata_needs_a_list_of_its_folder(site, folder):
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)) as url:
        assert_reads(sn.open(f"{url}/loose.zarr"), cells_of(FIELD))
    with pytest.raises(sn.InputError, match="no consolidated metadata"):
        sn.open(f"{site.url}/loose.zarr")


@pytest.mark.parametrize("name", KINDS)
def test_every_request_is_retried(site, name):
    site.fault = lambda path, _: (None, 503, DROP)[[each for each, _ in site.requests].count(path) % 3]
    assert_reads(sn.open(f"{site.url}/{name}"), cells_of(FIELD))


@pytest.mark.parametrize("name", KINDS)
def test_a_lasting_fault_is_named_whenever_it_starts(site, name):
    sn.open(f"{site.url}/{name}")
    needed = len(site.requests)
    for after, status in ((0, 401), (needed // 3, 503), (2 * needed // 3, 401), (needed - 1, 503)):
        copies.release([f"{site.url}/{name}"])
        site.fail("", status, after=after)
        with pytest.raises(RunError, match=f"answered {status}"):
            sn.open(f"{site.url}/{name}")


def test_a_token_that_expires_while_reading_an_envi_file(site, capsys):
    sn.open(f"{site.url}/a.img")
    for after in range(len(site.requests) - 1, 0, -2):
        site.fail("", 403, after=after)
        with pytest.raises(RunError, match="403 Forbidden"):
            sn.open(f"{site.url}/a.img")
    assert main(["info", f"{site.url}/a.img"]) == 1
    assert "403 Forbidden" in capsys.readouterr().err


def test_waits_grow_and_only_what_may_pass_is_retried(site, monkeypatch):
    waits = []
    monkeypatch.delenv("SNNPL_RETRY_SECONDS")
    monkeypatch.setattr(faults.time, "sleep", waits.append)
    for status, tries in ((401, 1), (429, 6)):
        seen = site.fail("", status)
        with pytest.raises(RunError):
            files.read_bytes(f"{site.url}/a.csv")
        assert len(seen) == tries
    assert waits == sorted(waits) and 12 <= sum(waits) <= 18


def test_a_server_that_is_down_is_not_a_missing_file(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match="even after retries"):
            sn.open(f"http://127.0.0.1:{closed.getsockname()[1]}/a.tif")
    with pytest.raises(sn.InputError, match="does not exist"):
        sn.open(f"{site.url}/none.tif")


@pytest.mark.parametrize(
    ("name", "sidecar"),
    [
        ("pam.tif", "aux.xml"),
        ("masked.tif", "msk"),
        ("a.img", "hdr"),
        ("a.shp", "prj"),
        ("a.zarr", "temp/c/0/0"),
    ],
)
def test_a_part_that_cannot_be_fetched_is_not_absent(site, name, sidecar):
    assert_reads(sn.open(f"{site.url}/{name}?signature=1"), cells_of(FIELD))
    for status in (403, 503):
        site.fail(sidecar, status)
        with pytest.raises(RunError, match=f"{sidecar}.*answered {status}"):
            sn.open(f"{site.url}/{name}")
        copies.release([f"{site.url}/{name}"])


def test_a_server_that_refuses_absent_files_is_read_with_a_warning(site):
    site.absent = 403
    data = sn.open(f"{site.url}/pam.tif")
    assert_reads(data, cells_of(FIELD))
    assert "will not say" in data.warnings[0] and ".msk" in data.warnings[0]
    assert ".aux.xml" not in data.warnings[0]
    assert_reads(sn.open(f"{site.url}/a.zarr"), cells_of(FIELD))
    site.fail("hdr|HDR", 403)
    with pytest.raises(sn.InputError, match=r"will not say.*\.hdr"):
        sn.open(f"{site.url}/a.img")


def test_a_source_of_a_local_vrt_that_fails_is_not_damage(site, folder, tmp_path):
    text = (folder / "a.vrt").read_text().replace('"1">a.tif', f'"0">/vsicurl/{site.url}/a.tif')
    (tmp_path / "a.vrt").write_text(text)
    site.fail("", 401)
    with pytest.raises(RunError, match="over the network"):
        sn.open(tmp_path / "a.vrt")


@pytest.mark.parametrize("validator", ["ETag", "Last-Modified", None])
def test_a_pipeline_sees_a_change_that_keeps_the_size(validator, tmp_path):
    project = Project(tmp_path)
    with web_site(tmp_path) as site:
        site.validator = validator
        os.utime(project.raster, (0, 0))
        first = project.run(input=f"{site.url}/field.tif")
        assert ran(project.run()) == []
        write_raster(project.raster, 2 * FIELD)
        sills = [record["analyses"][0]["params"]["sill"] for record in (first, project.run())]
        assert sills[1] == pytest.approx(4 * sills[0], rel=1e-3)
        (tmp_path / "field.tif.aux.xml").write_text(NODATA)
        assert "ingest" in ran(project.run())


def test_a_source_that_fails_stops_a_pipeline_with_status_one(site, tmp_path):
    project = Project(tmp_path)
    project.write(input=f"{site.url}/a.tif")
    site.fail("", 503)
    assert project.command() == 1
    assert "503 Service Unavailable" in project.stderr
