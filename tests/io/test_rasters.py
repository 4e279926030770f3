import gzip
import pickle
import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine

import snnpl_dask as sn
from snnpl_dask.io.loading.layers import list_layers
from snnpl_dask.io.raster import gdal
from snnpl_dask.runtime.cache import BlockCache
from tests.support.inputs import NORTH_UP, assert_reads, cells_of, rough_field, rows_of, write_raster

FIELD = rough_field()


@pytest.mark.parametrize("dtype", ["uint8", "int8", "int16", "uint16", "int32", "uint32", "int64", "float64"])
def test_every_type_is_read_exactly(dtype, tmp_path):
    top = min(np.iinfo(dtype).max, 2**53) if "int" in dtype else 2**53
    array = np.array([[0, 1], [top - 1, 100]], dtype)
    data = sn.open(write_raster(tmp_path / "a.tif", array, nodata=100))
    assert sorted(rows_of(data)[:, 2]) == [0, 1, top - 1]


def test_hgt_is_placed_by_its_name(tmp_path):
    array = np.full((1201, 1201), -32768, ">i2")
    array[0, 0], array[-1, -1] = 300, -5
    array.tofile(tmp_path / "N10W002.hgt")
    assert_reads(sn.open(tmp_path / "N10W002.hgt"), [[-2, 11, 300], [-1, 10, -5]], 1e-9)


@pytest.mark.parametrize("name", ["a.asc", "a.txt"])
def test_a_text_grid_keeps_its_digits_and_is_planar_until_told(name, tmp_path):
    path = tmp_path / name
    path.write_text(
        "ncols 2\nnrows 1\nxllcenter 5\nyllcenter 7\ncellsize 1\nNODATA_value -9\n1000000.123456 -9\n"
    )
    assert_reads(sn.open(path), [[5, 7, 1000000.123456]])
    assert 'crs="EPSG:4326"' in sn.open(path).warnings[0]
    assert sn.info(path, crs="EPSG:4326")["distance_unit"] == "km"


@pytest.mark.parametrize(
    ("crs", "unit"), [("EPSG:2263", "US survey foot"), ("EPSG:32632", "m"), (None, "unit")]
)
def test_distances_are_in_the_unit_of_the_crs(crs, unit, tmp_path):
    facts = sn.info(write_raster(tmp_path / "a.tif", FIELD, crs=crs))
    assert (facts["crs"], facts["distance_unit"]) == (crs, unit)


@pytest.mark.parametrize(("fill", "typed"), [(-9999, -9999), (np.finfo("f4").min, -3.4e38), (-999.9, -999.9)])
def test_an_undeclared_fill_is_warned_about_and_can_be_declared(fill, typed, tmp_path):
    path = write_raster(tmp_path / "a.tif", np.where(np.isnan(FIELD), fill, FIELD).astype("f4"))
    (warning,) = sn.open(path).warnings
    suggested = float(warning.split("nodata=")[1].rstrip("."))
    for nodata in (typed, suggested):
        assert_reads(sn.open(path, nodata=nodata), cells_of(FIELD))
    assert not sn.open(path, nodata=typed).warnings


def test_a_local_coordinate_system_is_planar(tmp_path):
    path = write_raster(tmp_path / "a.tif", FIELD, crs='LOCAL_CS["Mine grid",UNIT["metre",1]]')
    sn.ingest(path, tmp_path / "s.zarr")
    assert sn.info(tmp_path / "s.zarr")["distance_unit"] == "m"


def test_bands(tmp_path):
    def name(file):
        file.descriptions = ("jan", "feb")

    path = write_raster(tmp_path / "a.tif", np.stack([FIELD, FIELD + 1]), edit=name)
    assert "band 1 was read" in sn.open(path).warnings[0]
    assert_reads(sn.open(path, band=2), cells_of(FIELD + 1))
    assert_reads(sn.open(path, variable="feb"), cells_of(FIELD + 1))
    assert list_layers(path, "band") == [("jan", {"band": 1}), ("feb", {"band": 2})]
    with pytest.raises(sn.InputError, match="no band 3"):
        sn.open(path, band=3)


def test_a_zip_of_several_rasters_lists_them(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for month in (1, 2):
            archive.write(write_raster(tmp_path / "m.tif", FIELD + month), f"tavg_{month}.tif")
    with pytest.raises(sn.InputError, match=r"tavg_1\.tif, tavg_2\.tif"):
        sn.open(tmp_path / "a.zip")
    for path in (
        f"{tmp_path}/a.zip/tavg_2.tif",
        f"/vsizip/{tmp_path}/a.zip/tavg_2.tif",
        f"zip://{tmp_path}/a.zip!tavg_2.tif",
    ):
        assert_reads(sn.open(path), cells_of(FIELD + 2))


@pytest.mark.parametrize(
    ("transform", "columns"),
    [
        (Affine(10, 0, -180, 0, -10, 60), 36),
        (Affine(10, 0, 0, 0, -10, 60), 36),
        (Affine(-10, 0, 180, 0, 10, -60), 36),
        (Affine(10, 0, 100, 0, -10, 60), 30),
        (Affine(7, 0, -170, 0, -10, 60), 50),
        (Affine(5, 1, 140, 1, -5, 30), 20),
    ],
)
def test_a_window_keeps_exactly_the_cells_inside_it(transform, columns, tmp_path):
    array = rough_field((12, columns))
    path, cells = write_raster(tmp_path / "a.tif", array, transform), cells_of(array, transform)
    random = np.random.default_rng(1)
    for west, width in zip(random.integers(-36, 72, 12) * 5, random.integers(10, 72, 12) * 5, strict=True):
        inside = ((cells[:, 0] - west) % 360 <= width) & (np.abs(cells[:, 1]) <= 35)
        bbox = (west, -35, (west + width + 180) % 360 - 180 if west < 180 else west + width, 35)
        assert sn.info(path, bbox=bbox)["n"] == inside.sum()
        if inside.any():
            found = rows_of(sn.open(path, bbox=bbox, tile_size=100))
            assert {(x % 360, y, z) for x, y, z in found} == {(x % 360, y, z) for x, y, z in cells[inside]}


def test_a_window_across_the_seam_has_the_longitudes_that_were_asked_for(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.arange(36.0)[None], Affine(10, 0, 0, 0, -10, 10))
    assert_reads(sn.open(path, bbox=(-20, 0, 10, 10)), [[-15, 5, 34], [-5, 5, 35], [5, 5, 0]])


def test_pole_rows_and_seam_columns_merge_to_their_means(tmp_path):
    array = np.random.default_rng(0).normal(size=(7, 14))
    array[2, 0] = array[0, 0] = np.nan
    transform = Affine(30, 0, -195, 0, -30, 105)
    path = write_raster(tmp_path / "a.tif", array, transform)
    places = {}
    for x, y, z in cells_of(array, transform):
        places.setdefault((-180 if abs(y) == 90 else (x + 180) % 360 - 180, y), []).append(z)
    data = sn.open(path, tile_size=9)
    assert_reads(data, [[*place, np.mean(values)] for place, values in places.items()])
    assert data.warnings[0].startswith(f"{96 - len(places)} observations repeat")
    assert sn.info(path)["mean_read"] == pytest.approx(np.nanmean(array))


def test_a_strip_is_decoded_once_and_no_array_is_pickled(tmp_path, monkeypatch):
    array = np.random.default_rng(0).normal(size=(600, 1000)).astype("f4")
    decoded, load = [], gdal._Band.__call__

    def counted(band, rows, columns):
        decoded.extend(range(rows.start, rows.stop))
        return load(band, rows, columns)

    monkeypatch.setattr(gdal._Band, "__call__", counted)
    data = sn.open(write_raster(tmp_path / "a.tif", array, Affine(1, 0, 0, 0, -1, 9), None), tile_size=10_000)
    assert_reads(data, cells_of(array, Affine(1, 0, 0, 0, -1, 9)))
    assert sorted(decoded) == list(range(600))
    assert len(pickle.dumps(data)) < 10_000


def test_the_cache_drops_the_least_recently_used():
    cache, loads = BlockCache(budget=160), []
    for key in "abacab":
        cache.get(key, lambda key=key: loads.append(key) or np.zeros(10))
    assert loads == list("abcb")


@pytest.mark.parametrize(("keep", "cause"), [(0, "empty"), (6, "truncated"), (0.5, "truncated")])
def test_a_cut_file_is_refused(keep, cause, tmp_path):
    path = write_raster(tmp_path / "a.tif", rough_field((200, 200)), Affine.scale(1, -1), None)
    content = path.read_bytes()
    path.write_bytes(content[: int(keep * len(content)) if keep < 1 else keep])
    with pytest.raises(sn.InputError, match=cause):
        sn.open(path)


def test_impossible_rasters_are_refused(tmp_path):
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="2000000000" rasterYSize="2000000000">'
        '<VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
    )
    (tmp_path / "noise.bin").write_bytes(np.random.default_rng(0).bytes(5000))
    cases = {
        "limit": tmp_path / "a.vrt",
        "does not exist": tmp_path / "none.tif",
        "not in a format": tmp_path / "noise.bin",
        "complex": write_raster(tmp_path / "c.tif", FIELD.astype("complex64")),
        "beyond ±90": write_raster(tmp_path / "l.tif", FIELD, NORTH_UP @ Affine.translation(0, -400)),
    }
    for cause, path in cases.items():
        with pytest.raises(sn.InputError, match=cause):
            sn.open(path)


def test_a_raster_with_control_points_is_placed_by_them(tmp_path):
    corners = [
        rasterio.control.GroundControlPoint(r, c, *(NORTH_UP @ (c, r))) for r in (0, 24) for c in (0, 32)
    ]
    assert_reads(sn.open(write_raster(tmp_path / "a.tif", FIELD, None, gcps=corners)), cells_of(FIELD), 1e-9)


@pytest.mark.parametrize(
    ("name", "driver", "dtype"),
    [("a.img", "ENVI", "f8"), ("a.bil", "EHdr", "f4"), ("a.map", "PCRaster", "f4"), ("a.png", "PNG", "u1")],
)
def test_the_lost_end_of_a_file_is_not_read_as_data(name, driver, dtype, tmp_path):
    array, path = np.random.default_rng(0).integers(1, 200, (24, 32)).astype(dtype), tmp_path / name
    rasterio.shutil.copy(write_raster(tmp_path / "a.tif", array), path, driver=driver)
    rasterio.shutil.copy(path, tmp_path / "a.vrt", driver="VRT")
    assert_reads(sn.open(path), cells_of(array))
    path.write_bytes(path.read_bytes()[:-40])
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for part in {*tmp_path.iterdir()} - {tmp_path / "a.zip"}:
            archive.write(part, part.name)
    for address in (path, tmp_path / "a.zip" / name, tmp_path / "a.vrt"):
        with pytest.raises(sn.InputError, match=r"truncated|damaged"):
            sn.open(address)


def test_an_envi_file_may_have_an_offset_or_be_compressed(tmp_path):
    path, header = write_raster(tmp_path / "a.img", FIELD, driver="ENVI"), tmp_path / "a.hdr"
    text, content = (
        header.read_text().replace("header offset = 0", "header offset = 16"),
        bytes(16) + path.read_bytes(),
    )
    for pack, line in ((bytes, ""), (gzip.compress, "file compression = 1\n")):
        header.write_text(text + line)
        path.write_bytes(pack(content))
        assert_reads(sn.open(path), cells_of(FIELD))
        path.write_bytes(pack(content[:-8]))
        with pytest.raises(sn.InputError, match="truncated"):
            sn.open(path)


def test_hdf4_is_named(tmp_path):
    (tmp_path / "granule").write_bytes(b"\x0e\x03\x13\x01" + bytes(200))
    with pytest.raises(sn.InputError, match=r"HDF4.*Convert"):
        sn.open(tmp_path / "granule")
