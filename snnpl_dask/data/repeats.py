"""How the values behind a merged observation differed, which tells the noise of a measurement."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from snnpl_dask.data.partition import first_alike
from snnpl_dask.data.points import SCATTER, Points
from snnpl_dask.numerics.arrays import Floats, Ints


def with_scatter(merged: Points, rows: Points) -> Points:
    """Add the SCATTER attributes to `merged`, which `merge_repeats` made of `rows`, if any repeats differ.

    A row with the identity and the value of another is taken as a copy, and counts for nothing.
    """
    if len(merged) == len(rows):
        return merged
    first = first_alike(rows.identity)
    places = (np.cumsum(first == np.arange(len(rows))) - 1)[first]
    some = np.flatnonzero(np.bincount(places)[places] > 1)
    some = some[first_alike(np.column_stack([places[some], rows.values[some]])) == np.arange(len(some))]
    some = some[np.bincount(places[some])[places[some]] > 1]
    if not len(some):
        return merged
    (at, groups), rows = np.unique(places[some], return_inverse=True), with_zero_scatter(rows.take(some))
    counts = rows.attributes["repeats"] + 1  # a row may itself be a mean
    weights = np.clip(rows.attributes["error"], 1e-75, 1e75) ** -2 if "error" in rows.attributes else counts
    weights, totals = weights / np.bincount(groups, weights)[groups], np.bincount(groups, counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        found = {"repeats": totals - 1}
        for name, values in (("scatter", rows.values), ("log_scatter", np.log(rows.values))):
            within = rows.attributes[name] ** 2 * (1 - 1 / counts)
            variances = _variances(values, groups, weights) + np.bincount(groups, weights * within)
            found[name] = np.nan_to_num(np.sqrt(variances * totals / (totals - 1)))
    attributes = dict(with_zero_scatter(merged).attributes)
    for name, column in found.items():
        attributes[name] = attributes[name].copy()
        attributes[name][at] = column
    return replace(merged, attributes=attributes)


def _variances(values: Floats, groups: Ints, weights: Floats) -> Floats:
    deviations = values - np.bincount(groups, weights * values)[groups]
    return np.asarray(np.bincount(groups, weights * deviations**2), np.float64)


def with_zero_scatter(points: Points) -> Points:
    return replace(points, attributes={**dict.fromkeys(SCATTER, np.zeros(len(points))), **points.attributes})


def all_or_none(tiles: Sequence[Points]) -> list[Points]:
    """The tiles, each with the SCATTER attributes if any has them."""
    return list(
        map(with_zero_scatter, tiles) if any("repeats" in tile.attributes for tile in tiles) else tiles
    )


def with_scatter_names(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(sorted({*names, *SCATTER}))
