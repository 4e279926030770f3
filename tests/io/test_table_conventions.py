"""Tables as surveys, laboratories and older programs write them."""

import json
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely

import snnpl_dask as sn
from snnpl_dask.io.table import text
from tests.support.inputs import assert_reads

ROWS = [
    [20.5, 45.25, 12.5],
    [63, 3.5, 13.5],
    [22.25, 84, 13],
    [15, 12.75, 10.25],
    [94.5, 57, 11],
    [42, 47, 12.75],
]


def write(tmp_path, content, name="a.csv"):
    (tmp_path / name).write_text(content, encoding="utf-8")
    return tmp_path / name


def lines(form):
    return "".join(form.format(*row, n=number) + "\n" for number, row in enumerate(ROWS, 1))


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("Survey\n4\nHole\nEast\nNorth\nGrade\n", "{n} {} {} {}"),
        ("Grade samples, north pit\n4\nHole\nEast\nNorth\nGrade\n", "  {n}\t{}   {} {}"),
        ("\n4 6 1 1\nHole number\nEast   metres\nNorth   metres\nGrade: g/t\n", "{n},{},{},{}"),
        ("x y z 1990\n4\nHole\nXlocation\nYlocation\nGrade\n", "{n} {} {} {}"),
    ],
)
def test_geo_eas_files_name_their_columns_one_to_a_line(head, form, tmp_path):
    path = write(tmp_path, head + lines(form), "a.dat")
    for options in ({"value": "Grade"}, {"x": "2", "y": "3", "value": "4"}):
        data = sn.open(path, **options)
        assert_reads(data, ROWS)
        assert (data.source.name, data.warnings) == ("Grade", [])


@pytest.mark.parametrize(
    "content",
    [
        "x y z\n" + lines("{} {} {}").strip() + "\x1a",
        "x,y,z\n" + lines("{},{},{}").strip() + "\x1a\x1a\x1a",
        "id\tx y\tz\n" + lines("A{n}\t{}   {}\t{}"),
        "x\ty\tz\n" + lines("{}\t{}\t{}").replace("63\t3.5\t", "63  3.5 "),
        lines("{n}\t{}    {}\t{}\t1").replace("2\t63    3.5\t", "2  63  3.5  "),
    ],
)
@pytest.mark.parametrize("block", [7, 2**22])
def test_end_marks_and_mixed_white_space(content, block, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", block)
    assert_reads(sn.open(write(tmp_path, content, "a.txt")), ROWS)


def test_a_first_cell_that_equals_the_number_of_columns_is_not_geo_eas(tmp_path):
    assert_reads(sn.open(write(tmp_path, "id site x y z\n" + lines("5 A{n} {} {} {}"), "a.txt")), ROWS)


def test_a_transect_with_no_header_keeps_its_first_column_as_x(tmp_path):
    path = write(tmp_path, lines("{n} 0 {} {}"), "a.txt")
    assert sn.open(path, value="4").bounds == (1, 0, 6, 0)


def test_a_workbook_in_strict_open_xml(tmp_path):
    pd.DataFrame(ROWS, columns=list("xyz")).to_excel(tmp_path / "usual.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as usual,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as strict,
    ):
        for name in usual.namelist():
            part = usual.read(name).decode()
            for kind in ("spreadsheetml", "officeDocument", "drawingml"):
                part = part.replace(
                    f"schemas.openxmlformats.org/{kind}/2006/", f"purl.oclc.org/ooxml/{kind}/"
                )
            strict.writestr(name, part)
    assert_reads(sn.open(tmp_path / "a.xlsx"), ROWS)


@pytest.mark.parametrize("fill", ["-99", "-99.9", "-999.25", "-9999.99", "-1e+21", "1e+31", "9999.9"])
def test_a_customary_fill_is_warned_about_and_its_remedy_works(fill, tmp_path):
    path = write(tmp_path, "x,y,z,h\n" + lines("{},{},{},{n}") + f"1,1,{fill},1\n2,2,11,{fill}\n")
    value, covariate = sn.open(path, covariate="h").warnings
    assert value.endswith(f"nodata={fill}.")
    assert covariate == f"Covariate 'h': {value}"
    assert_reads(sn.open(path, covariate="h", nodata=float(fill)), ROWS)


@pytest.mark.parametrize(
    ("header", "place", "fill", "n"),
    [
        ("x,y", "-9999,-9999", -9999, 6),
        ("x,y", "5,-9999", -9999, 6),
        ("x,y", "-99,-99", -99, 6),
        ("x,y", "-99,5", -99, 7),
        ("x,y", "0,0", 0, 7),
        ("lon,lat", "-99,30", -99, 7),
        ("lon,lat", "30,-99", -99, 6),
        ("lon,lat", "999,30", 999, 6),
    ],
)
def test_a_fill_in_a_coordinate_drops_the_row_unless_it_could_be_a_place(header, place, fill, n, tmp_path):
    path = write(tmp_path, f"{header},z\n" + lines("{},{},{}") + f"{place},1\n")
    assert sn.open(path, nodata=fill).n == n
    if header == "x,y":
        assert len(sn.open(path).warnings) == (n == 6)


@pytest.mark.parametrize(
    "header",
    ["site_longitude,site_latitude", "GPSLon,GPSLat", "LONGITUDE83,LATITUDE83", "lon of well,lat of well"],
)
def test_longer_names_of_longitude_and_latitude(header, tmp_path):
    path, (x, y) = write(tmp_path, f"{header},z\n" + lines("{},{},{}")), header.split(",")
    for data in (sn.open(path), sn.open(path, x=x, y=y)):
        assert_reads(data, ROWS)
        assert data.crs == "EPSG:4326"
    assert sn.open(write(tmp_path, f"{header},z\n" + lines("5000{},60000{},{}")), x=x, y=y).crs is None


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ("0.51W", "45.21N"),
        ("W 0.51", "N45.21"),
        ("0.51° w", "45.21°n"),
        ("0°30'36\"W", "45°12'36\"N"),
        ("-0° 30.6′", "45º 12,6´"),
        ("0 30 36 W", "45 12 36.0 N"),
        ("-000:30:36", "+45:12:36"),
        ("0d30m36sW", "45-12-36N"),
    ],
)
def test_angles_with_letters_minutes_and_seconds(lon, lat, tmp_path):
    frame = pd.DataFrame(
        {"lat": [lat, "10°S", "NA", "5.5"], "lon": [lon, "20°E", "1E", "-6"], "z": [1, 2, 3, 4]}
    )
    frame.to_csv(tmp_path / "a.csv", index=False)
    for input in (frame, tmp_path / "a.csv", frame.rename(columns={"lon": "x", "lat": "y"})):
        data = sn.open(input)
        assert_reads(data, [[-0.51, 45.21, 1], [20, -10, 2], [-6, 5.5, 4]])
        assert data.crs == "EPSG:4326"


def test_letters_say_which_column_is_the_latitude_where_there_is_no_header(tmp_path):
    data = sn.open(write(tmp_path, "45.5N,10.25W,1\n46.5N,11.25E,2\n"))
    assert_reads(data, [[-10.25, 45.5, 1], [11.25, 46.5, 2]])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("10.5E", "not a latitude"),
        ("45°61'N", "angle belongs"),
        ("-45S", "a sign and a letter"),
        ("4.5°3'", "belongs"),
    ],
)
def test_a_faulty_angle_is_named(cell, message, tmp_path):
    with pytest.raises(sn.InputError, match=f"row 3 .*{message}"):
        sn.open(write(tmp_path, f"lon,lat,z\n1E,2N,3\n4E,{cell},5\n"))


@pytest.mark.parametrize(
    ("head", "first"),
    [
        ("lon_W,lat_N,z", 120),
        ("Longitude (°W),Latitude (°N),z", 120),
        ("Longitude (°W),Latitude (°N),z", -120),
        ("longitude,latitude,z\ndegrees_west,degrees_north,m", 120),
        ("Longitude (negative west),Latitude,z", -120),
    ],
)
def test_degrees_west(head, first, tmp_path):
    data = sn.open(write(tmp_path, f"{head}\n{first},40,1\n{first / 2},41,2\n"))
    assert_reads(data, [[-120, 40, 1], [-60, 41, 2]])
    assert data.crs == "EPSG:4326"


def test_arrays_from_a_frame_with_latitude_first():
    frame = pd.DataFrame({"lat": [45.0, 46], "lon": [10.0, 12]})
    data = sn.from_arrays(frame, [1, 2], crs=4326)
    assert data.bounds == (10, 45, 12, 46)
    assert "read by name" in data.warnings[0]
    assert "'lat', was taken as x" in sn.from_arrays(frame, [1, 2]).warnings[0]
    assert not sn.from_arrays(frame[["lon", "lat"]], [1, 2], crs=4326).warnings


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_parts_in_different_crss(encoding, tmp_path):
    x, y, z = np.transpose(ROWS) / 10
    points = gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(x, y), crs=4326)
    points[:3].to_parquet(tmp_path / "0.parquet", geometry_encoding=encoding)
    points[3:].to_crs(32631).to_parquet(tmp_path / "1.parquet", geometry_encoding=encoding)
    data = sn.open(tmp_path)
    assert_reads(data, np.divide(ROWS, 10), 1e-9)
    assert "reprojected" in data.warnings[0]
    points.set_crs(None, allow_override=True).to_parquet(tmp_path / "2.parquet", geometry_encoding=encoding)
    with pytest.raises(sn.InputError, match="only one states its CRS"):
        sn.open(tmp_path)


class Geometry(pa.ExtensionType):
    """What Arrow writes as Parquet's own type of geometry."""

    def __init__(self, described):
        self.described = described
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps(self.described).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, serialized):
        return cls(json.loads(serialized))


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="This Arrow has no type of geometry.")
@pytest.mark.parametrize(
    ("described", "crs"),
    [
        ({"crs": "OGC:CRS84", "edges": "spherical"}, "EPSG:4326"),
        ({"crs": "srid:28992"}, "EPSG:28992"),
        ({"crs": pyproj.CRS(32631).to_json_dict()}, "EPSG:32631"),
    ],
)
def test_parquets_own_geometry_type(described, crs, tmp_path):
    shapes = pa.array(shapely.to_wkb(shapely.points(np.array(ROWS)[:, :2])))
    table = pa.table(
        {"at": pa.ExtensionArray.from_storage(Geometry(described), shapes), "z": np.array(ROWS)[:, 2]}
    )
    pq.write_table(table, tmp_path / "a.parquet", store_schema=False)
    data = sn.open(tmp_path / "a.parquet")
    assert_reads(data, ROWS)
    assert data.crs == crs
