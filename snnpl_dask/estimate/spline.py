"""Fit the spline trend: penalised least squares from normal equations summed over tiles, smoothed by GCV."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.sampling import RandomSubset, draw_share
from snnpl_dask.estimate.centring import Centring, check_columns
from snnpl_dask.model.spline import Basis, Spline, cubic_weights
from snnpl_dask.model.trend import Trend
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.runtime import run

_CANDIDATES_PER_KNOT = 20
_NODES_PER_GAP = 3  # lattice steps between neighbouring knots


@dataclass(frozen=True, eq=False)
class SplineFit:
    spline: Spline
    coefficients: list[float]  # of the covariates, which are not penalised
    r_squared: float
    degrees_of_freedom: float
    penalty: float
    influences: list[Trend]  # by covariate: what its coefficient gains from a unit of the value at any point


def fit_spline(data: Data, metric: Metric, size: int, seed: int, covariates: tuple[str, ...]) -> SplineFit:
    """Fit the spline: minimise Σ residual² + λ · bending energy, with the λ that minimises n · RSS / (n - edf)²."""
    centring = Centring(data.summary.mean, covariates)
    with run.one_blas_thread():
        basis = _choose_basis(data, metric, size, seed)
        transform, flat = _whiten(basis)
        gram = run.map_reduce(
            partial(_normal_equations, data, centring, basis, transform), data.tiles, stage="Trend"
        )
        width = len(covariates) + 2
        _check_covariates(gram[: width + flat, : width + flat], covariates, flat)
        solution, squares, freedom, penalty = _smooth(gram, width + flat, data.n)
        ridge = np.diag(penalty * (np.arange(1, len(gram)) >= width + flat))
        units = np.eye(len(ridge))[:, 1 : width - 1]
        rows = np.asarray(np.linalg.solve(gram[1:, 1:] + ridge, units) if covariates else units, np.float64).T

    def as_trend(solution: Floats, offset: float = 0.0) -> Trend:
        slopes, weights = solution[1 : width - 1], transform @ solution[width - 1 :]
        weights[0] += solution[0] + offset - slopes @ centring.means[1:]
        return Trend(
            covariates, None, Spline(basis, weights), dict(zip(covariates, slopes.tolist(), strict=True))
        )

    trend = as_trend(solution, centring.means[0])
    assert trend.spline is not None
    r_squared = float(1 - squares / gram[0, 0])
    return SplineFit(
        trend.spline,
        list(trend.coefficients.values()),
        r_squared,
        freedom,
        penalty,
        list(map(as_trend, rows)),
    )


def spread_centres(data: Data, metric: Metric, size: int, seed: int) -> tuple[Floats, float]:
    """Locations spread over a hashed sample, each the farthest from those before it; and the last one's distance."""
    subset = draw_share(data.frame, _CANDIDATES_PER_KNOT * size / data.n, seed, "knots")
    coords = np.concatenate(run.map_each(partial(_candidates, data, subset), data.tiles))
    coords = coords[np.argsort(data.frame.sort_keys(coords, seed, "knots"))]
    chosen, gap = _farthest_first(metric.embed(coords), min(size, len(coords)))
    return coords[chosen], gap


def _choose_basis(data: Data, metric: Metric, size: int, seed: int) -> Basis:
    knots, gap = spread_centres(data, metric, size, seed)
    if metric.period:
        knots[:, 0] -= metric.period * np.floor((knots[:, 0] - metric.centre[0]) / metric.period + 0.5)
    lengths = metric.axis_lengths if metric.flat else (metric.km_per_degree, metric.km_per_degree)
    spacing = (gap / _NODES_PER_GAP / lengths[0], gap / _NODES_PER_GAP / lengths[1])
    return Basis(metric, knots, metric.extent(data.frame), spacing)


def _candidates(data: Data, subset: RandomSubset, tile: int) -> Floats:
    return subset(data.read(tile)).coords


@kernel
def _farthest_first(positions: Floats, count: int) -> tuple[Ints, float]:
    chosen, squares, farthest = np.zeros(count, np.int64), np.full(len(positions), np.inf), 0.0
    for k in range(1, count):
        (x, y, z), farthest = positions[chosen[k - 1]], 0.0
        for i in range(len(positions)):
            square = (positions[i, 0] - x) ** 2 + (positions[i, 1] - y) ** 2 + (positions[i, 2] - z) ** 2
            squares[i] = min(squares[i], square)
            if squares[i] > farthest * (1 + 1e-7):  # rounding must not choose between equals
                chosen[k], farthest = i, squares[i]
    return chosen, math.sqrt(farthest)


def _whiten(basis: Basis) -> tuple[Floats, int]:
    """Weights of the columns that are fitted, and how many of those come first and are unpenalised.

    The rest are orthogonal to the linear functions at the knots and have unit bending energy.
    """
    positions, k = basis.positions(basis.knots), len(basis.knots)
    _, sizes, axes = np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)
    axes = axes[sizes > 1e-3 * sizes[0]]  # two on a plane, three on much of a sphere, one on a transect
    flat = len(axes)
    orthogonal = np.linalg.qr(np.column_stack([np.ones(k), positions @ axes.T]), "complete")[0][:, flat + 1 :]
    radial = np.vstack([np.zeros((4, orthogonal.shape[1])), orthogonal])
    energies, shapes = np.linalg.eigh(orthogonal.T @ basis.times(basis.knots, radial))
    bending = energies > 1e-13 * energies.max(initial=0)
    linear = np.zeros((4 + k, flat))
    linear[0], linear[1:4] = -axes @ positions.mean(axis=0), axes.T
    return np.hstack([linear, radial @ (shapes[:, bending] / np.sqrt(energies[bending]))]), flat


def _normal_equations(data: Data, centring: Centring, basis: Basis, transform: Floats, tile: int) -> Floats:
    """The cross-products of (value, 1, covariates, spline columns) over one tile."""
    from scipy.sparse import coo_array

    points = data.read(tile)
    columns, patch = centring.columns(points), basis.patch(points.coords)
    squares, crossed = _lattice_sums(patch.corners, patch.cells, patch.places, columns, len(patch.nodes))
    where = (np.repeat(patch.corners, 16, axis=1).ravel(), np.tile(patch.corners, 16).ravel())
    lattice = coo_array((squares.ravel(), where), shape=(len(patch.nodes),) * 2).tocsr()
    at_nodes = basis.times(patch.nodes, transform)
    mixed = crossed.T @ at_nodes
    return np.block([[columns.T @ columns, mixed], [mixed.T, at_nodes.T @ (lattice @ at_nodes)]])


@kernel
def _lattice_sums(
    corners: Ints, cells: Ints, places: Floats, columns: Floats, nodes: int
) -> tuple[Floats, Floats]:
    """Cross-products of the B-splines with one another, by cell, and with the columns, by node."""
    squares, by_cell = np.zeros((len(corners), 16, 16)), np.zeros((len(corners), columns.shape[1], 16))
    weights = np.empty(16)
    for i in range(len(cells)):
        cell = cells[i]
        for row, down in enumerate(cubic_weights(places[i, 1])):
            for column, across in enumerate(cubic_weights(places[i, 0])):
                weights[4 * row + column] = down * across
        for a in range(16):
            weight = weights[a]
            for b in range(len(weights)):
                squares[cell, a, b] += weight * weights[b]
        for a in range(columns.shape[1]):
            weight = columns[i, a]
            for b in range(len(weights)):
                by_cell[cell, a, b] += weight * weights[b]
    crossed = np.zeros((nodes, columns.shape[1]))
    for cell in range(len(corners)):
        for a in range(columns.shape[1]):
            for b in range(16):
                crossed[corners[cell, b], a] += by_cell[cell, a, b]
    return squares, crossed


def _check_covariates(gram: Floats, covariates: tuple[str, ...], flat: int) -> None:
    order = np.r_[0, 1, len(gram) - flat : len(gram), 2 : len(gram) - flat]
    check_columns(gram[np.ix_(order, order)], ("the coordinates",) * flat + covariates)


def _smooth(gram: Floats, split: int, n: int) -> tuple[Floats, float, float, float]:
    """Coefficients, residual sum of squares, effective degrees of freedom and λ.

    Column 0 is the value, those up to `split` are unpenalised, and the others have a ridge penalty.
    """
    plain, rest = np.arange(1, split), np.r_[0, split : len(gram)]
    unit = 1 / np.sqrt(np.diag(gram)[plain])[:, None]
    regression = unit * np.linalg.solve(
        gram[np.ix_(plain, plain)] * unit * unit.T, gram[np.ix_(plain, rest)] * unit
    )
    reduced = gram[np.ix_(rest, rest)] - gram[np.ix_(rest, plain)] @ regression
    sizes, axes = np.linalg.eigh(reduced[1:, 1:])
    sizes, pulls = np.maximum(sizes, 0), reduced[0, 1:] @ axes
    penalties = sizes.max(initial=1e-300) * np.logspace(-13, 3, 641)[:, None]
    squares = np.maximum(
        reduced[0, 0] - (pulls**2 * (sizes + 2 * penalties) / (sizes + penalties) ** 2).sum(axis=1), 0
    )
    freedoms = len(plain) + (sizes / (sizes + penalties)).sum(axis=1)
    best = int(np.argmin(squares / (n - freedoms) ** 2))
    bent = axes @ (pulls / (sizes + penalties[best]))
    solution = np.concatenate([regression[:, 0] - regression[:, 1:] @ bent, bent])
    return solution, float(squares[best]), float(freedoms[best]), float(penalties[best, 0])
