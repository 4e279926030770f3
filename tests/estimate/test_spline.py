import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import snnpl_dask as sn
from snnpl_dask.data.metric import choose_metric
from snnpl_dask.estimate.spline import fit_spline

RNG = np.random.default_rng(0)
COORDS = RNG.uniform(0, 100, (3000, 2))
HEIGHT = RNG.normal(500, 100, 3000)
SURFACE = np.sin(COORDS[:, 0] / 15) * np.cos(COORDS[:, 1] / 20) + COORDS[:, 0] / 30
VALUES = SURFACE - 0.0065 * HEIGHT + RNG.normal(0, 0.5, 3000)


def fitted(coords, values, size=80, **options):
    data = sn.from_arrays(coords, values, **options)
    return fit_spline(data, choose_metric(data.source, data.frame), size, 0, data.source.covariate_names)


def dense_fit(knots):
    """Penalised thin-plate regression with exact radial functions, and GCV by brute force."""
    orthogonal = null_space(np.column_stack([np.ones(len(knots)), knots]).T)
    radial, energy = (xlogy(cdist(at, knots) ** 2, cdist(at, knots)) @ orthogonal for at in (COORDS, knots))
    design = np.column_stack([np.ones(3000), COORDS, HEIGHT, radial])
    penalty = np.zeros((design.shape[1],) * 2)
    penalty[4:, 4:] = orthogonal.T @ energy
    gram, fits = design.T @ design, []
    for weight in np.logspace(-1, 5, 120):
        solution = np.linalg.solve(gram + weight * penalty, design.T @ VALUES)
        freedom = np.trace(np.linalg.solve(gram + weight * penalty, gram))
        fits.append(
            (np.sum((VALUES - design @ solution) ** 2) / (3000 - freedom) ** 2, freedom, design @ solution)
        )
    return min(fits, key=lambda each: each[0])[1:]


def test_the_spline_agrees_with_a_dense_thin_plate_regression():
    ours = fitted(COORDS, VALUES, covariates={"height": HEIGHT})
    freedom, expected = dense_fit(ours.spline.basis.knots)
    found = ours.spline(COORDS) + ours.coefficients[0] * HEIGHT
    assert np.abs(found - expected).max() < 0.02
    assert ours.degrees_of_freedom == pytest.approx(freedom, rel=0.08)
    assert ours.r_squared == pytest.approx(1 - np.var(VALUES - found) / np.var(VALUES), abs=1e-9)
    assert ours.coefficients[0] == pytest.approx(-0.0065, abs=3e-4)


def test_the_spline_does_not_depend_on_tiles_or_row_order():
    whole, tiled = fitted(COORDS, VALUES), fitted(COORDS[::-1], VALUES[::-1], tile_size=200)
    np.testing.assert_allclose(tiled.spline(COORDS), whole.spline(COORDS), atol=1e-8)


def test_the_spline_has_no_seam_on_the_sphere():
    lonlat = np.column_stack([COORDS[:, 0] * 3.6 - 180, np.degrees(np.arcsin(COORDS[:, 1] / 50 - 1))])
    lon, lat = np.radians(lonlat).T
    truth = np.sin(2 * lon) * np.cos(lat) ** 2 + np.cos(2 * lat)
    spline = fitted(lonlat, truth + RNG.normal(0, 0.05, 3000), crs="EPSG:4326").spline
    assert np.abs(spline(lonlat) - truth).max() < 0.06
    west, east = spline(np.array([[-179.9999, 20], [179.9999, 20]]))
    assert west == pytest.approx(east, abs=1e-3)


def test_the_spline_follows_a_transect():
    along = COORDS[:, 0]
    spline = fitted(np.column_stack([along, 2 * along]), np.sin(along / 8) + RNG.normal(0, 0.1, 3000)).spline
    assert np.abs(spline(np.column_stack([along, 2 * along])) - np.sin(along / 8)).max() < 0.06
