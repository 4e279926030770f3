"""A field's correlation and its derivatives as tables, which one step of a fit sends to the workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from snnpl_dask.model import anisotropy
from snnpl_dask.model.anisotropy import ISOTROPIC, Stretch
from snnpl_dask.model.field import Field
from snnpl_dask.model.structures.derivatives import TermDerivatives, TermTable
from snnpl_dask.numerics.lookup import LagTable


@dataclass(frozen=True, eq=False)
class Correlation:
    """A field's correlation as a table of the decorrelation, then of its derivative by each name.

    If `turning`, the last two names are azimuth and ratio. They share one function, the derivative by log lag².
    """

    names: tuple[str, ...]
    table: LagTable
    stretch: Stretch
    turning: bool
    terms: TermTable | None = None  # of several slices; it takes the place of `table`

    @classmethod
    def of(cls, field: Field, lags: tuple[float, float], names: Sequence[str]) -> Self:
        """Tabulate one slice between two unstretched lags, with derivatives by those `names` that it depends on."""
        own = tuple(name for name in names if name in field.family.shaping)
        stretch, turning = _stretch(field, names)
        table = field.table(lags[0], lags[1] / field.params.get("ratio", 1.0), own)
        return cls(
            own + anisotropy.NAMES * turning, table.with_log_slope() if turning else table, stretch, turning
        )

    @classmethod
    def of_terms(cls, field: Field, lags: tuple[float, float], names: Sequence[str]) -> Self:
        """Tabulate a covariance that is a sum of terms.

        There may be many slices. The derivatives are of the covariance, over a variance that they hold constant.
        Below the first of the two lags, two places are one.
        """
        family = field.family
        others = {"mean", *anisotropy.NAMES, *(each.name for each in family.marginal.parameters)}
        own = tuple(name for name in names if name in family.parameters.keys() - others)
        stretch, turning = _stretch(field, names)
        terms = TermDerivatives(field, lags[0], own, turning).table(lags[1] / field.params.get("ratio", 1.0))
        table = terms.space._replace(coefficients=terms.space.coefficients[:0])
        return cls(own + anisotropy.NAMES * turning, table, stretch, turning, terms)


def _stretch(field: Field, names: Sequence[str]) -> tuple[Stretch, bool]:
    """The field's stretch, and whether derivatives by it are wanted."""
    if not field.family.anisotropic:
        return ISOTROPIC, False
    return Stretch.of(*(field.params[name] for name in anisotropy.NAMES)), not set(names).isdisjoint(
        anisotropy.NAMES
    )
