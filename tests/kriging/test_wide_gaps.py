"""The model for wide gaps: how it is fitted and chosen, its intervals, and which gaps a map fills."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.report import page
from snnpl_dask.targets.clouds import looks_cloudy
from tests.support.fields import raster
from tests.support.inputs import as_labelled
from tests.support.layouts import grid_data

SETTLED = {"marginal": "gaussian", "trend": "none", "anisotropic": False, "nugget": False}
SETTLED |= {"distance": "planar", "kriging": "simple", "no_check": True}


def blobs(shape, widths, share, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    surface = sum(width * gaussian_filter(noise, width) for width in widths)
    return surface > np.quantile(surface, 1 - share)


def clouds(shape, share):
    return blobs(shape, (0.7, 2, 6), share)


def test_the_long_scale_is_held_beyond_the_data_unless_it_is_given():
    field, how = raster((21, 29), scale=3), {"covariance": "two-matern", "no_check": True}
    fit = sn.fit(field, **how)
    assert (
        fit.params["long_scale"] == pytest.approx(2 * np.hypot(20, 28)) and "long_scale" not in fit.estimated
    )
    assert "long_scale" in sn.fit(field, start={"long_scale": 5}, **how).estimated
    assert sn.fit(field, fix={"long_scale": 5}, **how).params["long_scale"] == 5


def test_a_map_fills_the_clouds_at_the_edge_with_the_model_for_gaps(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_page", lambda contents: "")
    truth, hidden = (
        raster((50, 60), scale=12, smoothness=0.8).values,
        blobs((50, 60), (0.8,), 0.1) | blobs((50, 60), (5,), 0.2, 1),
    )
    cloudy = as_labelled(np.where(hidden, np.nan, truth))
    made = sn.map(cloudy, output=tmp_path / "map.nc", krige_neighbors=20, **SETTLED)
    result = xr.load_dataset(tmp_path / "map.nc")
    assert made["predicted"] == hidden.sum() and "look like clouds" in made["warnings"][-1]
    assert "two-matern" in [each["options"]["covariance"] for each in made["fit"]["candidates"]]
    scores = (result["prediction"].values - truth)[hidden] ** 2 / result["variance"].values[hidden]
    assert 0.9 < np.mean(scores < 1.96**2) < 0.99


SHAPE = (150, 700)
SEA = blobs(SHAPE, (3, 30, 60), 0.4)
DISCS = (np.hypot(*(np.indices(SHAPE) % 25 - 12)) < 5) | SEA


@pytest.mark.parametrize(
    ("gaps", "cloudy"),
    [
        (clouds(SHAPE, 0.15), True),
        (clouds(SHAPE, 0.9), True),
        (clouds(SHAPE, 0.4) | SEA, True),
        (SEA, False),
        (DISCS, False),
        (SEA | (np.random.default_rng(0).random(SHAPE) < 0.1), False),
    ],
)
def test_clouds_are_told_from_a_coast_with_holes_or_dropouts(gaps, cloudy):
    cells = np.where(gaps, np.nan, np.random.default_rng(0).random(SHAPE))
    assert looks_cloudy(grid_data(cells, tile_size=20_000).source.layout) == cloudy


def test_intervals_grow_far_outside_the_data_and_not_in_a_gap_among_them():
    field = raster((50, 50), scale=1.5).values
    field[12:38, 12:38] = np.nan
    data, fix = grid_data(field), {"scale": 1.5, "sill": 1, "smoothness": 0.5, "long_sill": 1e-6}
    model = sn.fit(data, covariance="two-matern", fix=fix, local="variance", no_check=True).model
    predictor, targets = (
        Predictor.of(model, data, 20),
        Points.of(np.array([[25.0, -25], [57, -25], [63, -25], [1e6, 0]])),
    )
    variances, level = (each(targets).moments()[1] for each in (predictor, replace(predictor, beyond=None)))
    inside, near, far, farthest = variances / level
    assert inside == 1 and 2 < near < far < farthest == pytest.approx(20)


def test_errors_between_adjacent_cells_do_not_narrow_the_intervals_inside_a_gap():
    """The model's nugget is far too large, so those errors look tiny, while its longer lags are right."""
    truth, hidden = (
        raster((90, 90), scale=3, smoothness=2.5).values,
        (np.indices((90, 90)) % 18 < 8).all(axis=0),
    )
    fix = {
        "scale": 3,
        "sill": 1,
        "smoothness": 2.5,
        "nugget": 0.02,
        "long_sill": 1e-6,
        "long_smoothness": 0.5,
    }
    cloudy = grid_data(np.where(hidden, np.nan, truth))
    fit = sn.fit(cloudy, covariance="two-matern", fix=fix, local="variance", no_check=True)
    result = sn.predict(fit, cloudy, fill=True, krige_neighbors=20)
    scores = (result["prediction"].values - truth)[hidden] ** 2 / result["variance"].values[hidden]
    assert np.mean(scores < 1.96**2) > 0.88


def test_a_logarithm_does_not_blow_up_over_the_land(real_data):
    days = xr.load_dataset(real_data("alboranSST_small.nc"))
    cloudy = np.exp(1.5 * (days["SST"][0] - 18)).where(days["SST"][2].notnull() & (days["mask"] == 1))
    how = {"likelihood": "vecchia", "neighbors": 15, "nugget": True, "no_check": True}
    fit = sn.fit(cloudy, covariance="two-matern", marginal="log", **how)
    found = sn.predict(fit, cloudy, like=cloudy[::6, ::6])["prediction"]
    assert found.max() < 3 * cloudy.max()
