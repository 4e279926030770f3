import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial import cKDTree

import snnpl_dask as sn
from tests.support.dense import matern
from tests.support.layouts import everything
from tests.support.reference import CASES, FIELDS

NOT_OPTIONS = ("estimates", "loglik", "source")


@pytest.mark.parametrize("evaluation", [None, "pairs"])
@pytest.mark.parametrize("name", CASES)
def test_estimates_match_the_reference(name, evaluation):
    case = CASES[name]
    options = {key: value for key, value in case.items() if key not in NOT_OPTIONS}
    free_nugget = "nugget" in case["estimates"]
    fit = sn.fit(FIELDS, thinning="none", nugget=free_nugget, evaluation=evaluation, tile_size=700, **options)
    found = fit.params | fit.coefficients
    assert {key: found[key] for key in case["estimates"]} == pytest.approx(case["estimates"], rel=1e-4)
    assert fit.loglik == pytest.approx(case["loglik"], rel=1e-9)
    assert (fit.converged, fit.pairs, fit.warnings) == (True, 2000 * case["neighbors"], [])


def test_nclimgrid_matches_a_direct_implementation(real_data):
    fit = sn.fit(real_data("nclimgrid-tavg-189501.tif"), thinning="none")
    assert fit.converged
    assert fit.params["scale"] == pytest.approx(1180, rel=0.05)
    expected = {"mean": -3.4907, "sill": 67.695, "smoothness": 0.636}
    assert {name: fit.params[name] for name in expected} == pytest.approx(expected, rel=0.01)
    assert "beyond the data" in fit.warnings[0]


def direct_estimate(coords, values, variance):
    """Scale and smoothness from SciPy's kd-tree, on a sample of the targets."""
    targets = np.random.default_rng(0).integers(len(values), size=150_000)
    lags, others = (part[:, 1:] for part in cKDTree(coords, balanced_tree=False).query(coords[targets], 11))
    groups, where = np.unique(lags.round(3), return_inverse=True)
    counts = np.bincount(where.ravel())
    squares = np.bincount(where.ravel(), ((values[targets, None] - values[others]) ** 2).ravel())

    def deviance(logs):
        rho = matern(groups, *np.exp(logs))
        sums = 4 * variance * counts - squares
        return np.sum(counts * np.log(1 - rho**2) + (sums / (1 + rho) + squares / (1 - rho)) / (2 * variance))

    return np.exp(minimize(deviance, np.log([3000, 0.9]), method="Nelder-Mead").x)


def test_srtm_matches_a_direct_implementation_whose_ties_are_not_biased_by_rounding(real_data):
    """Neighbours 9 and 10 are two of four equal cells, and this terrain is rougher east to west.

    Rounding in the UTM coordinates makes a plain kd-tree take the east or west cell 81% of the time, which
    gives the published scale 3088 and smoothness 0.973. Jitter of a micrometre makes that half, like ours.
    """
    data = sn.open(real_data("N00E010-utm.tif"))
    fit = sn.fit(data, thinning="none")
    assert (fit.params["mean"], fit.params["sill"]) == pytest.approx((376.05, 48124), rel=0.01)
    coords, values = everything(data)
    scale, smoothness = direct_estimate(coords, values, values.var())
    assert (scale, smoothness) == (pytest.approx(3088, rel=0.05), pytest.approx(0.973, rel=0.01))
    jittered = coords + np.random.default_rng(1).normal(0, 1e-6, coords.shape)
    scale, smoothness = direct_estimate(jittered, values, values.var())
    assert fit.params["scale"] == pytest.approx(scale, rel=0.05)
    assert fit.params["smoothness"] == pytest.approx(smoothness, rel=0.01)
