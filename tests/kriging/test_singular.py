"""Systems that are close to singular."""

from decimal import Decimal, getcontext

import numpy as np
import pytest

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.predictor import Predictor
from tests.support import reference
from tests.support.dense import matern
from tests.support.kriging import dense_kriging, model_of
from tests.support.layouts import point_data

TARGETS = np.random.default_rng(0).uniform(5, 95, (150, 2))


def waves(coords):
    return np.sin(coords[:, 0] / 15) + np.cos(coords[:, 1] / 20)


def forecast(params, coords, values, targets=TARGETS, k=150):
    return Predictor.of(model_of({"sill": 1} | params), point_data(coords, values), k)(Points.of(targets))


def exponential_kriging_in_decimals(coords, values, target, scale):
    """Gaussian elimination with 60 digits."""
    getcontext().prec = 60
    places = [[Decimal(part) for part in place] for place in (*coords, target)]
    rows = [
        [(-(((a - c) ** 2 + (b - d) ** 2).sqrt()) / Decimal(scale)).exp() for c, d in places]
        for a, b in places
    ]
    rows.append([*map(Decimal, values), Decimal(0)])
    for j in range(len(coords)):
        for i in range(j + 1, len(rows)):
            rows[i] = [
                own - rows[i][j] / rows[j][j] * other for own, other in zip(rows[i], rows[j], strict=True)
            ]
    return float(-rows[-1][-1]), float(rows[-2][-1])


def test_a_scale_far_beyond_the_data_loses_no_digits():
    coords, values = (part[:20] for part in reference.field("rough"))
    result = forecast({"scale": 1e15, "smoothness": 0.5}, coords, values, TARGETS[:3])
    expected = [exponential_kriging_in_decimals(coords, values, target, 1e15) for target in TARGETS[:3]]
    np.testing.assert_allclose(np.transpose(result.moments()), expected, rtol=1e-10)
    assert not result.regularised


@pytest.mark.parametrize(("scale", "smoothness"), [(30, 5), (20, 10), (5, 50), (3000, 2.5)])
def test_a_very_smooth_field_is_still_interpolated(scale, smoothness):
    coords = reference.field("rough")[0]
    result = forecast(
        {"scale": scale, "smoothness": smoothness, "sill": 1 + scale**2 / 100}, coords, waves(coords)
    )
    mean, variance = result.moments()
    assert result.regularised and (variance >= 0).all()
    assert np.abs(mean - waves(TARGETS)).max() < 1e-3


def test_noise_under_a_very_smooth_model_is_not_magnified():
    coords = reference.field("rough")[0]
    values = waves(coords) + np.random.default_rng(1).normal(0, 0.01, len(coords))
    mean, _ = forecast({"scale": 20, "smoothness": 6}, coords, values).moments()
    assert np.abs(mean - waves(TARGETS)).max() < 0.03


@pytest.mark.parametrize("gap", [1e-13, 1e-9, 1e-6, 1e-4])
def test_near_twins_that_disagree_count_as_their_mean(gap):
    coords = reference.field("rough")[0]
    both = np.vstack([coords, coords[:200] + gap])
    values = waves(both) + np.r_[np.full(200, 0.05), np.zeros(1800), np.full(200, -0.05)]
    result = forecast({"scale": 10, "smoothness": 1.5}, both, values, coords[:200] + 0.3)
    assert result.regularised == 200
    assert np.abs(result.moments()[0] - waves(coords[:200] + 0.3)).max() < 0.02


def test_a_smooth_system_that_can_be_solved_is_left_alone():
    coords = reference.field("rough")[0]
    result = forecast({"scale": 8, "smoothness": 2.5}, coords, waves(coords), TARGETS[:20])
    expected = dense_kriging(coords, waves(coords), TARGETS[:20], lambda lags: matern(lags, 8, 2.5), 150)
    np.testing.assert_allclose(result.moments(), expected, atol=1e-8)
    assert not result.regularised


def test_regularising_is_reported_and_does_not_depend_on_the_tiles(caplog):
    coords = reference.field("rough")[0]
    data = sn.from_arrays(coords, waves(coords))
    fit = sn.fit(data, fix={"mean": 0, "scale": 12, "sill": 1, "smoothness": 4})
    whole, tiled = (sn.predict(fit, data, at=TARGETS, tile_size=size) for size in (None, 20))
    assert "nearly singular at" in whole.attrs["warnings"] and whole.attrs["warnings"] in caplog.text
    assert "150 of 150" not in whole.attrs["warnings"] and whole.attrs == tiled.attrs
    np.testing.assert_allclose(tiled["prediction"], whole["prediction"], atol=1e-9)
