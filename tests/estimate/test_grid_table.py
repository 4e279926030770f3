"""A plain raster is summarised and condensed from its image. Its cells, as points in a tree, must give the same."""

import numpy as np
import pytest

from snnpl_dask.data.metric import choose_metric
from snnpl_dask.estimate.centring import Centring
from snnpl_dask.estimate.pairwise.grid_table import grid_table, part_table
from snnpl_dask.estimate.pairwise.pairset import Groups
from snnpl_dask.estimate.pairwise.table import CondensedPairs
from snnpl_dask.estimate.stderr.block_tree import BlockTree
from snnpl_dask.neighbours.pairs import Design, PairGraph
from tests.support.layouts import everything, grid_data, point_data

GRIDS = {
    "plane": ((1.1, 0, -30, 0, -0.7, 20), False),
    "rotated": ((0.8, 0.6, 5, 0.6, -0.8, 9), False),
    "antimeridian": ((0.5, 0, 160, 0, -0.5, 62), True),
    "globe": ((4, 0, -180, 0, -2, 60), True),
    "poles": ((2, 0, -180, 0, -1.5, 90.75), True),
}


def image(dtype=np.float64):
    """With a full part, scattered holes, an empty tile, infinities, an island and a lone cell far from the rest."""
    rng = np.random.default_rng(0)
    values = (1e4 + rng.normal(size=(60, 90)).cumsum(axis=1)).astype(dtype)
    values[20:][rng.random((40, 90)) < 0.2] = np.nan
    values[28:, :62] = np.nan
    values[33:36, 40:43], values[59, 31], values[5, 7:9] = (
        1e4 + rng.normal(size=(3, 3)),
        1e4,
        [np.inf, -np.inf],
    )
    return values


def both(grid, dtype=np.float64):
    transform, geographic = GRIDS[grid]
    values = image(dtype)
    if grid == "poles":
        values[0, 1:] = np.nan  # one place
    cells = grid_data(values, transform, 900, geographic)
    return cells, point_data(*everything(cells), geographic=geographic)


def integrals(table):
    """A lag on the edge of a panel may fall on either side, so tables are compared by what they integrate."""
    logs = np.log(table.lags_at().ravel())
    return [np.tensordot(logs**power, rows, 1) for rows in table.rows() for power in (0, 1, 3)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("grid", GRIDS)
def test_the_summary_is_that_of_the_cells_as_points(grid, dtype):
    cells, points = both(grid, dtype)
    values = everything(cells)[1]
    assert (cells.n, cells.frame, cells.summary.checksum) == (
        len(values),
        points.frame,
        points.summary.checksum,
    )
    found = [getattr(cells.summary, name)[0] for name in ("mean", "sd", "least", "greatest")]
    assert found == pytest.approx([values.mean(), values.std(), values.min(), values.max()], rel=1e-12)
    for tile in cells.tiles:
        coords = cells.read(tile).coords
        assert cells.summary.boxes[tile].tolist() == [*coords.min(axis=0), *coords.max(axis=0)]


@pytest.mark.parametrize(
    "design",
    [
        Design(10, 0.2),
        Design(24, 0.25, seed=3),
        Design(10, 0.17),
        Design(8, 0.3, "bernoulli"),
        Design(6, 1, "none"),
    ],
)
@pytest.mark.parametrize("grid", GRIDS)
def test_the_table_is_that_of_the_pairs_from_a_tree(grid, design):
    tables, direct = [], []
    for data in both(grid):
        graph = PairGraph.draw(data, choose_metric(data.source, data.frame), design)
        centring = Centring(np.array([1e4]), ())
        tables.append(
            sum((part_table(graph, centring, None, part) for part in graph.parts), CondensedPairs.empty(2))
        )
        direct.append(any(grid_table(graph, centring, part) is not None for part in graph.parts))
    assert direct == [True, False] and tables[0].pairs == tables[1].pairs
    np.testing.assert_allclose(*map(integrals, tables), rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("design", [Design(10, 0.2), Design(8, 0.3, "bernoulli")])
@pytest.mark.parametrize("grid", GRIDS)
def test_each_block_has_the_table_of_its_own_targets(grid, design, monkeypatch):
    monkeypatch.setattr("snnpl_dask.estimate.pairwise.grid_table.SMALLEST_BLOCK", 0)
    (cells, points), centring, tables = both(grid), Centring(np.array([1e4]), ()), []
    metric = choose_metric(cells.source, cells.frame)
    tree = BlockTree.of_sample(
        np.random.default_rng(0).permutation(everything(cells)[0])[:200], cells.frame, metric
    )
    blocks = Groups(tree.count, lambda each: tree(each.coords))
    for data in (points, cells):
        graph = PairGraph.draw(data, metric, design)
        tables.append(
            sum((part_table(graph, centring, blocks, part) for part in graph.parts), CondensedPairs.empty(2))
        )
    assert any(grid_table(graph, centring, part, blocks) for part in graph.parts) == (grid != "rotated")
    assert tree.count == 16
    for block in range(tree.count):
        own = [
            CondensedPairs(*(array[each.cells[:, 0] == block] for array in (each.cells, each.moments)))
            for each in tables
        ]
        np.testing.assert_allclose(*map(integrals, own), rtol=1e-8, atol=1e-6)
