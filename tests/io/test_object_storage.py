"""Inputs, stores and outputs on S3, against moto on loopback."""

import functools
import gzip
import http.server
import json
import tempfile
import threading
import traceback
import zipfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import fsspec
import geopandas as gpd
import numpy as np
import pytest
import rasterio

import snnpl_dask as sn
from snnpl_dask.errors import RunError
from snnpl_dask.io import tiling
from snnpl_dask.io.loading.targets import targets_at, targets_like
from snnpl_dask.io.output.results import TileResult, write_results
from snnpl_dask.io.storage import files, locks
from snnpl_dask.workflow.stages import Stages
from tests.support.inputs import as_frame, as_labelled, assert_reads, cells_of, rough_field, write_raster
from tests.support.pipelines import Project
from tests.support.servers import SECRET, s3_site

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

FIELD = rough_field()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("inputs"), as_frame(FIELD)
    write_raster(folder / "a.tif", FIELD)
    write_raster(folder / "a.img", FIELD, driver="ENVI")
    write_raster(folder / "a.asc", np.nan_to_num(FIELD, nan=-1), driver="AAIGrid", nodata=-1)
    (folder / "a.asc.gz").write_bytes(gzip.compress((folder / "a.asc").read_bytes()))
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
def server(folder):
    with s3_site() as site:
        fs = fsspec.filesystem("s3")
        fs.mkdir("fields")
        fs.put(f"{folder}/", "fields/in/", recursive=True)
        yield site


@pytest.fixture
def bucket(server):
    server.requests.clear()
    yield "s3://fields"
    server.fault = lambda *_: None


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


def test_only_one_of_many_waiters_takes_over_a_lease(bucket, monkeypatch):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.05)
    lock, together, over = f"{bucket}/race/lock", threading.Barrier(4), threading.Barrier(4)
    files.filesystem(lock)[0].pipe_file("fields/race/lock", b"a run that was killed")
    sleep, naps = locks.time.sleep, threading.local()

    def in_step(seconds):  # all see the lease stand still, and come to take it at the same moment
        naps.count = getattr(naps, "count", 0) + 1
        together.wait(30) if naps.count <= 6 else sleep(1)

    def enter(_):
        try:
            with locks.locked(lock, "out"):
                over.wait(30)
                return True
        except RunError:
            over.wait(30)
            return False

    monkeypatch.setattr(locks, "time", SimpleNamespace(sleep=in_step, time_ns=locks.time.time_ns))
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(enter, range(4))) == 1
    assert not files.exists(f"{bucket}/race")


def test_the_claim_of_a_killed_run_is_taken_over(bucket, monkeypatch):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.01)
    for name in ("lock", "lock.claim"):
        files.filesystem(bucket)[0].pipe_file(f"fields/claimed/{name}", b"a run that was killed")
    with locks.locked(f"{bucket}/claimed/lock", "out") as check:
        check()
    assert not files.exists(f"{bucket}/claimed")


def write_x(like, output):
    write_results(targets_like(like), ["value"], lambda at: TileResult(at.ids, at.coords[:, :1]), output)


@pytest.mark.parametrize("name", ["run[1]/out.tif", "out[1].zarr", "out[a-z].nc"])
def test_brackets_in_an_output_are_no_pattern(bucket, folder, name):
    fs = files.filesystem(bucket)[0]
    fs.pipe_file("fields/out1.zarr/zarr.json", b"another's")
    for _ in range(2):
        write_x(folder / "a.tif", f"{bucket}/{name}")
    assert_reads(sn.open(f"{bucket}/{name}"), cells_of(np.zeros_like(FIELD))[:, [0, 1, 0]])
    assert not files.exists(f"{bucket}/{name}.partial")
    assert fs.cat_file("fields/out1.zarr/zarr.json") == b"another's"


@pytest.mark.parametrize("remote", [False, True])
def test_an_output_has_its_own_sidecars_and_none_of_the_last(bucket, folder, tmp_path, remote):
    pole = rasterio.CRS.from_proj4("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229")
    output = f"{bucket if remote else tmp_path}/pole.tif"
    like = write_raster(tmp_path / "like.tif", FIELD, crs=pole)
    write_x(like, output)
    assert sn.open(output).crs == sn.open(like).crs is not None
    for ending in (".ovr", ".msk"):
        with files.atomic_write(output + ending) as file:
            file.write(b"of the old map")
    write_x(folder / "a.tif", output)
    assert not any(files.exists(output + ending) for ending in (".ovr", ".msk", ".aux.xml"))


def test_a_compressed_text_grid(bucket):
    assert_reads(sn.open(f"{bucket}/in/a.asc.gz"), cells_of(FIELD))


def test_the_variables_for_public_and_paying_buckets(bucket, server, monkeypatch):
    fsspec.filesystem("s3").chmod("fields/in/a.parquet", "public-read")
    for name, value, is_right in (
        ("AWS_REQUEST_PAYER", "requester", lambda headers: "x_amz_request_payer" in headers),
        ("AWS_NO_SIGN_REQUEST", "YES", lambda headers: "authorization" not in headers),
    ):
        server.fault = lambda _, headers, is_right=is_right: (
            None if is_right(headers) else (403, "AccessDenied")
        )
        with pytest.raises(RunError, match="AccessDenied"):
            sn.open(f"{bucket}/in/a.parquet")
        monkeypatch.setenv(name, value)
        assert_reads(sn.open(f"{bucket}/in/a.parquet"), cells_of(FIELD))


@pytest.mark.parametrize("name", ["a.img", "a.parquet", "a.zarr"])
def test_a_token_that_expires_is_named(bucket, server, name):
    sn.open(f"{bucket}/in/{name}")
    for after in (0, len(server.requests) // 2, len(server.requests) - 1):
        server.fail("", (400, "ExpiredToken"), after=after)
        with pytest.raises(RunError, match=r"answered 400.*expired"):
            sn.open(f"{bucket}/in/{name}")
    server.fail("", (400, "ExpiredToken"))
    with pytest.raises(RunError, match="ExpiredToken"):
        sn.open(f"{bucket}/in/{name}")


def test_writing_outlasts_a_passing_fault_and_names_a_lasting_one(bucket, server, folder):
    failed = set()

    def once(request, _):
        first = request not in failed and request.startswith(("PUT", "DELETE", "POST"))
        failed.add(request)
        return (503, "SlowDown") if first else None

    server.fault = once
    sn.ingest(folder / "a.tif", f"{bucket}/slow.zarr")
    assert_reads(sn.open(f"{bucket}/slow.zarr"), cells_of(FIELD))
    server.fail("PUT .*/value/c", (403, "AccessDenied"))
    with pytest.raises(RunError, match=r"Cannot write.*AccessDenied"):
        sn.ingest(folder / "a.tif", f"{bucket}/slow.zarr")


def test_each_holds_one_file_at_a_time(bucket, server, tmp_path, monkeypatch):
    fs, scratch, held = files.filesystem(bucket)[0], tmp_path / "scratch", []
    as_labelled(FIELD).expand_dims(time=[1]).to_netcdf(tmp_path / "cube.nc")
    for name in "abd":
        fs.put_file(str(tmp_path / "cube.nc"), f"fields/cubes/{name}.nc")
    fs.pipe_file("fields/cubes/c.nc", (tmp_path / "cube.nc").read_bytes()[:500])
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    run = Stages.run

    def watched(stages):
        run(stages)
        held.append([path.name for path in scratch.rglob("*.nc")])

    monkeypatch.setattr(Stages, "run", watched)
    project = Project(tmp_path)
    project.write(input=f"{bucket}/cubes/*.nc", each="time")
    assert project.command() == 2 and "1 of 4 analyses failed" in project.stderr
    assert held == [["a.nc"], ["b.nc"], ["d.nc"]]
    assert not list(scratch.iterdir())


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
