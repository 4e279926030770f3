"""A sum of terms and its derivatives as products of functions, for arrays and for the kernels' tables.

Everything is divided by the standard deviations of the two observations, which the derivatives hold constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from snnpl_dask.model.field import Field
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.structures.base import Decorrelation, Structure, Term
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.lookup import LagTable

# The first rows of both sets of functions are 0, 1, and 1 only for an observation with itself.
ZERO, ONE, ITSELF, OWN_ROWS = 0, 1, 2, 3

_KEY_LAGS = (2.0**-30, 2.0**30)
# Of central differences. With less, rounding would move the estimates that the data hardly hold.
_STEP = 1e-3


class TermTable(NamedTuple):
    """A sum of terms and its derivatives, tabulated for the kernels.

    With A a row of `across` and S one of `space`, 1 - ρ = constant + Σ weight · (A + S - A S).
    The rows that it uses, which come first, then become 1 - A and 1 - S.
    A derivative of 1 - ρ is Σ factor · A · S.
    """

    space: LagTable
    across: LagTable
    sign: float
    shrinkage: int  # the row of `across` that multiplies squared lags in space
    constant: float
    terms: Ints  # rows of across and of space
    weights: Floats
    used: tuple[int, int]  # the ends of the rows that the terms use
    products: Ints  # the derivative's number, and rows of across and of space
    factors: Floats
    derivative_count: int


def _derivative(
    above: Decorrelation | None, below: Decorrelation | None, step: float, probes: Floats
) -> Decorrelation | None:
    """A function's derivative by a parameter, as a central difference; None if it does not depend on that."""
    if above is None or below is None:
        return None
    high, low = above(probes), below(probes)
    if not (np.abs(high - low) > 1e-11 * np.abs(high)).any():
        return None
    return lambda lags: (above(lags) - below(lags)) / (2 * step)


def _by_log_square(function: Decorrelation) -> Decorrelation:
    return lambda lags: (function(lags * (1 + _STEP)) - function(lags * (1 - _STEP))) / (4 * _STEP)


@dataclass(frozen=True, eq=False)
class TermDerivatives:
    """A field's decorrelation, with its derivatives by `names`, and with `turning` by the log of the squared lag."""

    field: Field
    same_place: float  # a lag that is only the rounding of coordinates
    names: Sequence[str] = ()
    turning: bool = False

    @property
    def _structure(self) -> Structure:
        return self.field.family.structure

    def _terms(self, params: Params) -> list[Term]:
        return self._structure.terms(self.field.family.covariance, params)

    def _shrinkage(self, params: Params) -> Decorrelation | None:
        if self._structure.shrinkage(np.empty(0), params) is None:
            return None
        return partial(self._structure.shrinkage, params=params)  # type: ignore[return-value]

    @cached_property
    def _recipe(self) -> tuple[list[Decorrelation], list[Decorrelation], TermTable]:
        """The functions across slices, those in space, and the table that combines them, not yet tabulated."""
        params, terms = self.field.params, self._terms(self.field.params)
        across: list[Decorrelation] = []
        space: list[Decorrelation] = []

        def row(rows: list[Decorrelation], function: Decorrelation | None) -> int:
            if function is None:
                return ONE
            rows.append(function)
            return OWN_ROWS + len(rows) - 1

        terms_rows = [
            (row(across, term.across), ITSELF if term.noise else row(space, term.space))
            if term.weight or self.names
            else (ONE, ONE)
            for term in terms
        ]
        used = OWN_ROWS + len(across), OWN_ROWS + len(space)
        shrink, by_square = self._shrinkage(params), {}
        if shrink is not None or self.turning:
            by_square = {
                at: row(space, _by_log_square(term.space)) for at, term in enumerate(terms) if term.space
            }
        products: list[tuple[int, int, int, float]] = []
        lags, key_lags = self._probes
        for number, name in enumerate(self.names):
            step = self._step(name)
            above, below = ({**params, name: params[name] + side * step} for side in (1, -1))
            for at, (term, high, low) in enumerate(
                zip(terms, self._terms(above), self._terms(below), strict=True)
            ):
                (a, s), weight = terms_rows[at], term.weight / term.unit
                if high.weight != low.weight:
                    products.append((number, a, s, (low.weight - high.weight) / (2 * step * term.unit)))
                if change := _derivative(high.across, low.across, step, key_lags):
                    products.append((number, row(across, change), s, weight))
                if change := _derivative(high.space, low.space, step, lags):
                    products.append((number, a, row(space, change), weight))
                if at in by_square and _derivative(
                    self._shrinkage(above), self._shrinkage(below), step, key_lags
                ):
                    shrinking = partial(self._shrinking, term, above, below, step)
                    products.append((number, row(across, shrinking), by_square[at], weight))
        for at in by_square if self.turning else ():
            products.append(
                (len(self.names), terms_rows[at][0], by_square[at], terms[at].weight / terms[at].unit)
            )
        kept = [at for at, term in enumerate(terms) if term.weight and not term.noise]
        weights = np.array([terms[at].weight / terms[at].unit for at in kept])
        noise = sum(term.weight / term.unit for term in terms if term.noise)
        listed, pairs = np.array(products).reshape(-1, 4), np.array([terms_rows[at] for at in kept])
        empty = LagTable(np.empty((0, 0, 0)), 0)
        table = TermTable(
            empty,
            empty,
            self._structure.axis.sign,
            row(across, shrink),
            float(
                noise if self._structure.axis.sign < 0 else 1 - weights.sum()
            ),  # in time, with all its digits
            np.where(pairs == ONE, ZERO, pairs),
            weights,
            used,
            listed[:, :3].astype(np.int64, order="C"),
            listed[:, 3].copy(),
            len(self.names) + self.turning,
        )
        return across, space, table

    @property
    def _probes(self) -> tuple[Floats, Floats]:
        """Lags in space and in keys at which to test whether a function depends on a parameter."""
        parameters, params = self.field.family.parameters, self.field.params
        lengths, times = (
            [params[name] for name, each in parameters.items() if each.unit == unit]
            for unit in ("length", "time")
        )
        return 0.3 * np.array(lengths), np.array(times or [1.0])

    def _step(self, name: str) -> float:
        parameter, params = self.field.family.parameters[name], self.field.params
        if parameter.positive or not parameter.unit.endswith("variance"):
            return parameter.step(params[name], _STEP)
        sill = params["sill" if parameter.unit == "variance" else "secondary_sill"]
        return _STEP * (params[name] + 1e-3 * sill)

    def _shrinking(self, term: Term, above: Params, below: Params, step: float, lags: Floats) -> Floats:
        """The term's correlation across slices, times the derivative of the logarithm of the shrinkage."""
        high, low = (np.log(self._structure.shrinkage(lags, each)) for each in (above, below))  # type: ignore[arg-type]
        return (1 - term.across(lags) if term.across else 1) * (high - low) / (2 * step)

    def table(self, longest: float) -> TermTable:
        across, space, table = self._recipe
        in_space = LagTable.of(partial(_rows, space), self.same_place, max(longest, self.same_place))
        in_keys = LagTable.of(partial(_rows, across), *_KEY_LAGS)
        # The first segment of each takes every shorter lag, and holds the value at 0.
        in_space.coefficients[:, 0] = in_keys.coefficients[:, 0] = 0
        in_keys.coefficients[:, 0, 0] = _rows(across, np.zeros(1))[:, 0]
        return table._replace(space=in_space, across=in_keys)

    def __call__(self, lags: Floats, key_lags: Floats, itself: bool = False) -> Floats:
        """Rows: 1 - ρ, then its derivatives. With `itself` they are of an observation with itself."""
        across, space, table = self._recipe
        own = np.array([[0.0], [1.0], [itself]]).repeat(len(lags), axis=1)
        a = np.vstack([own, _rows(across, key_lags)])
        distinct, rows = np.unique(lags * np.sqrt(a[table.shrinkage]), return_inverse=True)
        s = np.vstack(
            [
                own,
                (_rows(space, np.maximum(distinct, self.same_place)) * (distinct > self.same_place))[:, rows],
            ]
        )
        first, second = a[table.terms[:, 0]], s[table.terms[:, 1]]
        result = np.zeros((1 + table.derivative_count, len(lags)))
        result[0] = (not itself) * (table.constant + table.weights @ (first + second - first * second))
        for functions, end in zip((a, s), table.used, strict=True):
            functions[OWN_ROWS:end] = 1 - functions[OWN_ROWS:end]
        for (number, i, j), factor in zip(table.products.tolist(), table.factors.tolist(), strict=True):
            result[1 + number] += factor * a[i] * s[j]
        return result


def _rows(functions: Sequence[Decorrelation], lags: Floats) -> Floats:
    return np.array([function(lags) for function in functions]).reshape(len(functions), len(lags))
