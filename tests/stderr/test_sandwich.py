"""The sandwich of a likelihood whose curvature is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from snnpl_dask.estimate.pairwise.fit import PairwiseEstimate

from snnpl_dask.data.metric import Metric
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.space import Units
from snnpl_dask.estimate.stderr.sandwich import NoStandardErrors, Sandwich
from snnpl_dask.model.family import Family
from tests.support.layouts import grid_data

PARAMS = {"mean": 1.0, "scale": 3.0, "sill": 2.0, "smoothness": 0.8, "nugget": 0.0}
PROBLEM = Problem(grid_data(np.eye(3)), Metric("planar", "unit"), Family.named())
ROOT = np.random.default_rng(0).standard_normal((8, 5))


def quadratic(root):
    def evaluate(params, names):
        return 0.0, root.T @ root @ [PARAMS[name] - params[name] for name in names]

    likelihood = SimpleNamespace(evaluate=evaluate)
    return PairwiseEstimate(PARAMS, 0.0, 10, True, [], {}, likelihood, Units(1.0, 1.0, 0.1))


def test_it_is_the_inverse_around_the_variability_even_on_a_bound():
    estimate, deviations = quadratic(ROOT), 3 * np.random.default_rng(1).standard_normal((30, 5))
    result = Sandwich.of(PROBLEM, estimate).around(deviations, "blocks", estimate, [])
    inverse = np.linalg.inv(ROOT.T @ ROOT)
    np.testing.assert_allclose(
        result.uncertainty.matrix, inverse @ deviations.T @ deviations @ inverse, rtol=1e-4
    )
    assert not result.warnings


def test_a_parameter_on_a_bound_is_held_if_it_makes_the_matrix_singular():
    sandwich = Sandwich.of(PROBLEM, quadratic(ROOT[:, [0, 1, 2, 3, 3]]))
    assert sandwich.names == ("mean", "scale", "sill", "smoothness")
    assert "nugget is on a bound" in sandwich.warnings[0]
    np.testing.assert_allclose(
        np.matmul(*sandwich.inverse), np.linalg.inv(ROOT[:, :4].T @ ROOT[:, :4]), rtol=1e-4
    )


def test_a_singular_matrix_names_the_parameters_that_trade_off():
    with pytest.raises(NoStandardErrors, match=r"do not identify scale, smoothness\."):
        Sandwich.of(PROBLEM, quadratic(ROOT[:, [0, 1, 2, 1, 4]]))


def test_errors_far_below_those_of_independent_pairs_are_doubted():
    estimate = quadratic(ROOT)
    result = Sandwich.of(PROBLEM, estimate).around(ROOT / 10, "blocks", estimate, [])
    assert "too small to be believed" in result.warnings[0]
