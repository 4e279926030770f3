"""A fit checks itself, is mended if it fails, and gives true advice."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.validation import check
from tests.support.dense import matern
from tests.support.fields import CASES, raster, stations
from tests.support.kriging import dense_kriging


def on_case(name, **options):
    return sn.validate(CASES / f"{name}-train.csv", test=CASES / f"{name}-test.csv", **options)


def test_the_check_equals_dense_leave_one_out():
    coords, values = stations(120)
    fit = sn.fit(sn.from_arrays(coords, values), fix={"mean": 0, "scale": 8, "sill": 1, "smoothness": 0.8})
    rest = [np.arange(120) != at for at in range(120)]
    means, variances = np.hstack(
        [dense_kriging(coords[r], values[r], coords[~r], lambda h: matern(h, 8, 0.8), 30) for r in rest]
    )
    lags = cdist(coords, coords) + np.diag(np.full(120, np.inf))
    weights = (lags <= np.sort(lags)[:, 11:12]) / lags**2
    assert fit.check["n"] == 120 and fit.check["passed"]
    assert fit.check["rmse"] == pytest.approx(np.sqrt(np.mean((values - means) ** 2)))
    assert fit.check["idw_rmse"] == pytest.approx(
        np.sqrt(np.mean((values - weights @ values / weights.sum(1)) ** 2))
    )
    assert fit.check["coverage"] == np.mean(np.abs(values - means) < 1.96 * np.sqrt(variances))
    assert "Check on 120 left-out values passed" in repr(fit)


@pytest.mark.parametrize(
    ("name", "options", "kriging"), [("noisy", {"nugget": True}, 4.59), ("close-pair", {}, 4.50)]
)
def test_a_failed_fit_of_a_table_is_mended(name, options, kriging):
    result = on_case(name, **options)
    assert result["scores"]["rmse"] < 1.1 * kriging and result["fit"]["check"]["passed"]
    assert "failed its check" in result["fit"]["notes"][0]
    assert on_case(name, no_check=True, **options)["scores"]["rmse"] > 2 * kriging
    assert on_case(name, auto=True, **options)["scores"]["rmse"] < 1.05 * kriging


def test_a_failed_fit_of_a_smooth_raster_is_mended():
    assert sn.validate(CASES / "smooth.tif", holdout=0.1, krige_neighbors=30)["scores"]["coverage"] >= 0.9


def test_a_chosen_estimator_is_kept_and_its_remedy_helps():
    kept = on_case("close-pair", thinning="fixed")
    assert kept["fit"]["params"] == on_case("close-pair", no_check=True)["fit"]["params"]
    assert 'likelihood="vecchia" with nugget=True' in kept["warnings"][-1]
    followed = on_case("close-pair", likelihood="vecchia", nugget=True)
    assert followed["scores"]["rmse"] < 0.5 * kept["scores"]["rmse"] and not followed["warnings"]


def test_a_given_option_is_never_suggested():
    assert "nugget" not in on_case("noisy", nugget=True, pairs_per_obs=2)["warnings"][-1]
    coords, values = stations(400, scale=200)
    sloping = sn.from_arrays(coords, values + (coords[:, 0] / 20) ** 3)
    advice = {
        trend: " ".join(sn.fit(sloping, trend=trend, likelihood="vecchia").warnings)
        for trend in ("none", "linear")
    }
    assert 'trend="linear"' in advice["none"] and 'trend="linear"' not in advice["linear"]
    reach = {trend: sn.fit(sloping, trend=trend, likelihood="vecchia") for trend in ("linear", "spline")}
    assert reach["spline"].practical_range < reach["linear"].practical_range / 2
    assert "trend=" not in " ".join(reach["spline"].warnings)


def test_a_sound_fit_is_the_papers_estimator_with_no_warning():
    for seed in range(4):
        field = raster((50, 60), seed, crs=32633)
        fit = sn.fit(field)
        assert (fit.params, fit.warnings, fit.check["passed"]) == (
            sn.fit(field, no_check=True).params,
            [],
            True,
        )
    assert sn.fit(field, no_check=True).check is None


def test_patches_of_a_large_input_do_not_depend_on_the_tiles(monkeypatch):
    monkeypatch.setattr(check, "_WHOLE", 0)
    field = raster((90, 90))
    field[:40, :50] = np.nan
    first, second = (sn.fit(field, tile_size=size).check for size in (900, None))
    assert 300 < first["n"] == second["n"] and first["rmse"] == pytest.approx(second["rmse"])


def test_harmless_bounds_and_meuse_draw_no_false_warning(real_data):
    assert (
        sn.fit(
            raster((40, 40), 3, crs=32633), covariance="nested", likelihood="vecchia", fix={"long_scale": 1e4}
        ).warnings
        == []
    )
    for options in ({}, {"nugget": True}, {"nugget": True, "pairs_per_obs": 2}):
        warnings = sn.fit(real_data("meuse.csv"), value="zinc", **options).warnings
        assert not any("almost no spatial" in each or each.startswith("nugget ended") for each in warnings)


@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (0.6, -0.8)])
def test_a_transect_gets_the_slope_along_its_line(direction):
    along = np.arange(80.0)
    frame = pd.DataFrame(np.outer(along, direction) + 7, columns=["x", "y"])
    frame["value"] = 0.5 * along + np.sin(along / 2) + np.random.default_rng(0).normal(0, 0.1, 80)
    slopes = sn.fit(frame, trend="linear").coefficients
    assert np.dot(list(slopes.values()), direction) == pytest.approx(0.5, abs=0.02)
