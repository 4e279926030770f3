"""The scores of many simulated fields at once. A pair's coefficients are looked up once for all of them."""

import numpy as np

from snnpl_dask.estimate.pairwise.raw import Evaluation
from snnpl_dask.model.lookup import locate, log_slope_at, value_at
from snnpl_dask.tiles.hashing import uniform
from snnpl_dask.tiles.jit import Floats, Hashes, Ints, inline, vector_kernel
from snnpl_dask.tiles.metric import Metric
from snnpl_dask.uncertainty.candidates import Candidates


def blank_fields(count: int, size: int) -> Floats:
    """A row for each field. Rows are an odd number of cache lines apart, or they would evict each other."""
    return np.zeros((count, (size + 15) // 16 * 16 + 8))


def transposed(draws: Floats) -> Floats:
    """(points, fields) values as rows."""
    fields = blank_fields(draws.shape[1], len(draws))
    for start in range(0, len(draws), 2048):
        piece = draws[start : start + 2048]
        fields[:, start : start + len(piece)] = piece.T
    return fields


def replicate_scores(
    evaluation: Evaluation, metric: Metric, candidates: Candidates, fields: Floats, first: int
) -> Floats:
    """The (fields, names) scores. `fields` are standard Gaussian, and their numbers start at `first`."""
    family, params, points = evaluation.field.family, evaluation.field.params, candidates.points
    count, size, shaping = len(fields), len(points), len(evaluation.shaping)
    positions = metric.embed(points.coords) if family.anisotropic else np.empty((0, 3))
    model = (
        evaluation.table.coefficients,
        evaluation.table.first,
        evaluation.stretch,
        evaluation.conditional,
    )
    by_lag, pairs = np.zeros((shaping + 2, count)), np.zeros(count, np.int64)
    by_g, uses = np.zeros(fields.shape), np.zeros((0, 0) if family.gaussian else fields.shape, np.int32)
    for batch in candidates.batches:
        graph = (batch.targets, batch.index, batch.lags, positions)
        rule = (batch.hashes, batch.budget, batch.chances, first)
        _add_pairs(fields, graph, rule, model, (by_lag, by_g, uses, pairs))
    columns, scores = evaluation.centring.columns(points), []
    for at in range(count):
        y, mapped = family.marginal.from_gaussian(fields[at, :size], params), None
        if not family.gaussian:
            mapped = family.marginal.to_gaussian(y, params)[1], uses[at, :size].astype(np.float64)
        slopes = by_lag[:shaping, at], by_lag[shaping:, at], by_g[at, :size]
        scores.append(evaluation.score(y, columns, pairs[at], slopes, mapped))
    return np.array(scores)


@inline
def _choose(
    chosen: Ints, taken: Ints, turn: int, state: np.uint64, draw: int, budget: float, width: int
) -> int:
    """A fixed budget's ranks by Floyd's algorithm. `taken` is marked with `turn`, so it is never cleared."""
    count = int(budget)
    if budget > count:
        count += int(uniform(state, draw + width) < budget - count)
    for slot in range(count):
        last = width - count + slot
        rank = int(uniform(state, draw + slot) * (last + 1))
        rank = last if taken[np.uint64(rank)] == turn else rank
        taken[np.uint64(rank)], chosen[slot] = turn, rank
    return count


@inline
def _settle(by_lag: Floats, weights: Floats, slopes: Floats, rank: int) -> None:
    for row in range(len(by_lag)):
        slope = slopes[rank, row]
        if slope != 0:
            for field in range(by_lag.shape[1]):
                by_lag[row, field] += slope * weights[rank, field]
    for field in range(by_lag.shape[1]):
        weights[rank, field] = 0.0


@vector_kernel
def _add_pairs(
    fields: Floats,
    graph: tuple[Ints, Ints, Floats, Floats],
    rule: tuple[Hashes, float, Floats, int],
    model: tuple[Floats, int, Floats, bool],
    totals: tuple[Floats, Floats, Ints, Ints],
) -> None:
    """The derivatives of `raw._sum_pairs`, for each field and its own thinning.

    The derivative by a rank's decorrelation gathers in `weights` until that rank's lag changes, which on a
    grid is seldom.
    """
    targets, index, lags, positions = graph
    hashes, budget, chances, first = rule
    coefficients, first_segment, stretch, conditional = model
    by_lag, by_g, uses, pairs = totals
    count, width, decorrelation = len(fields), index.shape[1], coefficients[0]
    known, factors = np.full(width, -1.0), np.zeros((width, 3))
    weights, slopes = np.zeros((width, count)), np.zeros((width, len(by_lag)))
    chosen, taken = np.arange(width + 1).astype(np.uint32), np.full(width, -1, np.int64)
    across = along = 0.0
    for t in range(len(targets)):
        i, state = np.uint64(targets[t]), hashes[t]
        for rank in range(width):
            if index[t, rank] < 0 or (lags[t, rank] == known[rank] and not len(stretch)):
                continue
            _settle(by_lag, weights, slopes, rank)
            known[rank], square = lags[t, rank], lags[t, rank] ** 2
            if len(stretch):
                other = index[t, rank]
                east, north = positions[i, 0] - positions[other, 0], positions[i, 1] - positions[other, 1]
                across = stretch[0, 0] * east + stretch[0, 1] * north
                along = stretch[1, 0] * east + stretch[1, 1] * north
                square = across * across + along * along
            segment, place = locate(first_segment, len(decorrelation), square)
            g = max(value_at(decorrelation, segment, place), 1e-150)
            half = 0.5 / (g * (2 - g))
            factors[rank, 0], factors[rank, 1], factors[rank, 2] = (
                g * half,
                (2 - g) * half,
                2 * (1 - g) * half,
            )
            for row in range(1, len(coefficients)):
                slopes[rank, row - 1] = value_at(coefficients[row], segment, place)
            if len(stretch):
                slope = log_slope_at(decorrelation, segment, place) / square * across
                slopes[rank, -2], slopes[rank, -1] = slope * across, slope * along
        for field in range(count):
            draw, kept = (first + field) * (width + 1), width
            if budget > 0:
                kept = _choose(chosen, taken, t * count + field, state, draw, budget, width)
            elif len(chances):
                kept = 0
                for rank in range(width):
                    chosen[kept] = rank
                    kept += int(uniform(state, draw + rank) < chances[min(t, len(chances) - 1), rank])
            here, pull, used = fields[field, i], 0.0, 0
            for slot in range(kept):
                pick = chosen[slot]
                if index[t, pick] < 0:
                    continue
                j = np.uint32(index[t, pick])
                there = fields[field, j]
                pull_s, pull_d = (here + there) * factors[pick, 0], (here - there) * factors[pick, 1]
                weights[pick, field] += pull_d * pull_d - pull_s * pull_s - factors[pick, 2]
                by_g[field, j] += pull_d - pull_s + conditional * there
                pull, used = pull + pull_s + pull_d, used + 1
                if len(uses) and not conditional:
                    uses[field, j] += 1
            by_g[field, i] -= pull
            pairs[field] += used
            if len(uses):
                uses[field, i] += used
    for rank in range(width):
        _settle(by_lag, weights, slopes, rank)
