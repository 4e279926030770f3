"""The scores of many simulated fields at once. A pair's coefficients are looked up once for all of them."""

import math

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.estimate.pairwise.raw import Evaluation
from snnpl_dask.estimate.pairwise.sums import pair_factors, pair_score
from snnpl_dask.estimate.stderr.candidates import Candidates
from snnpl_dask.estimate.stderr.redraw import draw_words, fixed_budget, independent
from snnpl_dask.model.anisotropy import Stretch, log_lag_derivatives, stretched_lag
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import kernel, vector_kernel
from snnpl_dask.numerics.lookup import LagTable, locate, value_at

_ENTRIES_AT_ONCE = 4096  # their descriptions stay in the cache while every field passes


def replicate_scores(
    evaluation: Evaluation, metric: Metric, candidates: Candidates, fields: Floats, first: int
) -> Floats:
    """The (fields, names) scores. `fields` are standard Gaussian, and their numbers start at `first`."""
    family, params, points = evaluation.field.family, evaluation.field.params, candidates.points
    count, correlation = len(fields), evaluation.correlation
    positions = metric.embed(points.coords) if family.anisotropic else np.empty((0, 3))
    model = (correlation.table, correlation.stretch, correlation.turning, evaluation.conditional)
    by_lag, pairs = np.zeros((count, len(correlation.names))), np.zeros(count, np.int64)
    by_g, uses = np.zeros(fields.shape), np.zeros((0, 0) if family.gaussian else fields.shape, np.int32)
    for batch in candidates.batches:
        graph = (batch.targets, batch.index, batch.lags, positions)
        rule = (batch.hashes, batch.budget, batch.chances, first)
        _add_pairs(fields, graph, rule, model, (by_lag, by_g, uses, pairs))
    columns, scores = evaluation.centring.columns(points), []
    for at in range(count):
        y, mapped = family.marginal.from_gaussian(fields[at].astype(np.float64, copy=False), params), None
        if not family.gaussian:
            mapped = family.marginal.to_gaussian(y, params)[1], uses[at].astype(np.float64)
        scores.append(evaluation.score(y, columns, pairs[at], (by_lag[at], by_g[at]), mapped))
    return np.array(scores)


@kernel
def _add_pairs(
    fields: Floats,
    graph: tuple[Ints, Ints, Floats, Floats],
    rule: tuple[Hashes, float, Floats, int],
    model: tuple[LagTable, Stretch, bool, bool],
    totals: tuple[Floats, Floats, Ints, Ints],
) -> None:
    """Add up the derivatives that `sum_pairs` gives, for each field under its own thinning."""
    targets, index, lags, positions = graph
    hashes, budget, chances, first = rule
    by_lag, by_g, uses, pairs = totals
    width, conditional = index.shape[1], model[3]
    size = max(1, _ENTRIES_AT_ONCE // max(width, 1))
    entries = np.empty(size * (width + 1), np.uint32)
    for start in range(0, len(targets), size):
        rows = slice(start, start + size)
        ends, factors, derivatives = _describe(targets[rows], index[rows], lags[rows], positions, model)
        words = draw_words(hashes[rows], math.ceil(budget) + 1 if budget else width * (len(chances) > 0))
        count, weights = 0, np.zeros(len(factors))
        if not len(words):
            for entry, other in enumerate(index[rows].ravel()):
                entries[count] = entry
                count += int(other >= 0)
        for field in range(len(fields)):
            if budget:
                count = fixed_budget(words, first + field, budget, width, entries)
            elif len(chances):
                count = independent(words, first + field, chances[rows], entries)
            _add_field(fields[field], entries[:count], ends, factors, conditional, weights, by_g[field])
            _settle(weights, derivatives, by_lag[field])
            pairs[field] += count
            for entry in entries[: count if len(uses) else 0]:
                uses[field, ends[entry, 0]] += 1
                uses[field, ends[entry, 1]] += not conditional


@kernel
def _describe(
    targets: Ints, index: Ints, lags: Floats, positions: Floats, model: tuple[LagTable, Stretch, bool, bool]
) -> tuple[Ints, Floats, Floats]:
    """Each entry's two rows and its kind; each kind's factors, and the derivatives of its decorrelation.

    Entries of one rank are of one kind until their lag changes, which on a grid is seldom.
    """
    (coefficients, first), stretch, turning, _ = model
    width, decorrelation, kinds = index.shape[1], coefficients[0], 0
    ends, factors = np.empty((index.size, 3), np.uint32), np.empty((index.size, 3))
    derivatives = np.empty((len(coefficients) - 1 + turning, index.size))
    known, current = np.full(width, -1.0), np.zeros(width, np.uint32)
    across = along = 0.0
    for t in range(len(targets)):
        for rank in range(width):
            i, j = targets[t], index[t, rank]
            if j >= 0 and (lags[t, rank] != known[rank] or len(stretch.matrix)):
                known[rank], current[rank], square = lags[t, rank], kinds, lags[t, rank] ** 2
                if len(stretch.matrix):
                    across, along = stretched_lag(stretch, positions, i, j)
                    square = across * across + along * along
                segment, place = locate(first, len(decorrelation), square)
                factors[kinds, 0], factors[kinds, 1], factors[kinds, 2] = pair_factors(
                    value_at(decorrelation, segment, place)
                )
                for row in range(1, len(coefficients)):
                    derivatives[row - 1, kinds] = value_at(coefficients[row], segment, place)
                if turning:
                    weight = derivatives[-2, kinds] / square
                    derivatives[-2, kinds], derivatives[-1, kinds] = log_lag_derivatives(
                        across, along, weight, stretch.by_azimuth, stretch.by_ratio
                    )
                kinds += 1
            entry = np.uint64(t * width + rank)
            ends[entry, 0], ends[entry, 1], ends[entry, 2] = i, j, current[rank]
    return ends, factors[:kinds], derivatives


@vector_kernel
def _add_field(
    g: Floats, entries: Ints, ends: Ints, factors: Floats, conditional: bool, weights: Floats, by_g: Floats
) -> None:
    """Adds the derivatives by each kind's decorrelation to `weights`, and those by each value to `by_g`."""
    ends, factors, three = ends.ravel(), factors.ravel(), np.uint64(3)
    one, two = np.uint64(1), np.uint64(2)
    for at in range(len(entries)):
        entry = three * entries[at]
        i, j, kind = ends[entry], ends[entry + one], ends[entry + two]
        here, there, row = np.float64(g[i]), np.float64(g[j]), three * kind
        score = pair_score(
            here, there, factors[row], factors[row + one], factors[row + two], 1.0 * conditional
        )
        by_g[i] += score[0]
        by_g[j] += score[1]
        weights[kind] += score[2]


@vector_kernel
def _settle(weights: Floats, derivatives: Floats, by_lag: Floats) -> None:
    for row in range(len(derivatives)):
        total = 0.0
        for kind in range(len(weights)):
            total += weights[kind] * derivatives[row, kind]
        by_lag[row] += total
    weights[:] = 0.0
