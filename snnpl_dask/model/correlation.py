"""What one step of a fit sends to the workers: a field's correlation and its derivatives, as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from snnpl_dask.model import anisotropy
from snnpl_dask.model.anisotropy import ISOTROPIC, Stretch
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.lookup import LagTable


@dataclass(frozen=True, eq=False)
class Correlation:
    """The table holds the decorrelation, then its derivative by each name.

    If `turning`, the last two names are azimuth and ratio. They share one function, the derivative by log lag².
    """

    names: tuple[str, ...]
    table: LagTable
    stretch: Stretch
    turning: bool

    @classmethod
    def of(cls, field: Field, lags: tuple[float, float], names: Sequence[str]) -> Self:
        """Between two unstretched lags, with derivatives by at least those of `names` on which it depends."""
        own = tuple(name for name in names if name in field.family.shaping)
        if not field.family.anisotropic:
            return cls(own, field.table(*lags, own), ISOTROPIC, False)
        azimuth, ratio = (field.params[name] for name in anisotropy.NAMES)
        table, stretch = field.table(lags[0], lags[1] / ratio, own), Stretch.of(azimuth, ratio)
        if set(names).isdisjoint(anisotropy.NAMES):
            return cls(own, table, stretch, False)
        return cls(own + anisotropy.NAMES, table.with_log_slope(), stretch, True)
