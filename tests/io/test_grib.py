"""GRIB files. Those that are made here hold a known function of longitude and latitude."""

import bz2
import gzip
import sys
from pathlib import Path

import eccodes
import numpy as np
import pyproj
import pytest

import snnpl_dask as sn
from tests.support.inputs import rough_field, rows_of
from tests.support.pipelines import Project
from tests.support.servers import web_site

FILES = Path(__file__).parents[1] / "fixtures/grib"
WESTWARD, NORTHWARD, BY_COLUMN, ALTERNATING = 128, 64, 32, 16


def message(values, sample="regular_ll_sfc_grib2", **keys):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in (keys | {"bitsPerValue": 24}).items():
        eccodes.codes_set(handle, key, value)
    if np.isnan(values).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set_values(handle, np.nan_to_num(np.ravel(values), nan=9999))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def height(lon, lat):
    return 1000 + 10 * lat + np.sin(np.radians(lon)) * 100 + np.cos(np.radians(lon)) * 30


def lattice(order=0, west=0.0, columns=8, edition=2, values=None, **keys):
    lons, lats = west + np.arange(columns), 50.0 - np.arange(6)
    lons, lats = lons[:: -1 if order & WESTWARD else 1], lats[:: -1 if order & NORTHWARD else 1]
    cells = height(lons, lats[:, None]) if values is None else values
    if order & ALTERNATING:
        cells[1::2] = cells[1::2, ::-1].copy()
    grid = {
        "Ni": columns,
        "Nj": 6,
        "scanningMode": order,
        "iDirectionIncrementInDegrees": 1,
        "jDirectionIncrementInDegrees": 1,
        "longitudeOfFirstGridPointInDegrees": lons[0] % 360,
        "longitudeOfLastGridPointInDegrees": lons[-1] % 360,
        "latitudeOfFirstGridPointInDegrees": lats[0],
        "latitudeOfLastGridPointInDegrees": lats[-1],
    }
    keys = grid | {"shortName": "sp"} | keys
    return message(cells.T if order & BY_COLUMN else cells, f"regular_ll_sfc_grib{edition}", **keys)


def saved(folder, *messages, name="a.grib"):
    (folder / name).write_bytes(b"".join(messages))
    return folder / name


def assert_placed(data, n):
    lon, lat, values = rows_of(data).T
    assert len(values) == n
    np.testing.assert_allclose(values, height(lon, lat), atol=1e-3)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("order", range(0, 256, BY_COLUMN))
def test_every_order_of_points(order, edition, tmp_path):
    data = sn.open(saved(tmp_path, lattice(order, west=-3, edition=edition)))
    assert_placed(data, 48)
    assert sn.info(data)["shape"] == [6, 8]


@pytest.mark.parametrize("west", [0, 0.5, 0.25, 1, 180])
def test_a_global_grid_keeps_its_longitudes(west, tmp_path):
    assert_placed(sn.open(saved(tmp_path, lattice(west=west, columns=360))), 2160)


def test_alternating_rows_are_read_or_refused(tmp_path):
    assert_placed(sn.open(saved(tmp_path, lattice(ALTERNATING | NORTHWARD))), 48)
    with pytest.raises(sn.InputError, match="alternately scanned"):
        sn.open(saved(tmp_path, lattice(ALTERNATING, edition=1), name="b.grib"))


def test_a_projected_grid_starts_at_its_stated_corner(tmp_path):
    keys = {
        "gridType": "lambert",
        "Ni": 3,
        "Nj": 2,
        "DxInMetres": 5000,
        "DyInMetres": 5000,
        "LoVInDegrees": 262,
    }
    keys |= {"Latin1InDegrees": 38, "Latin2InDegrees": 38, "LaDInDegrees": 38, "shortName": "sp"}
    keys |= {"latitudeOfFirstGridPointInDegrees": 40, "longitudeOfFirstGridPointInDegrees": 250}
    data = sn.open(saved(tmp_path, message(np.arange(6.0), **keys, scanningMode=NORTHWARD)))
    x, y, _ = min(rows_of(data), key=lambda row: row[2])
    assert pyproj.Proj(data.crs)(x, y, inverse=True) == pytest.approx((-110, 40))
    southward = saved(tmp_path, message(np.arange(6.0), **keys, scanningMode=0), name="b.grib")
    assert "Check its bounds" in sn.open(southward).warnings[0]


def test_east_to_west_and_gaussian_grids():
    assert sn.info(FILES / "east-to-west.grib2")["bounds"] == [0, 40, 20, 50]
    nodes = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))
    for name, n in (("gaussian.grib2", 8192), ("reduced-gaussian.grib2", 6114)):
        rows = rows_of(sn.open(FILES / name))
        assert len(rows) == n
        np.testing.assert_allclose(np.unique(rows[:, 1]), nodes, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("east-to-west", "east-to-west"), ("gaussian", "Gaussian"), ("reduced-gaussian", "reduced Gaussian")],
)
def test_without_eccodes_those_grids_are_refused(name, kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(sn.InputError, match=rf"{kind}.*snnpl-dask\[grib\]"):
        sn.open(FILES / f"{name}.grib2")
    assert sn.open(FILES / "kelvin.grib2", variable="TMP").n == 231


def test_spectral_coefficients_are_no_map(tmp_path):
    handle = eccodes.codes_grib_new_from_samples("sh_sfc_grib2")
    with pytest.raises(sn.InputError, match="spectral"):
        sn.open(saved(tmp_path, eccodes.codes_get_message(handle)))


def test_a_temperature_has_its_unit_and_a_conversion_is_announced(tmp_path, monkeypatch):
    def facts(path):
        found = sn.info(path)
        return round(found["mean"], 3), found["value_unit"], "converted" in str(found["warnings"])

    assert facts(FILES / "kelvin.grib1") == (299.117, "K", False)
    assert facts(FILES / "kelvin.grib2") == (25.967, "degC", True)
    of_ncep = lattice(
        edition=1, values=np.full((6, 8), 300.0), centre=7, table2Version=2, indicatorOfParameter=11
    )
    assert facts(saved(tmp_path, of_ncep)) == (26.85, "degC", True)
    monkeypatch.setenv("GRIB_NORMALIZE_UNITS", "NO")
    assert facts(FILES / "kelvin.grib2") == (299.117, "K", False)


@pytest.mark.parametrize("order", [0, WESTWARD])
def test_missing_values_are_left_out(order, tmp_path):
    values = np.where(np.eye(6, 8), np.nan, 5.0 + np.arange(8))
    assert sorted(rows_of(sn.open(saved(tmp_path, lattice(order, values=values))))[:, 2]) == sorted(
        values[values > 0]
    )


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """Each field's mean is its number."""
    fields = [
        {"shortName": name, "dataDate": day, "dataTime": hour}
        for day, hour in ((20310101, 0), (20310101, 1200), (20310202, 600))
        for name in ("10u", "sp")
    ]
    fields += [{"typeOfLevel": "isobaricInhPa", "level": level, "shortName": "gh"} for level in (500, 850)]
    noise = np.nan_to_num(rough_field())[10:16, 10:18]
    messages = [lattice(values=noise - noise.mean() + at, **keys) for at, keys in enumerate(fields, start=1)]
    return saved(tmp_path_factory.mktemp("series"), *messages)


@pytest.mark.parametrize(
    ("options", "number"),
    [
        ({"variable": "UGRD", "select": {"time": "2031-01-01T12:00"}}, 3),
        ({"variable": "u10", "select": {"time": "2031-01-01"}}, 1),
        ({"variable": "pres", "select": {"time": "2031-02"}}, 6),
        ({"variable": "sp", "select": {"time": np.datetime64("2031-01-01T12", "ns")}}, 4),
        ({"variable": "sp", "index": {"time": 1}}, 4),
        ({"variable": "gh", "select": {"level": 85000}}, 8),
        ({"band": 5}, 5),
    ],
)
def test_a_field_is_chosen_by_variable_time_and_level(series, options, number):
    assert sn.info(series, **options)["mean"] == pytest.approx(number, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variable": "UGRD"}, "2031-01-01, 2031-01-01 12:00:00, 2031-02-02 06:00:00"),
        ({"select": {"time": "2031-02"}}, "UGRD, PRES"),
        ({"variable": "HGT"}, "50000-ISBL, 85000-ISBL"),
        ({"variable": "UGRID"}, "Did you mean 'UGRD'"),
        ({"variable": "sp", "select": {"time": "2031-0"}}, "matches no field"),
        ({"band": 9}, "no band 9"),
    ],
)
def test_an_unclear_choice_lists_the_fields(series, options, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.open(series, **options)


def test_a_pipeline_takes_each_time(series, tmp_path):
    project = Project(tmp_path)
    project.write(input=str(series), each={"time": "2031-01*"}, open={"variable": "UGRD"})
    project.command()
    means = {path.parent.name: sn.info(path)["mean"] for path in project.out.glob("*/data.zarr")}
    assert means == pytest.approx({"2031-01-01": 1, "2031-01-01_12_00_00": 3}, abs=1e-4)


def test_each_message_has_its_own_grid(tmp_path):
    path = saved(
        tmp_path, b"TTAA00 bulletin\r\n", lattice(), lattice(west=100, columns=5), lattice(WESTWARD), name="a"
    )
    for band, n in enumerate((48, 30, 48), start=1):
        assert_placed(sn.open(path, band=band), n)
    assert "3 bands" in sn.open(path).warnings[0]


@pytest.mark.parametrize("order", [0, WESTWARD])
def test_two_fields_in_one_message(order, tmp_path):
    first, second = lattice(order, values=np.ones((6, 8))), lattice(order)
    product = 16
    while second[product + 4] != 4:
        product += int.from_bytes(second[product : product + 4])
    body = first[16:-4] + second[product:]
    path = saved(tmp_path, first[:8], (16 + len(body)).to_bytes(8), body)
    assert_placed(sn.open(path, band=2), 48)
    assert sn.info(path, band=1)["max"] == 1


def test_compressed_and_remote_files_are_checked_too(tmp_path):
    saved(tmp_path, gzip.compress(lattice(WESTWARD)), name="gfs.f000.gz")
    saved(tmp_path, bz2.compress(lattice()), name="icon.grib2.bz2")
    with web_site(tmp_path) as site:
        for name in ("gfs.f000.gz", "icon.grib2.bz2"):
            for place in (tmp_path, site.url):
                assert_placed(sn.open(f"{place}/{name}"), 48)


@pytest.mark.parametrize("edition", [1, 2])
def test_a_cut_file_is_refused_or_warned_about(edition, tmp_path):
    whole = lattice(edition=edition)
    with pytest.raises(sn.InputError, match="truncated"):
        sn.open(saved(tmp_path, whole[:-20]))
    assert "truncated" in sn.open(saved(tmp_path, whole, whole[:-20])).warnings[0]
