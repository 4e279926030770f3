"""The condensed evaluation against brute force, the general one and dense algebra."""

from dataclasses import replace
from functools import lru_cache

import dask
import numpy as np
import pytest
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import Grid, GridLayout
from snnpl_dask.data.layout import Source
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.vecchia import conditionals
from snnpl_dask.estimate.vecchia.condensed import find, images, patterns
from snnpl_dask.estimate.vecchia.condensed.kernels import LOOSE
from snnpl_dask.estimate.vecchia.likelihood import Progress, VecchiaLikelihood
from snnpl_dask.io.storage import journal
from snnpl_dask.runtime.run import one_blas_thread
from snnpl_dask.settings.plan import facts_of
from tests.support.dense import matern
from tests.support.estimators import by_vecchia, planned
from tests.support.layouts import grid_data
from tests.support.simulation import blank_grid
from tests.vecchia.test_likelihood import MATERN, MODELS

TRUTH = {"mean": 5.0, "scale": 4.0, "sill": 2.0, "smoothness": 1.2}
NORTH_UP = (1, 0, 0, 0, -1, 0)


def simulated(rows, columns, seed=0, **params):
    return sn.simulate(like=blank_grid(rows, columns), fix=TRUTH | params, seed=seed)["value"].values.copy()


@pytest.fixture(scope="module")
def coast():
    """A lake, a ragged shore, a few single holes, and an island too far out to have predecessors near it."""
    values, (rows, columns) = simulated(90, 130), np.mgrid[:90, :130]
    values[np.hypot(rows - 30, columns - 35) < 9] = np.nan
    values[(columns > 85 + 6 * np.sin(rows / 5)) & (np.hypot(rows - 70, columns - 127) > 2.5)] = np.nan
    values[np.random.default_rng(0).random(values.shape) < 0.003] = np.nan
    return values


def setting(data, **options):
    problem, estimator = planned(data, likelihood="vecchia", **options)
    return problem, estimator.design


def fit(data, condensed=True, **options):
    return by_vecchia(data, evaluation="condensed" if condensed else None, **options)


def assert_same(found, other):
    assert (found.pairs, found.details["condensed"]) == (other.pairs, other.details["condensed"])
    assert found.loglik == pytest.approx(other.loglik, rel=1e-10)
    assert found.params == pytest.approx(other.params, rel=1e-6)


@pytest.fixture
def short_lines(monkeypatch):
    """So that the edges of these small grids have tables too."""
    monkeypatch.setattr(patterns, "SHORTEST_LINE", 5)


def without_tables(monkeypatch):
    marked = images.Image.marked

    def all_loose(image, patterns):
        for each in marked(image, patterns):
            yield replace(
                each, marks=np.minimum(each.marks, LOOSE), loose=each.loose + each.complete, complete=0
            )

    monkeypatch.setattr(images.Image, "marked", all_loose)


def coarse_to_fine(i, j):
    step = np.gcd(np.gcd(i, j), 256)
    return np.lexsort([j, i, (i // step + j // step) % 2, -step])


def log_density(points, at, neighbors):
    """Of one point given the nearest of those before it, under MATERN with a smoothness of 1.5."""
    coords, residuals = points.coords, points.values - MATERN["mean"]
    east, north = (coords[:at] - coords[at]).T
    near = np.lexsort([north + 0.381966 * east, np.hypot(east, north).round(9)])[:neighbors]
    lags = cdist(*[coords[[*near, at]]] * 2)
    matrix = 0.7 * (1 + lags / 4) * np.exp(-lags / 4) + 0.05 * np.eye(len(lags))
    weights = np.linalg.solve(matrix[:-1, :-1], matrix[:-1, -1])
    variance = matrix[-1, -1] - weights @ matrix[:-1, -1]
    return -(np.log(2 * np.pi * variance) + (residuals[at] - weights @ residuals[near]) ** 2 / variance) / 2


@pytest.mark.parametrize(
    ("transform", "neighbors"),
    [(NORTH_UP, 30), ((1, 0, 0, 0, -1.1, 0), 9), ((0.8, 0.6, 3, 0.6, -0.8, 7), 12)],
)
def test_it_is_the_product_of_conditional_densities_from_coarse_to_fine(transform, neighbors, short_lines):
    values = simulated(43, 50)
    values[12:19, 20:26] = values[30, 7] = np.nan
    data = grid_data(values, transform, tile_size=400)
    points = grid_data(values, transform).read(0)
    points = points.take(coarse_to_fine(*np.divmod(points.ids, 50)))
    total = sum(log_density(points, at, neighbors) for at in range(len(points)))
    found = fit(data, neighbors=neighbors, fix=MATERN | {"smoothness": 1.5})
    assert found.details["condensed"] > data.n / 2 and found.details["conditionals"] == data.n
    assert found.loglik == pytest.approx(total, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "transform", "tolerance"),
    [
        *((name, NORTH_UP, 1e-9) for name in ("matern", "nested", "wendland", "stretched")),
        ("stretched", (0.01, 0, 170, 0, 0.01, 50), 1e-9),
        ("matern", (0.01, 0, 179.5, 0, -0.01, 50), 1e-9),
        ("matern", (0.4, 0, 0, 0, 0.4, 30), 1e-5),
        ("nested", (360 / 130, 0, -180, 0, -2, 90), 1e-5),
    ],
)
def test_tables_give_what_their_cells_give_one_by_one(
    coast, name, transform, tolerance, monkeypatch, short_lines
):
    options, params = MODELS[name]
    data, step = grid_data(coast, transform, 3000, transform != NORTH_UP), 111 * transform[0]
    if transform != NORTH_UP:
        params = {key: value * step if "scale" in key else value for key, value in params.items()}
    problem, design = setting(data, neighbors=16, nugget=True, trend="linear", **options)
    params = problem.fixed | params | {"trend_x": 0.0, "trend_y": 0.0}
    tabled = find.condense(problem, design)
    without_tables(monkeypatch)
    loose = find.condense(problem, design)
    assert tabled.separate < data.n / 2 and loose.separate == tabled.count == data.n
    found, expected = (VecchiaLikelihood(problem, each, Progress(1e-6))(params) for each in (tabled, loose))
    unit = np.sqrt(np.diag(expected.information))
    assert found.loglik == pytest.approx(expected.loglik, abs=tolerance * data.n)
    assert found.params == pytest.approx(expected.params, rel=100 * tolerance)
    np.testing.assert_allclose(found.score / unit, expected.score / unit, atol=100 * tolerance)
    np.testing.assert_allclose(
        (found.information - expected.information) / unit / unit[:, None], 0, atol=tolerance
    )


def test_a_smooth_field_far_from_zero_keeps_its_digits(monkeypatch):
    data = grid_data(simulated(60, 60, mean=1e6, scale=10, smoothness=2.5))
    tabled = fit(data, fix={"smoothness": 2.5})
    without_tables(monkeypatch)
    assert tabled.converged and tabled.loglik == pytest.approx(fit(data, fix=tabled.params).loglik, abs=2e-3)


@one_blas_thread()
def test_the_estimate_is_within_a_fifth_of_the_exact_maximum():
    values = simulated(36, 36, scale=3.0)
    values[8:15, 10:22] = values[25:28, 25:30] = np.nan
    data = grid_data(values)
    points, found = data.read(0), fit(data)
    lags, inverse = np.unique(cdist(points.coords, points.coords), return_inverse=True)

    def loglik(scale, smoothness):
        """With the mean and the sill at their best."""
        factor = np.linalg.cholesky(matern(lags, scale, smoothness)[inverse])
        z, ones = linalg.solve_triangular(
            factor, np.column_stack([points.values, np.ones(data.n)]), lower=True
        ).T
        z = z - ones * (z @ ones) / (ones @ ones)
        return stats.norm.logpdf(z, 0, np.sqrt(np.mean(z**2))).sum() - np.log(np.diag(factor)).sum()

    start = np.log([found.params["scale"], found.params["smoothness"]])
    best = optimize.minimize(
        lambda point: -loglik(*np.exp(point)),
        start,
        method="Nelder-Mead",
        options={"initial_simplex": start + 0.05 * np.eye(3, 2), "xatol": 0.003, "fatol": 0.001},
    )
    p = found.params
    exact = stats.multivariate_normal.logpdf(
        points.values - p["mean"],
        cov=stats.Covariance.from_cholesky(
            np.linalg.cholesky(p["sill"] * matern(lags, p["scale"], p["smoothness"])[inverse])
        ),
    )
    assert found.converged and -1e-3 < -best.fun - exact < 0.2


@pytest.mark.parametrize("options", [{}, {"nugget": True, "trend": "linear"}])
def test_it_agrees_with_the_general_fit(coast, options):
    data = grid_data(coast)
    found, general = fit(data, **options), fit(data, False, **options)
    assert found.converged and found.details["evaluation"] == "condensed"
    for name, error in general.uncertainty.stderr.items():
        assert found.params[name] == pytest.approx(general.params[name], abs=error / 2)
        assert found.uncertainty.stderr[name] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("fraction", [None, 0.05])
def test_tiles_direction_margins_and_memory_change_nothing(coast, fraction, monkeypatch, short_lines):
    expected = fit(grid_data(coast), fraction=fraction)
    assert_same(fit(grid_data(coast, tile_size=700), fraction=fraction), expected)
    turned = np.pad(coast[::-1, ::-1], ((3, 2), (5, 0)), constant_values=np.nan)
    assert_same(fit(grid_data(turned, (-1, 0, 135, 0, 1, -93), 3000), fraction=fraction), expected)
    monkeypatch.setattr(conditionals, "MOST_HELD_BYTES", 0)
    monkeypatch.setattr(conditionals, "MOST_GATHERED", 0)
    monkeypatch.setattr(find, "MOST_GATHERED_CELLS", 200)
    monkeypatch.setattr(find, "LEVELS_A_READ", 1)
    assert_same(fit(grid_data(coast, tile_size=2000), fraction=fraction), expected)


def test_tiles_that_are_known_to_be_full_give_what_one_tile_gives(monkeypatch):
    values, fullness, filled = simulated(130, 170), [], images.Reader._filled
    values[100, 20] = np.nan
    expected = fit(grid_data(values), neighbors=9, fix=TRUTH)

    def watched(*arguments):
        found = filled(*arguments)
        fullness.extend(image.full for image in found)
        return found

    monkeypatch.setattr(images.Reader, "_filled", watched)
    assert_same(fit(grid_data(values, tile_size=900), neighbors=9, fix=TRUTH), expected)
    assert any(fullness) and not all(fullness)


def test_a_wide_file_in_strips_is_decoded_only_a_few_times():
    values, decoded = np.random.default_rng(0).normal(size=(320, 640)), []

    @lru_cache(maxsize=4)
    def strip(number):
        decoded.append(number)
        return values[16 * number : 16 * number + 16]

    class Strips:
        def read(self, rows, columns):
            return strip(rows.start // 16)[rows.start % 16 :][: rows.stop - rows.start, columns]

    with dask.config.set(num_workers=1):
        data = Data.scan(Source(GridLayout(Grid(values.shape, NORTH_UP), Strips(), (16, 64))))
        find.condense(*setting(data))
    assert len(decoded) < 10 * 20


def test_a_cluster_gives_the_same(coast, request):
    expected = fit(grid_data(coast))
    request.getfixturevalue("cluster")
    assert_same(fit(grid_data(coast, tile_size=3000)), expected)


def test_held_out_cells_are_holes_and_a_fraction_bounds_the_loose_ones(coast):
    data = grid_data(coast)
    training = data.then(draw_share(data.frame, 0.9, 0, "holdout"))
    points, holed = training.read(0), np.full(coast.shape, np.nan)
    holed.flat[points.ids] = points.values
    found = fit(training, fraction=0.2)
    assert_same(found, fit(grid_data(holed), fraction=0.2))
    loose = found.details["conditionals"] - found.details["condensed"]
    assert found.details["condensed"] > 0 and loose == pytest.approx(0.2 * training.n, rel=0.1)
    assert abs(found.params["smoothness"] - 1.2) < 3 * found.uncertainty.stderr["smoothness"]
    assert fit(data, fraction=0.5).details["conditionals"] == data.n


def test_it_resumes_from_finished_tiles(coast, tmp_path, monkeypatch):
    data = grid_data(coast, tile_size=1500)
    expected, survey, done = fit(data), find.survey, []

    def counted(limit, reader, part):
        if len(done) >= limit:
            raise ConnectionError
        done.extend([part.number] if not reader.gathered else [])
        return survey(reader, part)

    with journal.keeping(tmp_path / "model.json"):
        monkeypatch.setattr(find, "survey", lambda *arguments: counted(5, *arguments))
        with pytest.raises(ConnectionError):
            fit(data, journal=journal.Journal.about("a fit"))
        done.clear()
        monkeypatch.setattr(find, "survey", lambda *arguments: counted(99, *arguments))
        resumed = fit(data, journal=journal.Journal.about("a fit"))
    assert len(done) <= len(data.tiles) - 3
    assert (resumed.params, resumed.loglik) == (expected.params, expected.loglik)


@pytest.mark.parametrize("shape", [(3, 3), (1, 900), (700, 2), (12, 13), (25, 25)])
def test_small_and_thin_grids(shape):
    data = grid_data(simulated(*shape))
    found, general = (fit(data, each, fix={"smoothness": 1.2}) for each in (True, False))
    assert found.details["conditionals"] == data.n and found.loglik == pytest.approx(
        general.loglik, abs=0.003 * data.n
    )


def test_cells_that_miss_the_coarse_lattices_take_the_general_path():
    values = simulated(50, 50)
    values[np.indices(values.shape).sum(axis=0) % 2 == 0] = np.nan
    found = fit(grid_data(values))
    assert found.params == fit(grid_data(values), False).params and "not condensed" in found.warnings[0]


def test_what_cannot_be_condensed_is_refused_with_the_reason(coast):
    data, points = grid_data(coast), grid_data(coast).read(0)
    measured = data.then(
        lambda each: replace(each, attributes={"error": 0 * each.values}), attribute_names=("error",)
    )
    assert planned(data, likelihood="vecchia", evaluation="condensed", anisotropic=True, trend="linear")
    for given, options, reason in [
        (sn.from_arrays(points.coords, points.values), {}, "regular grid"),
        (grid_data(coast, (0.08, 0.06, 3, 0.06, -0.08, 7), geographic=True), {}, "rotated"),
        (data, {"marginal": "tukey-h"}, "tukey-h"),
        (measured, {}, "--error"),
        (data, {"neighbors": 600}, "so many neighbours"),
    ]:
        with pytest.raises(InputError, match=reason):
            fit(given, **options)


def test_a_sparse_grid_is_not_worth_condensing():
    values = np.random.default_rng(0).normal(size=(300, 300))
    assert facts_of(grid_data(values)).dense
    assert not facts_of(grid_data(np.where(values > 1.7, values, np.nan))).dense


def test_a_collinear_covariate_gets_no_slope(coast):
    twice = grid_data(coast).then(
        lambda points: replace(points, covariates=points.coords[:, :1] * [1, 2]), covariate_names=("a", "b")
    )
    found = fit(twice)
    assert found.params["b"] == 0 != found.params["a"]
