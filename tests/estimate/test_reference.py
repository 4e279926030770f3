import pytest

import snnpl_dask as sn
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


@pytest.mark.parametrize(
    ("file", "scale", "others"),
    [
        ("nclimgrid-tavg-189501.tif", 1180, {"mean": -3.4907, "sill": 67.695, "smoothness": 0.636}),
        ("N00E010-utm.tif", 3088, {"mean": 376.05, "sill": 48124, "smoothness": 0.973}),
    ],
)
def test_real_data_matches_a_direct_implementation(real_data, file, scale, others):
    fit = sn.fit(real_data(file), thinning="none")
    assert fit.converged
    assert fit.params["scale"] == pytest.approx(scale, rel=0.05)
    assert {name: fit.params[name] for name in others} == pytest.approx(others, rel=0.01)
