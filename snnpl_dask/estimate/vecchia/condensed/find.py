"""Condense a grid's conditionals into tables, and find the loose ones that no table holds."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from snnpl_dask.data.grid import GridLayout
from snnpl_dask.estimate.centring import check_columns
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.vecchia.condensed.images import Reader
from snnpl_dask.estimate.vecchia.condensed.lattice import LONGEST_SIDE, Box, Lattice
from snnpl_dask.estimate.vecchia.condensed.loose import Budget, LooseSearch
from snnpl_dask.estimate.vecchia.condensed.patterns import Patterns
from snnpl_dask.estimate.vecchia.condensed.survey import Part, Survey, survey
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.runtime import run
from snnpl_dask.runtime.resume import Resumable

MOST_GATHERED_CELLS = 150_000
LEVELS_A_READ = 5  # a level's margin is twice the last one's, so coarser levels are read in larger boxes

_FEWEST_COARSE = 100


def condense(problem: Problem, design: Design, journal: Resumable | None = None) -> Conditionals | None:
    """Find the conditionals of a grid, with most of them in tables.

    None if the cells miss the coarse lattices, as every other cell of a grid can.
    """
    data, layout, k = problem.data, problem.data.source.layout, design.neighbors
    assert isinstance(layout, GridLayout)
    if max(layout.grid.shape) >= LONGEST_SIDE:
        return None
    lattice = Lattice.of(data, layout.grid)
    reader = Reader.of(data, layout, Patterns.of(lattice, problem.metric, k), _depth(lattice, data.n, k))
    parts = _fine_parts(reader)
    if journal is None:
        found = run.map_reduce(partial(survey, reader), parts, stage="Condensing")
    else:
        found = journal.map_reduce(partial(survey, reader), parts, Survey, "Condensing")
    if problem.coefficients:
        check_columns(found.gram, problem.coefficients, problem.fixed)
    if len(found.ids) <= k:
        return None

    order = np.argsort(found.ids)
    gathered, top = (
        [lattice.points(*lattice.indices(found.ids[order]), found.variables[:, order])],
        reader.depth,
    )
    while len(coarser := lattice.keep(top + 1, gathered[-1])) > max(k, _FEWEST_COARSE):
        gathered, top = [*gathered, coarser], top + 1
    reader, coarsest = replace(reader, gathered=tuple(gathered)), gathered[-1]
    if levels := list(range(reader.depth, top)):
        coarse = [Part(len(parts) + at, box, levels) for at, box in enumerate(reader.boxes(levels))]
        found, parts = sum(run.map_local(partial(survey, reader), coarse), found), parts + coarse

    places = lattice.places(coarsest.coords)
    first = np.argsort(places)[: k + 1]
    counts = np.append(np.bincount(found.loose[:, 1], found.loose[:, 2], top), len(coarsest) - len(first))
    budget = Budget.of(counts.astype(np.float64), design.fraction * data.n)
    last = Part(len(parts), Box(0, lattice.shape[0], 0, lattice.shape[1]), [top])
    wanted = [*_with_loose_cells(parts, found, budget), (last, counts[-1] * budget.chances[-1])]
    search = LooseSearch(reader, problem.centring, design.seed, budget, wanted, places[first[-1]])
    return Conditionals.of(problem, coarsest.take(first), search, found.tables(reader.patterns))


def _depth(lattice: Lattice, n: int, neighbors: int) -> int:
    """Choose the lattice to gather in memory: at least the third, if that has enough cells to begin the order."""

    def expected(level: int) -> float:
        return n * math.prod(-(-size >> level) / size for size in lattice.shape)

    depth = 0
    while expected(depth) > MOST_GATHERED_CELLS or (
        depth < 2 and expected(depth + 1) > max(4 * neighbors, _FEWEST_COARSE)
    ):
        depth += 1
    return depth


def _fine_parts(reader: Reader) -> list[Part]:
    """Divide the lattices that are not gathered into parts to read.

    A tile takes the levels whose margins are at most half its height: no more rows are kept decoded.
    """
    end = min(LEVELS_A_READ, max(1, (reader.layout.tile_shape[0] // (2 * reader.margin)).bit_length()))
    starts, parts = [0, *range(end, reader.depth, LEVELS_A_READ)], list[Part]()
    for first, end in pairwise([*starts, reader.depth + 1]):
        levels = list(range(first, end))
        parts += [Part(number, box, levels) for number, box in enumerate(reader.boxes(levels), len(parts))]
    return parts


def _with_loose_cells(parts: list[Part], found: Survey, budget: Budget) -> list[tuple[Part, float]]:
    """The parts and levels that have loose cells, each with about how many conditionals it gives."""
    counts: dict[int, dict[int, float]] = {}
    for number, level, count in sorted(found.loose.tolist()):
        counts.setdefault(number, {})[level] = count * budget.chances[level]
    return [
        (parts[number]._replace(levels=list(each)), sum(each.values())) for number, each in counts.items()
    ]
