"""The pairwise likelihood of a latent Gaussian field whose transformed values are censored below a floor.

A pair has a density if both values are exact, a density times a probability if one is, and the bivariate Gaussian
probability if neither is. No larger integral is needed, which is what makes pairs tractable here.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, owens_t

from snnpl_dask.data.metric import stretch_matrix
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.errors import InputError
from snnpl_dask.estimate.diagnose import bound_warnings
from snnpl_dask.estimate.optimise import minimise
from snnpl_dask.estimate.pairwise.starts import candidates
from snnpl_dask.estimate.problem import Estimate, Problem
from snnpl_dask.estimate.space import SearchSpace, Units
from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.neighbours.pairs import PairGraph, Part
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.runtime import run

MOST_PAIRS = 40_000  # the default budget: they are gathered on the driver

_STEP = 1e-5
_LEAST_POWER = 0.05  # with a floor that is not positive
_LOG_ROOT = math.log(2 * math.pi) / 2


def pair_terms(g: Floats, below: Mask, decorrelation: Floats) -> tuple[Floats, Floats, Floats]:
    """Each pair's log-likelihood, and its derivatives by the two standard values, and by the correlation.

    `g` and `below` are (2, pairs). Where a value is censored, `g` is its limit. Only the second is, if just one is.
    """
    (a, b), rho, rest = g, 1 - decorrelation, decorrelation * (2 - decorrelation)
    root = np.sqrt(rest)
    u, w = (b - rho * a) / root, (a - rho * b) / root
    log_density = -2 * _LOG_ROOT - np.log(root) - (a * a + u * u) / 2
    loglik, by_g, by_rho = log_density.copy(), np.array([-w, -u]) / root, (rho + u * w) / rest

    one = np.flatnonzero(below[1] & ~below[0])
    log_chance = log_ndtr(u[one])
    ratio = np.exp(-(u[one] ** 2) / 2 - _LOG_ROOT - log_chance) / root[one]
    loglik[one] = log_chance - a[one] ** 2 / 2 - _LOG_ROOT
    by_g[:, one], by_rho[one] = [-a[one] - rho[one] * ratio, ratio], -ratio * w[one] / root[one]

    both = np.flatnonzero(below[0])
    a, b, u, w = a[both], b[both], u[both], w[both]
    # Owen (1956). A limit of exactly 0 is moved aside, where the formula is continuous.
    h, k = (np.where(each == 0, 1e-12, each) for each in (a, b))
    slopes = (k - rho[both] * h) / (h * root[both]), (h - rho[both] * k) / (k * root[both])
    chance = (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - owens_t(h, slopes[0]) - owens_t(k, slopes[1])
    chance = np.maximum(chance, 1e-15)
    loglik[both], by_rho[both] = np.log(chance), np.exp(log_density[both]) / chance
    by_g[:, both] = np.exp(-(np.array([a, b]) ** 2) / 2 - _LOG_ROOT) * ndtr(np.array([u, w])) / chance
    return loglik, by_g, by_rho


@dataclass(frozen=True, eq=False)
class _Pairs:
    problem: Problem
    values: Floats  # (2, pairs)
    below: Mask
    covariates: Floats  # (2, pairs, p)
    offsets: Floats  # (pairs, 3)

    def standard(self, params: Params) -> tuple[Floats, float]:
        """The standard Gaussian values or limits, and the logarithm of the Jacobian of the exact ones."""
        transform, exact = PowerTransform(params["lambda"], params["floor"]), self.values[~self.below]
        mean = params["mean"] + self.covariates @ np.array(
            [params[name] for name in self.problem.coefficients]
        )
        sd = math.sqrt(Field(self.problem.family, params).variance)
        return (transform.forward(self.values) - mean) / sd, transform.log_slope(exact).sum() - len(
            exact
        ) * math.log(sd)

    def decorrelation(self, params: Params) -> Floats:
        field, offsets = Field(self.problem.family, params), self.offsets
        if field.family.anisotropic:
            offsets = offsets[:, :2] @ stretch_matrix(params["azimuth"], params["ratio"]).T
        squares = np.maximum(np.einsum("na,na->n", offsets, offsets), 1e-200)
        return np.clip(field.table(math.sqrt(squares.min()), math.sqrt(squares.max()))(squares), 1e-12, 1)


def fit_censored(problem: Problem, graph: PairGraph) -> Estimate:
    """`problem.fixed` has the floor."""
    pairs, floor = _gather(problem, graph), problem.fixed["floor"]
    # Values of order one keep the mean and the sill from swinging with lambda.
    origin, exact = min(floor, 0.0), pairs.values[~pairs.below]
    movable = not any(
        problem.fixed.get(name) for name in ("mean", *problem.family.variances, *problem.coefficients)
    )
    unit = math.exp(np.log(exact - origin).mean()) if movable and "mean" not in problem.fixed else 1.0
    scaled = replace(pairs, values=(pairs.values - origin) / unit)
    units, starts = _starts(scaled, (floor - origin) / unit, _own_starts(problem, unit))
    space = SearchSpace(problem, problem.free, units, starts[0])
    if "lambda" in problem.free and floor <= 0:
        space.low[problem.free.index("lambda")] = _LEAST_POWER
    function = partial(_objective, scaled, space)
    with run.one_blas_thread(), np.errstate(all="ignore"):
        start = max(starts, key=lambda params: np.nan_to_num(_loglik(scaled, params), nan=-np.inf))
        found = minimise(function, np.clip(space.encode(start), space.low, space.high), space.low, space.high)
    params = _in_own_unit(space.decode(found.point), problem, unit) | {"floor": floor}
    if problem.family.anisotropic:
        params["azimuth"] = params["azimuth"] % 180 % 180
    warnings = bound_warnings(space.on_bounds(found.point), params)
    return Estimate(
        params, _loglik(pairs, params), len(pairs.offsets), found.converged, warnings, {"evaluation": "pairs"}
    )


def _own_starts(problem: Problem, unit: float) -> Problem:
    """Starting values on the transformed scale do not hold once the values are rescaled."""
    scaled = ("mean", *problem.family.variances, *problem.coefficients) if unit != 1 else ()
    return replace(
        problem, start={name: value for name, value in problem.start.items() if name not in scaled}
    )


def _ends(graph: PairGraph, part: Part) -> list[tuple[Points, Points]]:
    ends = []
    for points, batch in graph.pairs(part):
        rows, slots = np.nonzero(batch.index >= 0)
        ends.append((points.take(batch.rows[rows]), batch.pool.take(batch.index[rows, slots])))
    return ends


def _gather(problem: Problem, graph: PairGraph) -> _Pairs:
    found = run.map_reduce(partial(_ends, graph), graph.parts, stage="Finding neighbours")
    ends, floor = [concatenate([each[side] for each in found]) for side in (0, 1)], problem.fixed["floor"]
    values, covariates = np.array([end.values for end in ends]), np.array([end.covariates for end in ends])
    if len(np.unique(values[values > floor])) <= len(problem.free):
        raise InputError(f"Too few values lie above the floor of {floor:g} for a fit. Check --censor-below.")
    swap = (values[0] <= floor) & (values[1] > floor)
    values[:, swap], covariates[:, swap] = values[::-1, swap], covariates[::-1, swap]
    offsets = problem.metric.embed(ends[0].coords) - problem.metric.embed(ends[1].coords)
    return _Pairs(problem, values, values <= floor, covariates, offsets)


def _starts(pairs: _Pairs, floor: float, problem: Problem) -> tuple[Units, list[dict[str, float]]]:
    """The mean and variance from the slope of the transformed values against their normal scores."""
    power = problem.fixed.get("lambda", problem.start.get("lambda", 0.5 if floor <= 0 else 0.2))
    values = np.sort(pairs.values.ravel())
    scores, exact = ndtri((np.arange(len(values)) + 0.5) / len(values)), values > floor
    sd, mean = np.polyfit(scores[exact], PowerTransform(power, floor).forward(values[exact]), 1)
    lag = float(np.median(np.linalg.norm(pairs.offsets, axis=1)))
    units = Units(2 * lag, sd**2, 0.01 * sd**2)
    base = {
        "mean": mean,
        "lambda": power,
        **dict.fromkeys(problem.coefficients, 0.0),
        **problem.fixed,
        "floor": floor,
    }
    starts = list(candidates(problem, units, [name for name in problem.free if name not in base], base))
    wider = [start | {"scale": start["scale"] * factor} for start in starts for factor in (0.2, 5)]
    return units, starts + wider * ("scale" in problem.free and "scale" not in problem.start)


def _loglik(pairs: _Pairs, params: Params) -> float:
    g, jacobian = pairs.standard(params)
    return float(pair_terms(g, pairs.below, pairs.decorrelation(params))[0].sum() + jacobian)


def _objective(pairs: _Pairs, space: SearchSpace, point: Floats) -> tuple[float, Floats]:
    """Minus the log-likelihood per pair. The cheap maps to values and correlations are differenced."""
    params, family, count = space.decode(point), pairs.problem.family, len(pairs.offsets)
    g, jacobian = pairs.standard(params)
    logliks, by_g, by_rho = pair_terms(g, pairs.below, pairs.decorrelation(params))
    gradient = np.zeros(len(point))
    for at, shift in enumerate(_STEP * np.eye(len(point))):
        ends = np.minimum(point + shift, space.high), np.maximum(point - shift, space.low)
        above, under, name = space.decode(ends[0]), space.decode(ends[1]), space.names[at]
        if name in (*family.shaping, "azimuth", "ratio"):
            gradient[at] -= by_rho @ (pairs.decorrelation(above) - pairs.decorrelation(under))
        if name in (*family.variances, *pairs.problem.centring.linear, "lambda"):
            (high, more), (low, less) = pairs.standard(above), pairs.standard(under)
            gradient[at] += (by_g * (high - low)).sum() + more - less
        gradient[at] /= ends[0][at] - ends[1][at]
    return -float(logliks.sum() + jacobian) / count, -gradient / count


def _in_own_unit(params: dict[str, float], problem: Problem, unit: float) -> dict[str, float]:
    """z(value) = unit^lambda · z(value / unit) + z(unit)."""
    slope = unit ** params["lambda"]
    result = params | {name: params[name] * slope for name in problem.centring.linear}
    result["mean"] += float(PowerTransform(params["lambda"]).forward(np.array(unit)))
    return result | {name: params[name] * slope**2 for name in problem.family.variances}
