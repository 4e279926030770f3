import numpy as np
import pytest

import snnpl_dask as sn
from tests.support.dense import matern_field
from tests.support.layouts import grid_data
from tests.support.reference import field, table


def fit(coords, values, **options):
    return sn.fit(sn.from_arrays(coords, values), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nugget": True},
        {"evaluation": "pairs"},
        {"marginal": "tukey-h"},
        {"trend": "spline", "trend_size": 20},
    ],
)
@pytest.mark.parametrize(("shift", "gain", "stretch"), [(1e6, 1, 1), (0, 1e6, 1e-6), (0, 1e-6, 1e6)])
def test_units_change_the_estimates_only_as_the_algebra_says(shift, gain, stretch, options):
    coords, values = field("heavy" if "marginal" in options else "noisy")
    plain, changed = fit(coords, values, **options), fit(coords * stretch, values * gain + shift, **options)
    back = {"scale": stretch, "sill": gain**2, "nugget": gain**2, "mean": gain}
    found = changed.params | {"mean": changed.params["mean"] - shift * ("trend" not in options)}
    assert {name: value / back.get(name, 1) for name, value in found.items()} == pytest.approx(
        plain.params, rel=1e-5, abs=1e-7
    )
    assert changed.loglik + 2 * changed.pairs * np.log(gain) == pytest.approx(plain.loglik, rel=1e-8)
    assert changed.converged


@pytest.mark.parametrize(
    "start", [{"scale": 0.3}, {"scale": 1e4, "smoothness": 3}, {"sill": 1e5, "mean": -40}]
)
def test_a_poor_start_reaches_the_same_estimate(start):
    assert fit(*field("rough"), start=start).params == pytest.approx(fit(*field("rough")).params, rel=1e-5)


@pytest.mark.parametrize("name", ["mean", "scale", "sill", "smoothness", "nugget"])
def test_fixing_a_parameter_at_its_estimate_leaves_the_others(name):
    free = fit(*field("noisy"), nugget=True, neighbors=30)
    held = fit(*field("noisy"), nugget=name != "nugget", neighbors=30, fix={name: free.params[name]})
    assert held.params == pytest.approx(free.params, rel=1e-5)
    assert held.params[name] == free.params[name]


def test_a_linear_trend_equals_the_coordinates_as_covariates():
    coords, values = field("rough")
    coords, values = coords + np.array([5e5, 4e6]), values + coords @ [0.3, -0.1]
    trended = fit(coords, values, trend="linear")
    named = sn.fit(sn.from_arrays(coords, values, covariates={"a": coords[:, 0], "scale": coords[:, 1]}))
    assert list(trended.coefficients.values()) == pytest.approx([0.3, -0.1], abs=0.02)
    assert list(named.coefficients) == ["a", "scale_covariate"]
    assert list(named.coefficients.values()) == pytest.approx(list(trended.coefficients.values()))


def test_the_default_budget_and_neighbours():
    assert (fit(*field("rough")).pairs, fit(*field("rough"), fraction=0.5).pairs) == (4000, 10_000)
    assert fit(*field("noisy"), nugget=True, thinning="none").pairs == 100_000


def grid_field():
    cells = np.indices((40, 40)).reshape(2, -1).T
    return grid_data(matern_field(cells, 2, 0.8).reshape(40, 40))


@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({}, False),
        ({"nugget": True, "neighbors": 10}, True),
        ({"nugget": True}, False),
        ({"neighbors": 2}, True),
    ],
)
def test_too_few_distinct_lags_are_warned_about(options, warns):
    assert (
        any("too few distinct lags" in warning for warning in sn.fit(grid_field(), **options).warnings)
        == warns
    )


def test_a_trend_left_in_is_warned_about():
    coords, values = field("rough")
    result = fit(coords, values + 3 * coords[:, 0])
    assert result.converged
    assert 'trend="linear"' in result.warnings[0]


def test_a_surface_with_no_roughness_ends_on_a_bound():
    coords, _ = field("rough")
    result = fit(coords, np.sin(coords[:, 0] / 5) * np.cos(coords[:, 1] / 7))
    assert any("smoothness ended on a bound" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_white_noise_is_warned_about(seed):
    result = fit(field("rough")[0], np.random.default_rng(seed).normal(size=2000))
    assert result.params["sill"] == pytest.approx(1, abs=0.1)
    assert result.converged
    assert any("no spatial correlation" in warning for warning in result.warnings)


@pytest.mark.parametrize("trend", ["none", "spline"])
@pytest.mark.parametrize(
    ("other", "message"),
    [(lambda h: 0 * h + 3, "'b' is constant"), (lambda h: 2 * h - 1, "'b' is collinear with 'a'")],
)
def test_a_useless_covariate_is_named(other, message, trend):
    height = table("fields.csv")["height"]
    data = sn.from_arrays(*field("sloped"), covariates={"a": height, "b": other(height)})
    if trend == "spline":
        with pytest.raises(sn.InputError, match=message):
            sn.fit(data, trend=trend, trend_size=20)
        return
    both, one = sn.fit(data), sn.fit(sn.from_arrays(*field("sloped"), covariates={"a": height}))
    assert any(message in warning for warning in both.warnings)
    assert both.coefficients == pytest.approx(one.coefficients | {"b": 0}, rel=1e-5)


def test_an_unknown_keyword_suggests_the_nearest():
    with pytest.raises(sn.InputError, match="Did you mean 'neighbors'"):
        fit(*field("rough"), neighbours=5)
