"""Categorical covariates. Each level but the first is an indicator covariate, named `column=level`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snnpl_dask.data.layout import Source
from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.numerics.arrays import Floats

Categories = Mapping[str, Sequence[str]]  # the levels of each column


def in_order(levels: Iterable[str]) -> tuple[str, ...]:
    """Sort distinct levels alphabetically, with 2 before 10."""

    def key(level: str) -> tuple[Any, ...]:
        parts = re.split(r"(\d{1,30})", level.casefold())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)], level

    return tuple(sorted(set(levels), key=key))


def indicator(column: str, level: str) -> str:
    return f"{column}={level}"


def expanded(names: Iterable[str], categories: Categories) -> tuple[str, ...]:
    """The names, with each categorical column as its indicators."""
    result = []
    for name in names:
        result += [indicator(name, level) for level in categories[name][1:]] if name in categories else [name]
    return tuple(result)


def columns_behind(names: Iterable[str], categories: Categories | None) -> tuple[str, ...]:
    """The columns that some covariates come from: the inverse of `expanded`."""
    columns = {
        indicator(column, level): column for column, levels in (categories or {}).items() for level in levels
    }
    return tuple(dict.fromkeys(columns.get(name, name) for name in names))


def columns_of(source: Source) -> tuple[str, ...]:
    return columns_behind([*source.covariate_names, *source.categories], source.categories)


def never_seen(column: str, level: str, known: Sequence[str], where: str) -> InputError:
    return InputError(
        f"The category {level[:60]!r} of {column!r}, in {where}, was never seen in the fitted data, which has "
        f"{', '.join(known)}. Correct it, leave those rows out, or fit to data that has it."
    )


def shares(source: Source, covariates: Floats, column: str) -> Floats:
    """(n, levels): the indicator of every level of a column, the first too. Merged rows have fractions."""
    names = source.covariate_names
    rest = covariates[:, [names.index(name) for name in expanded([column], source.categories)]]
    return np.column_stack([1 - rest.sum(axis=1), rest])


@dataclass(frozen=True, eq=False)
class Recode:
    """A step from the indicators of one set of levels to those of another. A level that is dropped must be absent."""

    matrix: Floats  # the new covariates are [1, the old ones] @ matrix
    names: tuple[str, ...]
    categories: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, source: Source, categories: Categories, order: Sequence[str] = ()) -> "Recode":
        """`order` lists the columns, if the source's cannot: a column with one level has no covariate."""
        old, wanted = source.covariate_names, {**source.categories, **categories}
        unit = np.eye(len(old) + 1)
        recipes = {name: unit[at] for at, name in enumerate(old, start=1)}
        for column, levels in source.categories.items():
            others = sum(recipes[name] for name in expanded([column], source.categories))
            recipes[indicator(column, levels[0])] = unit[0] - others
        names = expanded(order or columns_of(source), wanted)
        matrix = np.array([recipes.get(name, 0 * unit[0]) for name in names]).reshape(-1, len(unit)).T
        return cls(matrix, names, {column: tuple(levels) for column, levels in wanted.items()})

    def __call__(self, points: Points) -> Points:
        return replace(points, covariates=self.matrix[0] + points.covariates @ self.matrix[1:])
