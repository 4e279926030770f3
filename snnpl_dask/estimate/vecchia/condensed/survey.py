"""The one pass over the grid: it sums the complete cells, counts the loose ones and gathers a coarse lattice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snnpl_dask.estimate.vecchia.condensed.images import Image, Marked, Reader
from snnpl_dask.estimate.vecchia.condensed.kernels import cross_products
from snnpl_dask.estimate.vecchia.condensed.lattice import Box
from snnpl_dask.estimate.vecchia.condensed.patterns import Key, Patterns
from snnpl_dask.estimate.vecchia.tables import Tables
from snnpl_dask.numerics.arrays import Floats, Ints


class Part(NamedTuple):
    """Some levels in a box. With the reader's depth as its last level, it gathers that lattice."""

    number: int
    box: Box
    levels: list[int]


@dataclass(frozen=True, eq=False)
class Survey:
    """What the pass finds in one part of the grid. Those of several parts can be added."""

    keys: Ints  # (tables, 5): each a `Key`
    products: Floats  # (tables, nodes, entries), from `cross_products`
    loose: Ints  # (n, 3): a part's number, a level, and how many of its cells are loose
    ids: Ints  # of the gathered cells
    variables: Floats  # (value and covariates, gathered cells)
    gram: Floats  # of the columns (value, 1, covariates) over all cells, if there are covariates

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            *_merged([*self.keys.tolist(), *other.keys.tolist()], [*self.products, *other.products]),
            np.vstack([self.loose, other.loose]),
            np.concatenate([self.ids, other.ids]),
            np.hstack([self.variables, other.variables]),
            self.gram + other.gram,
        )

    def tables(self, patterns: Patterns) -> Tables | None:
        positions, packed = [], []
        for key, products in zip(map(Key._make, self.keys.tolist()), self.products, strict=True):
            pattern = patterns[key]
            for row, table in zip(pattern.nodes, products, strict=False):
                if table.any():
                    positions.append(patterns.positions(key.level, row, pattern.members))
                    packed.append(table)
        return Tables.of(np.array(positions), np.array(packed)) if packed else None


def survey(reader: Reader, part: Part) -> Survey:
    return survey_images(reader, part.number, reader.images(part.box, part.levels))


def survey_images(reader: Reader, number: int, images: list[Image]) -> Survey:
    means, patterns = reader.data.summary.mean, reader.patterns
    keys, products, loose = [], [], []
    ids: Ints = np.empty(0, np.int64)
    variables, gram = np.empty((len(means), 0)), np.zeros((len(means) + 1,) * 2)
    for image in images:
        if image.level == 0 and len(means) > 1:
            columns = np.insert(image.own() - means[:, None], 1, 1.0, axis=0)
            gram = columns @ columns.T
        if image.level == reader.depth and not reader.gathered:
            points = image.points()
            ids, variables = points.ids, np.vstack([points.values, points.covariates.T])
            continue
        count = 0
        for marked in image.marked(patterns):
            count += marked.loose
            if marked.complete:
                keys.append(list(marked.key))
                products.append(_products(image, marked, patterns, means))
        loose += [(number, image.level, count)] if count else []
    return Survey(*_merged(keys, products), np.array(loose, np.int64).reshape(-1, 3), ids, variables, gram)


def _products(image: Image, marked: Marked, patterns: Patterns, means: Floats) -> Floats:
    pattern, weights = marked.pattern, np.zeros((len(marked.rows), patterns.nodes))
    weights[:, : len(pattern.nodes)] = pattern.weights(marked.rows)
    return cross_products(image.flat, means, marked.start, marked.pitch, marked.steps, marked.marks, weights)


def _merged(keys: list[list[int]], products: list[Floats]) -> tuple[Ints, Floats]:
    totals: dict[tuple[int, ...], Floats] = {}
    for key, table in zip(map(tuple, keys), products, strict=True):
        totals[key] = totals[key] + table if key in totals else table
    order = sorted(totals)
    return np.array(order, np.int64).reshape(-1, len(Key._fields)), np.array([totals[key] for key in order])
