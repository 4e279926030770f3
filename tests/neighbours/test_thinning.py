import numpy as np
import pytest
from scipy.spatial import cKDTree

from snnpl_dask.data.metric import choose_metric
from snnpl_dask.neighbours.pairs import Design, PairGraph
from tests.support.layouts import everything, grid_data, point_data

COORDS = np.random.default_rng(0).uniform(0, 100, (400, 2))
DESIGNS = [
    Design(10, 0.2),
    Design(10, 0.237),
    Design(10, 0.03),
    Design(10, 0.2, "bernoulli"),
    Design(10, 0.5, "bernoulli", lag_power=-2),
    Design(10, 1, "none"),
    Design(10, 0.2, multiscale=True),
]


def kept_pairs(data, design):
    graph = PairGraph.draw(data, choose_metric(data.source, data.frame), design)
    pairs = []
    for part in graph.parts:
        for points, batch in graph.pairs(part):
            rows, slots = np.nonzero(batch.index >= 0)
            pairs += zip(
                points.values[batch.rows[rows]], batch.pool.values[batch.index[rows, slots]], strict=True
            )
    return sorted(pairs)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_kept_pairs_do_not_depend_on_row_order_tile_size_or_units(design):
    expected = kept_pairs(point_data(COORDS), design)
    shuffled = np.random.default_rng(1).permutation(400)
    assert kept_pairs(point_data(COORDS[shuffled], shuffled.astype(float), 23), design) == expected
    assert kept_pairs(point_data(COORDS * 1e6 - 17, tile_size=150), design) == expected


@pytest.mark.parametrize("design", DESIGNS)
def test_a_grid_keeps_the_same_pairs_as_its_cells_given_as_points(design):
    grid = grid_data(np.arange(750.0).reshape(25, 30), tile_size=120)
    assert kept_pairs(grid, design) == kept_pairs(point_data(*everything(grid)), design)


@pytest.mark.parametrize("fraction", [0.00025, 0.03, 0.2, 0.237, 0.99])
def test_a_fixed_budget_is_exact_and_even(fraction):
    pairs = kept_pairs(point_data(COORDS, tile_size=50), Design(10, fraction))
    assert len(set(pairs)) == len(pairs) == round(fraction * 4000)
    assert np.ptp(np.bincount([int(target) for target, _ in pairs], minlength=400)) <= 1


@pytest.mark.parametrize(
    ("thinning", "power"), [("fixed", 0), ("bernoulli", 0), ("bernoulli", -2), ("bernoulli", 1)]
)
def test_inclusion_frequencies_match_the_design(thinning, power):
    coords, seeds, fraction = COORDS[:60], 300, 0.37
    lags, neighbours = (part[:, 1:] for part in cKDTree(coords).query(coords, 7))
    low, high = 0.0, 1e6
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if np.minimum(1, middle * lags**power).mean() < fraction else (low, middle)
    expected = np.minimum(1, low * lags**power)
    counts, data = np.zeros((60, 60)), point_data(coords)
    for seed in range(seeds):
        targets, others = np.array(kept_pairs(data, Design(6, fraction, thinning, seed, power)), int).T
        counts[targets, others] += 1
    frequencies = np.take_along_axis(counts, neighbours, 1) / seeds
    assert counts.sum() == pytest.approx(frequencies.sum() * seeds)
    unsure = expected < 1
    assert (frequencies[~unsure] == 1).all()
    z = (frequencies - expected)[unsure] / np.sqrt(expected * (1 - expected) / seeds)[unsure]
    assert abs(z.mean()) < 0.2
    assert 0.85 < z.std() < 1.15
