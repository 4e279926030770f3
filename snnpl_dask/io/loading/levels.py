"""The levels of the categories in data that is open."""

from collections.abc import Sequence

from snnpl_dask.data.dataset import Data
from snnpl_dask.io.source.categories import Categories, Recode, never_seen, shares


def present_levels(data: Data) -> dict[str, tuple[str, ...]]:
    """The levels that some observation has, after the window, the sample and the rows that were dropped."""
    means, present = data.summary.mean[None, 1:], {}
    for column, levels in data.source.categories.items():
        counts = data.n * shares(data.source, means, column)[0]
        least = max(1e-9, 1e-12 * data.n)  # above the rounding of the means
        present[column] = tuple(level for level, count in zip(levels, counts, strict=True) if count > least)
    return present


def with_levels(data: Data, categories: Categories, order: Sequence[str] = ()) -> Data:
    """The data with the indicators of these levels, which must include all of its own."""
    for column, levels in present_levels(data).items():
        for level in levels:
            if level not in categories.get(column, levels):
                raise never_seen(column, level, categories[column], "the observations")
    if all(tuple(categories.get(name, own)) == own for name, own in data.source.categories.items()):
        return data
    step = Recode.of(
        data.source, {name: categories[name] for name in data.source.categories if name in categories}, order
    )
    return data.then(step, covariate_names=step.names, categories=step.categories)
