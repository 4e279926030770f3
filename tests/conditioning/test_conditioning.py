"""Both solvers against dense algebra, with noise on the diagonal and several right-hand sides."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from snnpl_dask.conditioning.batched import Observations, conditionals
from snnpl_dask.conditioning.patterns import Chart, solve_repeats
from snnpl_dask.conditioning.shared import Answers, Systems, workspace
from snnpl_dask.conditioning.targets import solve_rest
from snnpl_dask.estimate.vecchia.kernel import conditional_terms
from snnpl_dask.model.anisotropy import ISOTROPIC
from snnpl_dask.numerics.lookup import LagTable

RNG = np.random.default_rng(3)
TABLE = LagTable.of(lambda lags: -np.expm1(-lags / 4)[None], 1e-9, 1e3)


def flat(coords):
    return np.column_stack([coords, np.zeros(len(coords))])


def correlation(first, second):
    return np.exp(-cdist(first, second) / 4)


def nearest(targets, positions, k):
    return np.argsort(cdist(targets, positions).round(9), axis=1, kind="stable")[:, :k].astype(np.int32)


def assert_dense(systems, answers):
    for target, index in enumerate(systems.neighbours):
        near, columns = systems.positions[index], systems.columns[index]
        matrix = correlation(near, near) + np.diag(systems.noise[index] if len(systems.noise) else 0 * index)
        across = correlation(near, systems.targets[[target]])[:, 0]
        weights = np.linalg.solve(matrix, across)
        np.testing.assert_allclose(answers.means[target], weights @ columns, atol=1e-9)
        assert answers.variances[target] == pytest.approx(1 - weights @ across, abs=1e-10)
        if answers.products.size:
            np.testing.assert_allclose(
                answers.products[target], columns.T @ np.linalg.solve(matrix, columns), atol=1e-8
            )


@pytest.mark.parametrize(("k", "width"), [(1, 1), (7, 3), (30, 11)])
@pytest.mark.parametrize("noisy", [False, True])
def test_targets_that_share_neighbours(k, width, noisy):
    positions, targets = flat(RNG.uniform(0, 20, (200, 2))), flat(RNG.uniform(5, 12, (150, 2)))
    noise = RNG.exponential(0.3, 200 * noisy)
    systems = Systems(
        positions, RNG.normal(size=(200, width)), noise, targets, nearest(targets, positions, k), TABLE
    )
    answers = Answers.empty(systems, products=True)
    assert solve_rest(systems, workspace(systems), answers) == 0
    assert_dense(systems, answers)


def test_targets_that_share_a_pattern():
    positions = flat(np.indices((12, 12)).reshape(2, -1).T)
    targets = flat(np.indices((6, 6)).reshape(2, -1).T + 3.3)
    systems = Systems(
        positions, RNG.normal(size=(144, 3)), np.empty(0), targets, nearest(targets, positions, 9), TABLE
    )
    answers = Answers.empty(systems)
    solve_repeats(systems, Chart(positions, targets, True, 1e-12), workspace(systems), answers)
    assert_dense(systems, answers)


def test_separate_neighbourhoods_with_noise():
    positions, columns, noise = (
        flat(RNG.uniform(0, 20, (60, 2))),
        RNG.normal(size=(60, 3)),
        RNG.exponential(0.3, 60),
    )
    index = np.array([RNG.permutation(60)[:10] for _ in range(7)], np.int32)
    terms = conditional_terms(Observations(positions, columns, noise), index, 0, TABLE, ISOTROPIC, False, 0.0)
    for row, members in enumerate(index):
        factor = np.linalg.cholesky(
            correlation(positions[members], positions[members]) + np.diag(noise[members])
        )
        np.testing.assert_allclose(terms[0, :, row], 1 / np.diag(factor), rtol=1e-10)
        np.testing.assert_allclose(
            terms[2:5, :, row].T, np.linalg.solve(factor, columns[members]), atol=1e-10
        )


def test_weights_where_some_parents_are_absent():
    positions = flat(RNG.uniform(0, 20, (9, 2)))
    parents = np.array([[j if j < i else -1 for j in range(8)] for i in range(9)], np.int32)
    weights, deviations = conditionals(positions, parents, TABLE)
    root = np.linalg.solve(np.eye(9) - np.pad(weights, [(0, 0), (0, 1)]), np.diag(deviations))
    np.testing.assert_allclose(root @ root.T, correlation(positions, positions), atol=1e-9)
