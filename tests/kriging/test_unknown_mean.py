"""Ordinary and universal kriging, measurement errors, and the spline's own error."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.points import concatenate
from tests.conftest import DEFAULT_DATA
from tests.support.dense import matern, matern_field
from tests.support.fields import raster, stations

PARAMS = {"mean": 1, "scale": 8, "sill": 2, "smoothness": 0.8, "nugget": 0.1}


def lagrange(coords, values, drift, noise, target, own, k):
    near = np.argsort(cdist([target], coords)[0])[:k]
    across = np.append(2 * matern(cdist([target], coords[near])[0], 8, 0.8), own)
    matrix = 2 * matern(cdist(coords[near], coords[near]), 8, 0.8) + np.diag(0.1 + noise[near] ** 2)
    weights = np.linalg.solve(
        np.block([[matrix, drift[near]], [drift[near].T, np.zeros((len(own),) * 2)]]), across
    )
    return 1 + weights[:k] @ (values[near] - 1), 2.1 - weights @ across


@pytest.mark.parametrize("kriging", ["simple", "ordinary", "universal"])
@pytest.mark.parametrize("error", [0, 0.7])
def test_each_kind_equals_dense_algebra(kriging, error):
    (coords, values), rng = stations(90), np.random.default_rng(1)
    frame = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": values, "e": error * rng.random(90)})
    frame["h"], targets = (
        rng.normal(size=90),
        pd.DataFrame(rng.uniform(-20, 120, (8, 3)) / [1, 1, 50], columns=[*"xyh"]),
    )
    fix = PARAMS | dict.fromkeys(["h", "trend_x", "trend_y"], 0)
    fit = sn.fit(frame, value="value", covariate="h", trend="linear", fix=fix, error="e" if error else None)
    k = 90 if kriging == "universal" else 25  # with fewer, the other observations restrain the slope of h
    found = fit.predict(at=targets, kriging=kriging, krige_neighbors=k)
    width = {"simple": 0, "ordinary": 1, "universal": 4}[kriging]
    drift, own = (
        each.assign(one=1)[["one", "h", "x", "y"]].to_numpy()[:, :width] for each in (frame, targets)
    )
    wanted = [
        lagrange(coords, values, drift, frame.e.to_numpy(), *each, k)
        for each in zip(targets[["x", "y"]].to_numpy(), own, strict=True)
    ]
    np.testing.assert_allclose(np.column_stack([found.prediction, found.variance]), wanted, atol=1e-7)


def test_meuse_matches_gstat(real_data):
    meuse = pd.read_csv(real_data("meuse.csv")).assign(value=lambda frame: np.log(frame.zinc))
    answers = (
        Path(os.environ.get("SNNPL_TEST_DATA", DEFAULT_DATA)).with_name("reference") / "meuse-kriging.csv"
    )
    if not answers.exists():
        pytest.skip("meuse-kriging.csv is not beside SNNPL_TEST_DATA")
    gstat, options = (
        pd.read_csv(answers),
        {"value": "value", "fix": {"scale": 300, "sill": 0.5, "smoothness": 0.8, "nugget": 0.05}},
    )
    for name, k, covariate in [
        ("ordinary155", 155, None),
        ("ordinary30", 30, None),
        ("universal", 155, "dist"),
    ]:
        fit = sn.fit(meuse, covariate=covariate, **options)
        found = fit.predict(at=gstat[["x", "y", "dist"]], kriging=name.rstrip("0135"), krige_neighbors=k)
        for column in ("prediction", "variance"):
            np.testing.assert_allclose(found[column], gstat[f"{name}_{column}"], atol=1e-6)
    scores = sn.validate(meuse, leave_one_out=True, kriging="ordinary", krige_neighbors=155, **options)[
        "scores"
    ]
    assert (scores["rmse"], scores["mae"]) == pytest.approx((0.3917801219, 0.2914934937), abs=1e-6)


def test_a_class_that_no_neighbour_has_keeps_its_global_effect():
    coords, values = stations(200)
    east = 1.0 * (coords[:, 0] > 80)
    fit = sn.fit(sn.from_arrays(coords, values + 5 * east, covariates={"east": east}), fix=PARAMS)
    found = fit.predict(
        at=pd.DataFrame({"x": 5.0, "y": 50.0, "east": [0, 1]}), kriging="universal", krige_neighbors=15
    )
    assert np.diff(found.prediction).item() == pytest.approx(5, rel=0.3)
    assert found.variance.max() < 5


def scores_with(covariates, slopes, kinds=("ordinary", "universal")):
    """At 200 of 600 stations, whose values are a field plus the covariates times their slopes."""
    coords, values = stations(600)
    columns = covariates(coords, np.random.default_rng(5))
    frame = pd.DataFrame(columns).add_prefix("c").assign(x=coords[:, 0], y=coords[:, 1])
    frame["value"] = values + (columns * slopes(coords)).sum(axis=1)
    names = list(frame.columns[:-3])
    fit = sn.fit(frame[:400], value="value", covariate=names, nugget=True, likelihood="vecchia")
    for kind in kinds:
        found = fit.predict(at=frame[400:], kriging=kind, krige_neighbors=20)
        errors = found.prediction.to_numpy() - frame.value[400:].to_numpy()
        yield np.sqrt(np.mean(errors**2)), np.mean(errors**2 < 1.96**2 * found.variance.to_numpy())


def test_many_covariates_that_hardly_vary_among_the_neighbours_get_no_wild_slopes():
    def smooth(coords, rng):
        return np.sin(coords @ rng.normal(0, 0.04, (2, 14)) + rng.random(14)) + rng.laplace(
            0, 0.01, (600, 14)
        )

    (ordinary, _), (universal, coverage) = scores_with(smooth, lambda _: 0.5)
    assert universal < 1.03 * ordinary and 0.9 < coverage < 0.99


def test_a_slope_that_changes_from_place_to_place_is_still_followed():
    (ordinary, _), (universal, _) = scores_with(
        lambda _, rng: rng.normal(size=(600, 1)), lambda coords: (coords[:, :1] - 50) / 10
    )
    assert universal < 0.6 * ordinary


def test_beyond_the_data_a_spline_warns_and_universal_kriging_covers():
    scores = []
    for seed in range(0, 16, 2):  # one field has hardly more than one error beyond its edge
        field = raster((60, 150), seed, crs=32633, scale=60, smoothness=1, sill=400)
        field = field + raster((60, 150), seed + 1, scale=1.5)
        options = {"test": field[::4, 90::4], "trend": "spline", "trend_size": 60, "krige_neighbors": 20}
        both = [sn.validate(field[:, :90], kriging=kind, **options) for kind in ("simple", "universal")]
        assert ['kriging="universal"' in " ".join(each["warnings"]) for each in both] == [True, False]
        scores.append([[each["scores"][name] for each in both] for name in ("coverage", "crps")])
    coverage, crps = np.mean(scores, axis=0)
    assert coverage[0] < 0.6 and coverage[1] > 0.9 and crps[1] < crps[0]


def test_universal_kriging_covers_the_west_of_nclimgrid_from_the_rest(real_data):
    path = real_data("nclimgrid-tavg-189501.tif")
    west, south, east, north = sn.info(path)["bounds"]
    edge = west + 200 / 24
    test = sn.open(path, bbox=(west, south, edge, north), sample=2000)
    fit = sn.fit(path, bbox=(edge, south, east, north), trend="spline", no_check=True)
    points = concatenate(list(map(test.read, test.tiles)))
    found = fit.predict(at=points.coords, kriging="universal", krige_neighbors=30)
    assert np.mean(np.abs(found.prediction - points.values) < 1.96 * found.variance**0.5) >= 0.9


def test_a_covariate_beside_a_spline_gets_its_true_standard_error():
    coords, height = stations(300, scale=2, seed=99)
    fits = [
        sn.fit(
            sn.from_arrays(
                coords,
                2 * height + coords[:, 0] / 10 + matern_field(coords, 2, 0.5, seed),
                covariates={"height": height},
            ),
            trend="spline",
            trend_size=12,
            covariance="exponential",
            likelihood="vecchia" if seed < 2 else None,
            no_check=True,
        )
        for seed in range(40)
    ]
    spread = np.std([fit.coefficients["height"] for fit in fits], ddof=1)
    assert np.mean([fit.stderr["height"] for fit in fits[:2]]) == pytest.approx(spread, rel=0.3)
