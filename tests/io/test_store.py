import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import xarray as xr
from rasterio import Affine

import snnpl_dask as sn
from snnpl_dask.errors import RunError
from snnpl_dask.io import tiling
from snnpl_dask.io.storage.workspace import Workspace, building
from snnpl_dask.io.store import spill
from tests.support.inputs import (
    NORTH_UP,
    as_frame,
    assert_reads,
    cells_of,
    rough_field,
    rows_of,
    write_raster,
)

FIELD = rough_field()
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "a.tif", FIELD.astype("f4"))


@pytest.fixture
def table(tmp_path):
    """Clustered points with repeats and gaps, in several pieces."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame((random.normal(size=(3000, 4)) ** 3).round(1), columns=["x", "y", "z", "height"])
    frame.loc[::50, "z"] = np.nan
    (tmp_path / "parts").mkdir()
    for part in range(3):
        frame[part * 1000 : (part + 1) * 1000].to_parquet(
            tmp_path / "parts" / f"{part}.parquet", row_group_size=300
        )
    return tmp_path / "parts"


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(tiling, "MEMORY_ROWS", 100)
    monkeypatch.setattr(spill, "RUN_ROWS", 400)


def fail_after(monkeypatch, count, error):
    """Makes every write to a workspace fail once `count` have been made."""
    put, left = Workspace.put, iter(range(count))

    def failing(workspace, name, content):
        if next(left, None) is None:
            raise error
        put(workspace, name, content)

    monkeypatch.setattr(Workspace, "put", failing)
    return lambda: monkeypatch.setattr(Workspace, "put", put)


@pytest.mark.parametrize("options", [{}, {"bbox": (11, 45, 16, 49)}, {"sample": 99, "seed": 2}])
def test_a_store_holds_what_its_input_gives(raster, options, tmp_path):
    height = write_raster(tmp_path / "height.tif", rough_field(seed=1)[:20])
    as_frame(FIELD).assign(depth=np.arange(753)).to_csv(tmp_path / "a.csv")
    for input, covariate in ((raster, []), (raster, [height]), (tmp_path / "a.csv", ["depth", height])):
        sn.ingest(input, tmp_path / "s.zarr", tile_size=100, covariate=covariate, **options)
        stored, direct = sn.open(tmp_path / "s.zarr"), sn.open(input, covariate=covariate, **options)
        assert stored.summary.checksum == direct.summary.checksum
        assert stored.source.covariate_names == direct.source.covariate_names
        np.testing.assert_allclose(stored.summary.mean, direct.summary.mean)
        assert (stored.crs, stored.warnings, stored.grid) == (direct.crs, direct.warnings, direct.grid)
    assert not list(tmp_path.glob("*.partial"))


def test_xarray_opens_a_store(raster, tmp_path):
    sn.ingest(raster, tmp_path / "grid.zarr", tile_size=49)
    stored = xr.open_zarr(tmp_path / "grid.zarr").value
    xr.testing.assert_equal(stored, rioxarray.open_rasterio(raster).squeeze("band", drop=True))
    assert (stored.rio.crs, stored.rio.transform()) == ("EPSG:4326", NORTH_UP)
    sn.ingest(as_frame(FIELD), tmp_path / "points.zarr", tile_size=100)
    frame = xr.open_zarr(tmp_path / "points.zarr").to_dataframe().dropna()
    assert_reads(sn.open(tmp_path / "points.zarr"), frame[["x", "y", "value"]])


def test_a_store_takes_reading_options(tmp_path):
    filled = np.nan_to_num(FIELD, nan=-9999)
    frame = as_frame(filled).set_axis(list("xyz"), axis=1)
    for input in (write_raster(tmp_path / "a.tif", filled, crs=None), frame):
        assert "nodata=-9999" in sn.ingest(input, tmp_path / "s.zarr")["warnings"][-1]
        options = {"nodata": -9999, "crs": 4326, "bbox": (10, 45, 16, 50), "tile_size": 50}
        data = sn.open(tmp_path / "s.zarr", **options)
        assert_reads(data, rows_of(sn.open(input, **options)))
        assert data.source.geographic
        with pytest.raises(sn.InputError, match="`band` does not apply to a store"):
            sn.open(tmp_path / "s.zarr", band=2)


def test_stores_of_version_1_stay_readable():
    grid, points = (sn.open(FIXTURES / f"store-v1-{kind}.zarr") for kind in ("grid", "points"))
    assert_reads(grid, [[10, 50, 1], [11, 50, 2], [12, 50, 3], [10, 49, 4], [12, 49, 6]])
    assert_reads(points, [[0, 0, 1.5], [1, 0, 3], [0, 2, 4]])
    assert (grid.crs, points.crs, points.source.covariate_names) == ("EPSG:4326", "EPSG:32632", ("depth",))


def test_a_damaged_or_newer_store_is_refused(raster, tmp_path):
    store = tmp_path / "s.zarr"
    sn.ingest(raster, store, tile_size=100)
    chunk, root = store / "value/c/1/1", json.loads((store / "zarr.json").read_text())
    data = sn.open(store)
    chunk.write_bytes(chunk.read_bytes()[:-1] + b"?")
    with pytest.raises(sn.InputError, match=r"chunk value/c/1/1 .* corrupt"):
        sn.open(store)
    chunk.unlink()
    with pytest.raises(sn.InputError, match=r"chunk value/c/1/1 .* missing"):
        sn.open(store)
    root["attributes"]["snnpl_format_version"] = 5
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(sn.InputError, match="format version 5, newer"):
        sn.open(store)
    shutil.rmtree(store)
    with pytest.raises(RunError, match="cannot see the store"):
        data.source.layout.cells.load(slice(0, 10), slice(0, 10))


def test_points_on_disk_equal_a_grouped_mean(table, little_memory, tmp_path):
    frame = pd.read_parquet(table).dropna()
    expected = (frame + 0.0).groupby(["x", "y"], as_index=False).mean()
    facts = sn.ingest(table, tmp_path / "s.zarr", covariate="height", tile_size=200)
    for data in (sn.open(tmp_path / "s.zarr"), sn.open(table, covariate="height", tile_size=200)):
        assert_reads(data, expected[["x", "y", "z"]])
        assert data.summary.mean[1] == pytest.approx(expected.height.mean())
        assert data.warnings == facts["warnings"]
        assert data.summary.counts.max() < 500
        assert len(pickle.dumps(data)) < 10_000
    assert facts["warnings"][0].startswith("60 rows")
    assert facts["warnings"][1].startswith(f"{len(frame) - len(expected):,} observations repeat")
    scratch = data.source.layout.store
    assert os.path.exists(scratch)
    del data
    assert not os.path.exists(scratch)


@pytest.mark.parametrize(("input", "writes"), [("raster", 12), ("table", 45)])
def test_an_interrupted_ingest_resumes_and_is_never_read(
    input, writes, request, little_memory, tmp_path, monkeypatch
):
    input, store = request.getfixturevalue(input), tmp_path / "s.zarr"
    options = {"tile_size": 100, "value": "z" if input.is_dir() else None}
    restore = fail_after(monkeypatch, writes, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        sn.ingest(input, store, **options)
    restore()
    with pytest.raises(sn.InputError, match="unfinished"):
        sn.open(store)
    facts = sn.ingest(input, store, **options)
    assert 0 < facts["resumed"] < facts["tiles"]
    assert sn.open(store).summary.checksum == sn.open(input, **options).summary.checksum


def test_work_is_redone_when_its_input_changed_or_a_chunk_was_lost(raster, tmp_path, monkeypatch):
    store = tmp_path / "s.zarr"
    for disturb, field in (
        (lambda: shutil.rmtree(next(tmp_path.glob("s.zarr.partial/*/store"))), FIELD),
        (lambda: write_raster(raster, FIELD + 1), FIELD + 1),
    ):
        restore = fail_after(monkeypatch, 16, KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt):
            sn.ingest(raster, store, tile_size=100)
        restore()
        disturb()
        assert sn.ingest(raster, store, tile_size=100)["resumed"] == 0
        assert_reads(sn.open(store), cells_of(field))


def test_a_full_disk_is_named_and_the_earlier_store_stays(raster, tmp_path, monkeypatch):
    sn.ingest(raster, tmp_path / "s.zarr", sample=10)
    write_bytes = Path.write_bytes
    monkeypatch.setattr(
        Path,
        "write_bytes",
        lambda path, content: write_bytes(path if len(content) < 9 else Path("/dev/full"), content),
    )
    with pytest.raises(RunError, match="disk is full"):
        sn.ingest(raster, tmp_path / "s.zarr")
    assert sn.open(tmp_path / "s.zarr").n == 10


def test_a_second_run_at_one_output_is_turned_away(raster, tmp_path):
    with building(tmp_path / "s.zarr", None), pytest.raises(RunError, match="Another run is writing"):
        sn.ingest(raster, tmp_path / "s.zarr")
    assert sn.ingest(raster, tmp_path / "s.zarr")["n"] == 753


def test_nothing_but_a_store_of_ours_is_replaced(raster, tmp_path):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.tex").write_text("...")
    sn.ingest(raster, tmp_path / "s.zarr")
    for input, output, message in (
        (raster, tmp_path / "papers", "not a store"),
        (raster, raster, "overwrite the input"),
        (raster, tmp_path, "overwrite the input"),
        (tmp_path / "s.zarr", tmp_path / "s.zarr", "overwrite the input"),
    ):
        with pytest.raises(sn.InputError, match=message):
            sn.ingest(input, output)
    assert (tmp_path / "papers" / "thesis.tex").exists()


def test_a_mosaic_averages_overlaps_and_joins_at_the_antimeridian(tmp_path):
    corners = [(177, 5), (179, 6), (-180, 4), (178, 5), (-170, 9)]
    parts = [np.where(np.eye(4, k=seed), np.nan, rough_field((4, 4), seed)) for seed in range(5)]
    transforms = [Affine(1, 0, x, 0, -1, y) for x, y in corners]
    paths = [
        write_raster(tmp_path / f"{n}.tif", *part)
        for n, part in enumerate(zip(parts, transforms, strict=True))
    ]
    cells = pd.DataFrame(np.vstack(list(map(cells_of, parts, transforms))))
    cells[0] %= 360
    sn.ingest(paths, tmp_path / "s.zarr", tile_size=9)
    data, facts = sn.open(tmp_path / "s.zarr"), sn.info(tmp_path / "s.zarr")
    assert_reads(data, cells.groupby([0, 1], as_index=False).mean())
    assert data.grid.shape == (9, 17)
    assert (facts["n_read"], facts["mean_read"]) == (len(cells), pytest.approx(cells[2].mean()))


def test_inputs_on_different_grids_become_points(raster, tmp_path):
    transform = Affine(100, 0, 5e5, 0, -100, 5e6)
    other, cells = (
        write_raster(tmp_path / "b.tif", FIELD, transform, "EPSG:32632"),
        cells_of(FIELD, transform),
    )
    cells[:, 0], cells[:, 1] = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(
        *cells.T[:2]
    )
    frame = pd.DataFrame({"lon": [1.0], "lat": [2.0], "temp": [3.0]})
    assert len(sn.ingest([raster, other, frame], tmp_path / "s.zarr")["warnings"]) == 2
    assert_reads(sn.open(tmp_path / "s.zarr"), np.vstack([cells_of(FIELD), cells, frame]))


def test_workers_read_and_write_for_themselves(raster, table, cluster, tmp_path, monkeypatch):
    xr.open_dataset(raster, engine="rasterio").band_data.drop_encoding().to_netcdf(tmp_path / "a.nc")
    lazy = xr.open_dataarray(tmp_path / "a.nc", decode_coords="all").load().chunk(10).persist()
    for input in (raster, tmp_path / "a.nc", lazy):
        sn.ingest(input, tmp_path / "s.zarr", tile_size=100)
        assert_reads(sn.open(tmp_path / "s.zarr"), cells_of(FIELD))
    expected = (pd.read_parquet(table).dropna() + 0.0).groupby(["x", "y"], as_index=False).z.mean()
    for constant in ("DEFAULT_TILE_SIZE", "MEMORY_ROWS"):  # read again by each worker; then sorted on disk
        monkeypatch.setattr(tiling, constant, 100)
        data = sn.open(table, value="z", tile_size=500)
        assert len(pickle.dumps(data)) < 10_000
        assert data.summary.mean[0] == pytest.approx(expected.z.mean())
        assert_reads(data, expected)
