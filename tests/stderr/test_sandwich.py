"""The sandwich of a likelihood whose curvature is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from snnpl_dask.data.metric import Metric
from snnpl_dask.estimate.problem import Problem, Units
from snnpl_dask.estimate.space import SearchSpace
from snnpl_dask.estimate.stderr.sandwich import NoStandardErrors, Sandwich
from snnpl_dask.model.family import Family
from tests.support.layouts import grid_data

PARAMS = {"mean": 1.0, "scale": 3.0, "sill": 2.0, "smoothness": 0.8, "nugget": 0.0}
PROBLEM = Problem(grid_data(np.eye(3)), Metric("planar", "unit"), Family.named())
ROOT = np.random.default_rng(0).standard_normal((8, 5))


def quadratic(root):
    def gradient(params, names):
        return root.T @ root @ [PARAMS[name] - params[name] for name in names]

    spread = np.arange(1.0, 11), np.ones(10)
    likelihood = SimpleNamespace(problem=PROBLEM, gradient=gradient, pairs=10, spread=spread)
    space = SearchSpace(PROBLEM, PROBLEM.free, Units(1.0, 1.0, 0.1), PARAMS)
    return Sandwich.of(likelihood, SimpleNamespace(params=PARAMS), space)


def test_it_is_the_inverse_around_the_variability_even_on_a_bound():
    deviations = 3 * np.random.default_rng(1).standard_normal((30, 5))
    uncertainty, warnings = quadratic(ROOT).around(deviations, "blocks")
    inverse = np.linalg.inv(ROOT.T @ ROOT)
    np.testing.assert_allclose(uncertainty.matrix, inverse @ deviations.T @ deviations @ inverse, rtol=1e-4)
    assert not warnings


def test_a_parameter_on_a_bound_is_held_if_it_makes_the_matrix_singular():
    sandwich = quadratic(ROOT[:, [0, 1, 2, 3, 3]])
    assert sandwich.names == ("mean", "scale", "sill", "smoothness")
    assert "nugget is on a bound" in sandwich.warnings[0]
    np.testing.assert_allclose(
        np.matmul(*sandwich.inverse), np.linalg.inv(ROOT[:, :4].T @ ROOT[:, :4]), rtol=1e-4
    )


def test_a_singular_matrix_names_the_parameters_that_trade_off():
    with pytest.raises(NoStandardErrors, match=r"do not identify scale, smoothness\."):
        quadratic(ROOT[:, [0, 1, 2, 1, 4]])


def test_errors_far_below_those_of_independent_pairs_are_doubted():
    _, warnings = quadratic(ROOT).around(ROOT / 10, "blocks")
    assert "too small to be believed" in warnings[0]
