"""`--auto` finds structure that is there, and leaves alone what the user gave."""

import json

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from tests.support.fields import raster, stations

COORDS, VALUES = stations(300, smoothness=0.5)


def chosen(fit):
    return {name: fit.settings[name] for name in ("marginal", "anisotropic", "trend", "local")}


def test_a_plain_field_gets_the_plain_model():
    fit = sn.fit(sn.from_arrays(COORDS, VALUES), auto=True)
    low, high = fit.intervals.get("smoothness", (0.5, 0.5))
    assert low <= 0.5 <= high
    assert chosen(fit) == {
        "marginal": "gaussian",
        "anisotropic": False,
        "trend": "none",
        "local": None,
    }
    assert len(fit.candidates) > 3 and [each["kept"] for each in fit.candidates].count(True) <= 2
    assert all(each["score"] > 0 and "covariance" in each["options"] for each in fit.candidates)
    assert "no clear gain" in repr(fit)


@pytest.mark.parametrize(
    ("values", "marginal"), [(np.exp(1.2 * VALUES), "log"), (np.maximum(VALUES, 0) ** 2, "censored")]
)
def test_the_marginal_follows_the_values(values, marginal):
    assert sn.fit(sn.from_arrays(COORDS, values), auto=True, local="none").settings["marginal"] == marginal


def test_smoothness_and_direction_are_found():
    fit = sn.fit(raster((30, 30), smoothness=1.5, azimuth=40, ratio=0.4), auto=True, local="none")
    assert (fit.params["smoothness"], fit.params["azimuth"]) == pytest.approx((1.5, 40), rel=0.2)


def test_given_options_stay():
    options = {
        "covariance": "spherical",
        "marginal": "gaussian",
        "nugget": False,
        "kriging": "simple",
        "local": "none",
    }
    fit = sn.fit(sn.from_arrays(COORDS, np.exp(VALUES)), auto=True, **options)
    assert all(each["options"] | options == each["options"] for each in fit.candidates)


def test_the_file_records_the_choice(tmp_path):
    data = sn.from_arrays(COORDS, VALUES)
    fit = sn.fit(data, auto=True, local="none")
    fit.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 4
    again = sn.predict(tmp_path / "model.json", data, at=[[500, 500]])
    assert again.equals(fit.predict(at=[[500, 500]], kriging="ordinary"))
    assert again.variance > fit.predict(at=[[500, 500]], kriging="simple").variance


def test_validation_chooses_without_the_held_out_values(tmp_path):
    options = {"holdout": 0.3, "auto": True, "local": "none"}
    first = sn.validate(sn.from_arrays(COORDS, VALUES), output=tmp_path / "held.parquet", **options)
    spoilt = np.where(np.isin(VALUES, pd.read_parquet(tmp_path / "held.parquet").observed), 1e3, VALUES)
    assert (
        sn.validate(sn.from_arrays(COORDS, spoilt), **options)["fit"]["candidates"]
        == first["fit"]["candidates"]
    )
