"""Inputs, stores and outputs on S3, against moto on loopback."""

import functools
import http.server
import json
import threading
import traceback
import zipfile

import fsspec
import geopandas as gpd
import numpy as np
import pytest
import s3fs
from moto.server import ThreadedMotoServer

import snnpl_dask as sn
from snnpl_dask.errors import RunError
from snnpl_dask.io import tiling
from snnpl_dask.io.loading.targets import targets_at, targets_like
from snnpl_dask.io.output.results import TileResult, write_results
from snnpl_dask.io.storage import files, locks
from tests.support.inputs import as_frame, as_labelled, assert_reads, cells_of, rough_field, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

FIELD = rough_field()
SECRET = "not-a-real-secret"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("inputs"), as_frame(FIELD)
    write_raster(folder / "a.tif", FIELD)
    frame.to_csv(folder / "a.csv.gz")
    frame.to_parquet(folder / "a.parquet")
    as_labelled(FIELD).to_netcdf(folder / "a.nc")
    as_labelled(FIELD).to_zarr(folder / "a.zarr")
    gpd.GeoDataFrame(frame.temp, geometry=gpd.points_from_xy(frame.lon, frame.lat), crs=4326).to_file(
        folder / "a.shp"
    )
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.write(folder / "a.tif", "a.tif")
    return folder


@pytest.fixture(scope="module")
def bucket(folder):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("AWS_PROFILE", raising=False)
        for name, value in {
            "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "CPL_AWS_AUTODETECT_EC2": "NO",
        }.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        fs = fsspec.filesystem("s3")
        fs.mkdir("fields")
        fs.put(f"{folder}/", "fields/in/", recursive=True)
        yield "s3://fields"
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.mark.parametrize("name", ["a.tif", "a.zip", "a.csv.gz", "a.parquet", "a.nc", "a.zarr", "a.shp"])
def test_inputs(bucket, name):
    data = sn.open(f"{bucket}/in/{name}", tile_size=200)
    assert_reads(data, cells_of(FIELD))
    assert data.crs == "EPSG:4326"


@pytest.mark.parametrize("name", ["a.tif", "a.parquet"])
def test_a_store_is_written_and_replaced(bucket, name, monkeypatch):
    monkeypatch.setattr(tiling, "MEMORY_ROWS", 100)
    sn.ingest(f"{bucket}/in/{name}", f"{bucket}/s.zarr", tile_size=400)
    data = sn.open(f"{bucket}/s.zarr")
    assert_reads(data, cells_of(FIELD))
    assert not files.exists(f"{bucket}/s.zarr.partial")
    sn.fit(data).save(f"{bucket}/model.json")
    assert SECRET.encode() not in files.read_bytes(f"{bucket}/model.json")


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "points.csv"])
def test_outputs(bucket, name):
    targets = (
        targets_at(as_frame(np.zeros_like(FIELD))) if "points" in name else targets_like(f"{bucket}/in/a.tif")
    )
    write_results(
        targets, ["value"], lambda points: TileResult(points.ids, points.coords[:, :1]), f"{bucket}/{name}"
    )
    cells = cells_of(np.zeros_like(FIELD))
    assert_reads(
        sn.open(f"{bucket}/{name}", value="value" if "points" in name else None), cells[:, [0, 1, 0]]
    )


def test_what_is_missing_is_named(bucket):
    with pytest.raises(sn.InputError, match=r"none\.tif does not exist"):
        sn.open(f"{bucket}/none.tif")
    with pytest.raises(sn.InputError, match="bucket does not exist"):
        sn.ingest(f"{bucket}/in/a.tif", "s3://no-such-bucket/s.zarr")


def test_a_live_lease_turns_a_run_away_and_a_dead_one_is_taken_over(bucket, monkeypatch):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.15)
    store = f"{bucket}/leased.zarr"
    with locks.locked(f"{store}.partial/lock", store), pytest.raises(RunError, match="Another run"):
        sn.ingest(f"{bucket}/in/a.tif", store)
    with files.atomic_write(f"{store}.partial/lock") as file:
        file.write(b"a run that was killed")
    with locks.locked(f"{store}.partial/lock", store) as check:
        check()


def test_another_filesystem(folder):
    sn.ingest(folder / "a.tif", "memory://stores/s.zarr", tile_size=200)
    assert_reads(sn.open("memory://stores/s.zarr"), cells_of(FIELD))


def test_credentials_in_an_address_are_never_repeated(folder, caplog):
    caplog.set_level("INFO", "rasterio")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://user:{SECRET}@127.0.0.1:{server.server_port}/{{}}?signature={SECRET}"
        try:
            for name in ("a.csv.gz", "a.tif", "a.parquet", "a.nc"):
                data = sn.open(address.format(name), covariate=address.format("a.tif"))
                assert_reads(data, cells_of(FIELD))
                assert data.origin["input"] == f"http://127.0.0.1:{server.server_port}/{name}"
                assert SECRET not in json.dumps([data.origin, sn.info(data)])
            (folder / "cut.tif").write_bytes((folder / "a.tif").read_bytes()[:3000])
            for name, cause in (("none.csv", "does not exist"), ("cut.tif", "truncated")):
                with pytest.raises(sn.InputError, match=cause) as error:
                    sn.open(address.format(name))
                assert SECRET not in "".join(traceback.format_exception(error.value, limit=0))
        finally:
            server.shutdown()
    assert SECRET not in caplog.text
