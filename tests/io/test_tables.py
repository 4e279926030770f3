import gzip
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from snnpl_dask.io.table import text
from tests.support.inputs import assert_reads

OLD_WORKBOOK = Path(__file__).parents[1] / "fixtures/samples.xls"
ROWS = [[1.5, 2, 1200.25], [3, -4.5, 7], [5, 6, 0.125]]
CLEAN = "x,y,z\n1.5,2,1200.25\n3,-4.5,7\n5,6,0.125\n"
SPELLINGS = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "  x     y \t z\n  1.5   2   1200.25\n  3    -4.5    7  \n 5 6 0.125\n",
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'x,y,z\n"1,5",2,"1200,25"\n3,"-4,5",7\n5,6,"0,125"\n',
    "grouped": CLEAN.replace("1200.25", '"1,200.25"'),
    "grouped with points": "x;y;z\n1,5;2;1.200,25\n3;-4,5;7\n5;6;0,125\n",
    "grouped with spaces": "x;y;z\n1,5;2;1\u202f200,25\n3;−4,5;7\n5;6;0,125\n",
    "exponents": CLEAN.replace("1200.25", "+1.20025D+03").replace("0.125", ".125E0"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "titles": "Survey, spring 2020\nsep=,\n\nDepth,3,4\n" + CLEAN,
    "comments": "# x, y and zinc\n" + CLEAN.replace("\n3", "\n# moved, twice\n3") + "# end\n",
    "commented header": "# " + CLEAN.replace(",", " "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n").replace("z,", "z"),
    "capitals and units": CLEAN.replace("x,y", "Easting (m),NORTHING (m)"),
    "write.csv": '"","x","y","z"\n"1",1.5,2,1200.25\n"2",3,-4.5,7\n"3",5,6,0.125\n',
    "write.table": '"x" "y" "z"\n"1" 1.5 2 1200.25\n"2" 3 -4.5 7\n"3" 5 6 0.125\n',
    "units row": CLEAN.replace("z\n", "z\nm,m,ppm\n"),
    "no header": CLEAN[6:],
    "a year as heading": CLEAN.replace("z", "2020"),
    "dates beside": "day\tx\ty\tz\n31 Jan 2024\t1.5\t2\t1200.25\n1 Feb 2024\t3\t-4.5\t7\n2 Feb 2024\t5\t6\t0.125\n",
    "dotted dates": "x,y,z,day\n1.5,2,1200.25,31.01.2024\0\n3,-4.5,7,01.02.2024\n5,6,0.125,02.02.2024\n",
    "well-known text": "WKT,z\nPOINT (1.5 2),1200.25\nPOINT (3 -4.5),7\nPOINT Z (5 6 1),0.125\n",
    "text beside": 'x,y,z,note\n1.5,2,1200.25,"a, b;\n""c"""\n3,-4.5,7\n5,6,0.125,5" tall\n',
}


def write(tmp_path, content, encoding="utf-8"):
    path = tmp_path / "a.csv"
    path.write_bytes(content.encode(encoding))
    return path


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("block", [7, 2**22])
def test_every_spelling_reads_alike_wherever_a_block_ends(name, block, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", block)
    data = sn.open(write(tmp_path, SPELLINGS[name]))
    assert_reads(data, ROWS)
    assert data.crs is None
    assert len(data.warnings) == (name in ("units row", "no header"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(encoding, tmp_path):
    assert_reads(sn.open(write(tmp_path, CLEAN.replace("z", "Höhe €"), encoding), value="Höhe €"), ROWS)


@pytest.mark.parametrize(
    "header", ["lon,lat", "Longitude,Latitude", "LONG,LAT", "decimalLongitude,decimalLatitude"]
)
def test_longitude_and_latitude_are_known_by_name(header, tmp_path):
    assert sn.open(write(tmp_path, CLEAN.replace("x,y", header))).crs == "EPSG:4326"


def test_missing_values_are_dropped_and_repeats_merged_with_counts(tmp_path):
    gaps = "".join(
        f"9,{y},{word}\n" for y, word in enumerate(["NA", "", "n/a", "NaN", "#N/A", "null", "-99"])
    )
    data = sn.open(write(tmp_path, CLEAN + gaps + "3,-4.5,9\n,1,2\n"), nodata=-99)
    assert_reads(data, [ROWS[0], [3, -4.5, 8], ROWS[2]])
    assert [warning.split(" w")[0] for warning in data.warnings[:2]] == ["7 rows", "1 row"]
    assert data.warnings[2].startswith("1 observation repeats")


@pytest.mark.parametrize(("x", "z", "reading"), [("1,5", 1022, "thousands"), ("1", 1.022, "decimals")])
def test_a_mark_that_could_be_read_either_way_is_warned_about(x, z, reading, tmp_path):
    data = sn.open(write(tmp_path, f"x;y;z\n{x};2;1.022\n"))
    assert data.summary.mean[0] == z
    assert f"1.022 was taken to part {reading}" in data.warnings[0]


def test_one_place_on_the_sphere_is_one_observation():
    data = sn.from_arrays([[180, 0], [-180, 0], [10, 90], [50, 90], [350, 1], [-10, 1]], range(6), crs=4326)
    assert_reads(data, [[-180, 0, 0.5], [0, 90, 2.5], [-10, 1, 4.5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + CLEAN + "\n7,8,~0.5\n", r"'~0\.5' in row 8 "),
        (CLEAN + "7,inf,1\n", "row 5 .* not finite"),
        (CLEAN + "nan,1,1\n", "row 5 .* not finite"),
        ("lon,lat,z\n45,10,1\n40,-120,2\n", "row 3 .* swapped"),
        (CLEAN + "7,8", "truncated"),
        (CLEAN + "7,8,9,5\n", "Row 5 .* 4 cells"),
        ('x,y,z,note\n1,2,3,"open\n4,5,6,b\n7,8,9,c\n', "never closed"),
        ('x,y,z\n1,2,"1,234"\n3,4,5\n', "decimals or thousands"),
        ("x,y,zinc,lead\n1,2,3,4\n", "`value`: zinc, lead"),
        ("x,y,z,z\n1,2,3,4\n", "several columns"),
        ("a,b,c\n1,2,3\n", "`x` and `y`, from: a, b, c"),
        ("x,y,lon,lat,z\n1,2,3,4,5\n", "more than one pair"),
        ("x,y\n1,2\n", "no column of values"),
        ("x,y,z\n", "no rows of data"),
        ("\n \n", "empty"),
        ("Dear reader,\nno numbers here.\n", "no rows of numbers"),
        ("x,y,z\n1,2," + "9" * 2**21, "line longer than the limit"),
        ("x,y" + ",c" * 30_000 + "\n", "columns, above the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_named(content, message, tmp_path):
    with pytest.raises(sn.InputError, match=message):
        sn.open(write(tmp_path, content))


def test_rows_are_counted_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 500)
    body = "".join(f"{row},1,2\n" + "\n" * (row % 100 == 0) for row in range(2000))
    with pytest.raises(sn.InputError, match="'é' in row 2,022 "):
        sn.open(write(tmp_path, f"x,y,z\n{body}1,1,é\n", "cp1252"))


@pytest.mark.parametrize("name", ["a.csv.gz", "a.parquet", "a.xlsx", "a.gpkg", "a.shp"])
def test_a_truncated_table_is_refused(name, tmp_path):
    frame, path = (
        pd.DataFrame(np.random.default_rng(0).random((500, 3)), columns=list("xyz")),
        tmp_path / name,
    )
    points = gpd.GeoDataFrame(frame.z, geometry=gpd.points_from_xy(frame.x, frame.y), crs=4326)
    writers = {
        ".parquet": frame.to_parquet,
        ".xlsx": frame.to_excel,
        ".gpkg": points.to_file,
        ".shp": points.to_file,
    }
    writers.get(path.suffix, lambda path: path.write_bytes(gzip.compress(frame.to_csv().encode())))(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(sn.InputError, match="truncated or damaged"):
        sn.open(path)


def test_layers_and_sheets_are_chosen_by_variable(tmp_path):
    frame = pd.DataFrame(ROWS, columns=list("xyz"))
    points = gpd.GeoDataFrame(frame.z, geometry=gpd.points_from_xy(frame.x, frame.y), crs=28992)
    points.to_file(tmp_path / "a.gpkg", layer="wells")
    points.set_geometry(points.buffer(1)).to_file(tmp_path / "a.gpkg", layer="fields")
    assert_reads(sn.open(tmp_path / "a.gpkg", variable="wells"), ROWS)
    for options, message in (({}, "wells, fields"), ({"variable": "fields"}, "is a Polygon")):
        with pytest.raises(sn.InputError, match=message):
            sn.open(tmp_path / "a.gpkg", **options)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Soil samples"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="2020")
        (frame + 1).to_excel(book, sheet_name="2021")
    assert "'2020' was read" in sn.open(tmp_path / "a.xlsx").warnings[0]
    assert_reads(sn.open(tmp_path / "a.xlsx", variable="2021"), np.add(ROWS, 1))


def test_errors_dates_and_truth_values_of_an_old_workbook_are_not_numbers():
    """Below the three rows, z is #N/A and #DIV/0!. Beside it are a date and a truth value."""
    data = sn.open(OLD_WORKBOOK)
    assert_reads(data, ROWS)
    assert "2 rows with a missing value were dropped." in data.warnings
    with pytest.raises(sn.InputError, match="the text '2020-05-03' in row 4"):
        sn.open(OLD_WORKBOOK, value="sampled")


@pytest.mark.parametrize("size", [8, 100, 600, 1500, 5000])
def test_a_truncated_old_workbook_is_refused(size, tmp_path):
    (tmp_path / "a.xls").write_bytes(OLD_WORKBOOK.read_bytes()[:size])
    with pytest.raises(sn.InputError, match="damaged"):
        sn.open(tmp_path / "a.xls")


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    pd.DataFrame(ROWS).to_excel(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(sn.InputError, match=r"pip install 'snnpl-dask\[excel\]'"):
        sn.open(tmp_path / "a.xlsx")


def test_frames_of_objects_and_nullable_types():
    frame = pd.DataFrame(
        {"x": ["1.5", 3, 5.0, 1], "y": [2, -4.5, 6, 1], "z": pd.array([1200.25, 7, 0.125, None])}
    )
    assert_reads(sn.open(frame), ROWS)
