"""Station data in its usual shapes gives the observations of the plain table."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from tests.support import joint

RANDOM = np.random.default_rng(3)
PLACES = pd.DataFrame(
    {
        "id": np.arange(2001, 2007),
        "name": [f"Upper {letter}" for letter in "ABCDEF"],
        "x": RANDOM.uniform(0, 10, 6).round(2),
        "y": RANDOM.uniform(0, 10, 6).round(2),
        "height": RANDOM.uniform(0, 90, 6).round(1),
    }
)
DATES = pd.date_range("2020-01-28", periods=8)
LONG = PLACES.merge(pd.DataFrame({"date": DATES}), how="cross").drop([0, 17])
LONG = LONG.assign(value=RANDOM.normal(9, 2, len(LONG)).round(2), year=2020)
LONG = LONG.assign(month=LONG.date.dt.month, day=LONG.date.dt.day, doy=LONG.date.dt.day_of_year)
FIXED = {"time_model": "separable", "fix": joint.MODELS["separable"], "no_check": True}
JOINED, YMD = {"stations": "places.csv", "time": "date"}, {"time": "year,month,day"}


def wide(index, columns, heading=str):
    return LONG.pivot(index=index, columns=columns, values="value").rename(columns=heading).reset_index()


SHAPES = {
    "numbered": (LONG[["id", "date", "value"]], JOINED),
    "named": (LONG[["name", "date", "value"]].rename(columns={"name": "site", "value": "rain"}), JOINED),
    "both": (LONG[["id", "name", "date", "value"]], JOINED),
    "padded": (LONG[["date", "value"]].assign(station_no=LONG.id.map("{:06}".format)), JOINED),
    "by station": (wide("date", "id"), JOINED),
    "by station, from R": (wide("date", "id", "X{}".format), JOINED),
    "by station, dates unnamed": (wide("date", "id").rename(columns={"date": ""}), JOINED),
    "numbered, in French": (LONG[["id", "date", "value"]].rename(columns={"id": "poste"}), JOINED),
    "by name": (wide("date", "name"), JOINED),
    "by station and parts": (wide(["year", "month", "day"], "id"), JOINED | YMD),
    "by date": (wide(["x", "y", "height"], "date", "{:%Y-%m-%d}".format), {"time": "date"}),
    "by date, prefixed": (wide(["x", "y"], "date", "rain_{:%Y%m%d}".format), {"time": "date"}),
    "by date, day first": (wide(["x", "y"], "date", "{:%d/%m/%Y}".format), {"time": "date"}),
    "by date, joined": (wide("name", "date", "X{:%Y.%m.%d}".format), JOINED),
    "by day": (wide(["id", "year", "month"], "day"), JOINED | YMD),
    "parts": (LONG[["x", "y", "year", "month", "day", "value"]], YMD),
    "parts, reversed": (
        LONG[["x", "y", "year", "month", "day", "value"]],
        {"time": ["day", "month", "year"]},
    ),
    "day of year": (LONG[["id", "year", "doy", "value"]], JOINED | {"time": "year,doy"}),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PLACES.to_csv("places.csv", index=False)


def saved(frame, name="values.csv", **form):
    writer = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[name.split(".")[1]]
    writer(name, index=False, **form)
    return name


def checksum(input, **options):
    return sn.open(input, **options).summary.checksum


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_observations(shape):
    (frame, options), expected = SHAPES[shape], checksum(LONG, time="date")
    european = saved(frame, "european.csv", sep=";", decimal=",", na_rep="NA")
    Path(european).write_text("Daily rain\n\n" + Path(european).read_text())
    for input in (frame, saved(frame), saved(frame, "values.xlsx"), saved(frame, "values.parquet"), european):
        assert checksum(input, **options) == expected, input
    facts = sn.info("values.csv", **options)
    assert (facts["n"], facts["mean"]) == (len(LONG), pytest.approx(LONG.value.mean()))
    assert facts["table"] and not facts["warnings"]


@pytest.mark.parametrize("shape", ["named", "by station", "by date", "parts", "by day"])
def test_a_model_opens_its_data_again(shape, tmp_path, monkeypatch):
    frame, options = SHAPES[shape]
    at = LONG[["x", "y", "date"]].assign(x=LONG.x + 0.3)
    plain = sn.open(LONG, time="date")
    expected = sn.predict(sn.fit(plain, **FIXED), plain, at=at).prediction
    sn.fit(saved(frame), **options, **FIXED).save("model.json")
    monkeypatch.chdir("..")
    parts = at.drop(columns="date").assign(year=2020, month=LONG.month, day=LONG.day)
    for data, targets in ((None, at), (None, parts), (tmp_path / "values.csv", at), (LONG, at)):
        found = sn.predict(tmp_path / "model.json", data, at=targets).prediction
        np.testing.assert_allclose(found, expected)


def test_a_store_a_map_and_a_pipeline_take_stations():
    frame, options = SHAPES["by station and parts"]
    sn.ingest(saved(frame), "all.zarr", **options)
    assert checksum("all.zarr") == checksum(LONG, time="date")
    flags = "--stations places.csv --time year,month,day --time-model separable --resolution 2"
    assert not main(f"map values.csv {flags} -o map.nc".split())
    assert sn.info("map.nc", variable="prediction", time="date")["time"]["steps"] == 8
    Path("job").mkdir()
    Path("job/p.yaml").write_text(
        "version: 1\ninput: ../values.csv\noutput: out\n"
        "open: {stations: ../places.csv, time: 'year,month,day'}\nfit: {time_model: separable}\n"
    )
    assert not main(["run", "job/p.yaml"])
    assert sn.load("job/out/model.json").n == len(LONG)


def test_a_released_model_with_stations_still_opens():
    saved(SHAPES["by station"][0])
    model = Path(__file__).parents[1] / "fixtures" / "model-v4" / "stations.json"
    at = LONG.assign(x=LONG.x + 0.3)
    expected = sn.fit("values.csv", **JOINED, **FIXED)
    np.testing.assert_allclose(sn.predict(model, at=at).prediction, expected.predict(at=at).prediction)
    expected.save("new.json")
    assert json.loads(Path("new.json").read_text())["format_version"] == 4


def test_the_stations_are_never_overwritten():
    fit = sn.fit(saved(SHAPES["named"][0]), **JOINED, **FIXED)
    with pytest.raises(sn.InputError, match="input"):
        fit.predict(at=LONG, output="places.csv")
    pd.testing.assert_frame_equal(pd.read_csv("places.csv"), PLACES)


def test_the_columns_of_the_stations_serve_as_any_other():
    values = saved(SHAPES["by station"][0])
    assert checksum(values, covariate="height", **JOINED) == checksum(LONG, time="date", covariate="height")
    assert sn.info(values, select={"name": "Upper B"}, **JOINED)["n"] == 8
    assert sn.info(values, stations=PLACES, time="date")["n"] == len(LONG)
    with pd.ExcelWriter("book.xlsx") as book:
        SHAPES["named"][0].to_excel(book, sheet_name="Rain", index=False)
        PLACES.to_excel(book, sheet_name="Sites", index=False)
    assert sn.info("book.xlsx", stations="book.xlsx#Sites", time="date")["n"] == len(LONG)


def test_stations_may_be_a_layer_of_points_and_the_values_timeless():
    geopandas = pytest.importorskip("geopandas")
    shapes = geopandas.points_from_xy(PLACES.x, PLACES.y, crs=32632)
    geopandas.GeoDataFrame(PLACES[["name"]], geometry=shapes).to_file("places.gpkg")
    facts = sn.info(saved(PLACES[["name", "height"]]), stations="places.gpkg")
    assert (facts["crs"], facts["mean"]) == ("EPSG:32632", pytest.approx(PLACES.height.mean()))


def test_identifiers_that_disagree_are_asked_about():
    values = saved(LONG[["id", "date", "value"]].assign(name=LONG.name.values[::-1]))
    with pytest.raises(sn.InputError, match=r"Choose one: .*places.csv#id=id.*places.csv#name=name"):
        sn.info(values, **JOINED)
    for choice in ("places.csv#id", "places.csv#id=id"):
        assert checksum(values, stations=choice, time="date") == checksum(LONG, time="date")


def test_stations_that_are_missing_or_doubled_are_named():
    long, by_station = saved(SHAPES["numbered"][0]), saved(SHAPES["by station"][0], "wide.csv")
    saved(PLACES[1:], "places.csv")
    for values in (long, by_station):
        facts = sn.info(values, **JOINED)
        assert facts["n"] == len(LONG) - 7 and "2001" in facts["warnings"][0]
    saved(pd.concat([PLACES, PLACES[:1].assign(x=4)]), "places.csv")
    with pytest.raises(sn.InputError, match="two places for the station whose 'id' is 2001"):
        sn.info(long, **JOINED)
    saved(PLACES.assign(id=PLACES.id + 50), "places.csv")
    with pytest.raises(sn.InputError, match=r"No 'id' of .* The input has 2001.* stations are 2051"):
        sn.info(long, **JOINED)
    with pytest.raises(sn.InputError, match="neither a column nor the headings"):
        sn.info(by_station, **JOINED)


@pytest.mark.parametrize(
    ("text", "options", "first", "last"),
    [
        (
            "date,time,v\n1,1,2020-01-05,9:30,1\n2,2,2020-01-05,23:00,2",
            "date,time",
            "2020-01-05 09:30:00",
            "2020-01-05 23:00:00",
        ),
        (
            "year,doy,hhmm,v\n1,1,2020,5,15,1\n2,2,2020,366,1430,2",
            "year,doy,hhmm",
            "2020-01-05 00:15:00",
            "2020-12-31 14:30:00",
        ),
        (
            "a,b,c,d,e,v\n1,1,99,Jan,5,0,5,1\n2,2,1,2,3,4,5,2",
            "a,b,c,d,e",
            "1999-01-05 00:05:00",
            "2001-02-03 04:05:00",
        ),
        ("year,Jan,Feb,Annual\n1,1,1990,1,,9\n2,2,1991,3,4,9", "year,month", "1990-01-01", "1991-02-01"),
        ("1990,1991\n1,1,5,6\n2,2,7,8", "year", "1990", "1991"),
    ],
)
def test_dates_in_parts_and_headings(text, options, first, last):
    Path("t.csv").write_text(f"x,y,{text}\n")
    times = sn.info("t.csv", time=options)["time"]
    assert (times["first"], times["last"]) == (first, last)


def test_faults_in_parts_and_wide_tables_are_placed():
    Path("t.csv").write_text("x,y,year,month,day,v\n1,1,2020,2,3,1\n2,2,2020,2,30,2\n")
    with pytest.raises(sn.InputError, match=r"'2020-2-30' as a date.* row 3"):
        sn.info("t.csv", **YMD)
    with pytest.raises(sn.InputError, match="do not make a date"):
        sn.info("t.csv", time="month,day")
    Path("t.csv").write_text("x,y,2020-02-28,2020-02-30,2020-03-01\n1,1,1,2,3\n2,2,3,4,5\n")
    assert "'2020-02-30' is no date" in sn.info("t.csv", time="date")["warnings"][0]
    with pytest.raises(sn.InputError, match="a column for each date"):
        sn.info("t.csv")
    Path("t.csv").write_text("x,y,lo_1990,lo_1991,hi_1990,hi_1991\n1,1,<0.5,2,3,4\n2,2,5,6,oops,8\n")
    with pytest.raises(sn.InputError, match=r"several variables.*lo, hi"):
        sn.info("t.csv", time="year")
    assert sn.open("t.csv", time="year", value="lo").source.detection_limit == 0.5
    with pytest.raises(sn.InputError, match=r"'oops' in row 3"):
        sn.info("t.csv", time="year", value="hi")


def test_serial_dates_are_pointed_out():
    frame = LONG[["x", "y", "value"]].assign(date=43830 + LONG.doy)
    (warning,) = sn.info(saved(frame), time="date")["warnings"]
    assert "43859 would be 2020-01-29" in warning
    assert not sn.info(saved(frame.assign(date=1950 + LONG.doy)), time="date")["warnings"]


def test_repeats_that_differ_in_text_get_a_hint():
    frame = pd.concat([PLACES.assign(pollutant=name) for name in ("NO2", "O3")])
    frame = frame.assign(sample=[f"S{number}" for number in range(12)])
    hint, _ = sn.info(saved(frame), value="height")["warnings"]
    assert "differ in 'pollutant' (NO2, O3)" in hint and "select" in hint
    assert len(sn.info(saved(frame.assign(pollutant="NO2")), value="height")["warnings"]) == 1
