"""A map's reader sees the warnings that bear on the map. The others stay with the fit and its estimates."""

import json
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.results.fitted_model import map_warnings_of
from tests.support.inputs import as_labelled, rough_field

SETTLED = "--covariance exponential --marginal gaussian --trend none --local none"


@pytest.fixture
def slope(tmp_path, monkeypatch):
    """A slope has a range beyond the data, and this one has a fill value too."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 60))
    values = -9999 + 1000 * (x + y - min(x + y)) + rng.random(60)
    values[np.argmin(values)] = -9999
    pd.DataFrame({"x": x, "y": y, "v": values}).to_csv("slope.csv", index=False)
    return "slope.csv"


def test_a_map_shows_a_warning_about_the_estimates_only_beside_them(slope, capsys):
    assert main(f"map {slope} {SETTLED} --resolution 0.1 --holdout 0.3 -o m.csv --json".split()) == 0
    printed = capsys.readouterr()
    facts = json.loads(printed.out)
    (fill,) = facts["warnings"]
    (beyond,) = (each for each in facts["fit"]["warnings"] if "beyond the data" in each)
    assert "-9999" in fill and printed.err.count("warning:") == 1
    with open("m.report.html", encoding="utf-8") as file:
        head, estimates = unescape(re.sub("</?span.*?>", "", file.read())).split("<h2>Estimates</h2>")
    assert [(part.count(fill), part.count(beyond)) for part in (head, estimates)] == [(1, 0), (0, 1)]
    assert "practical range" not in head


def test_the_distinction_survives_rewording_and_a_model_file(slope):
    fit = sn.fit(slope, covariance="exponential", likelihood="vecchia")
    assert 'trend="linear"' in " ".join(fit.warnings)
    fit.save("model.json")
    again = sn.load("model.json")
    assert again.warnings == fit.warnings
    assert map_warnings_of(again) == map_warnings_of(fit) == sn.open(slope).warnings
    assert {type(each) for each in again.to_dict()["warnings"]} == {str}


def test_a_spline_carried_too_far_is_warned_of_once_and_its_remedy_works(slope):
    options = {"trend": "spline", "covariance": "exponential", "marginal": "gaussian", "local": "none"}
    table = pd.read_csv(slope).eval("v = sin(6 * x) * cos(5 * y)")
    table.to_csv("waves.csv", index=False)
    table.assign(x=table.x + 3).head(5).to_csv("far.csv", index=False)
    options |= {"at": "far.csv", "test": "far.csv", "output": "m.csv"}
    (warning,) = (w for w in sn.map("waves.csv", kriging="simple", **options)["warnings"] if "spline" in w)
    assert 'kriging="universal"' in warning
    assert "spline" not in " ".join(sn.map("waves.csv", kriging="universal", **options)["warnings"])


def test_a_raster_whose_gaps_all_reach_the_edge_is_told_how_to_fill_them():
    field = rough_field()
    field[np.isnan(field)] = 20
    field[:3] = np.nan
    fit = sn.fit(as_labelled(field))
    warning = fit.predict(fill=True, holes_only=True).attrs["warnings"]
    assert "96 empty cells" in warning and "fill=True" in warning
    assert fit.predict(fill=True).prediction.notnull().all()


def test_a_cube_that_is_read_as_one_layer_is_told_of_time():
    cube = as_labelled(rough_field()).expand_dims(day=pd.date_range("2020-01-01", periods=3))
    with pytest.raises(sn.InputError, match='time="day"'):
        sn.open(cube)
    assert sn.open(cube, time="day").n == 3 * sn.open(cube[0]).n
