"""What one step of a fit sends to the workers: a field's correlation and its derivatives, as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from snnpl_dask.model import anisotropy
from snnpl_dask.model.anisotropy import ISOTROPIC, Stretch
from snnpl_dask.model.field import Field
from snnpl_dask.model.joint.slopes import JointSlopes, JointTable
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
    joint: JointTable | None = None

    @classmethod
    def of_joint(cls, field: Field, lags: tuple[float, float], names: Sequence[str]) -> Self:
        """Of a joint covariance. Below the first of two unstretched lags, two places are one."""
        own, turning = tuple(name for name in names if name not in anisotropy.NAMES), False
        stretch, ratio = ISOTROPIC, field.params.get("ratio", 1.0)
        if field.family.anisotropic:
            stretch, turning = Stretch.of(field.params["azimuth"], ratio), len(own) < len(names)
        joint = JointSlopes(field, lags[0], own, turning).table(lags[1] / ratio)
        table = joint.space._replace(coefficients=joint.space.coefficients[:0])
        return cls(own + anisotropy.NAMES * turning, table, stretch, turning, joint)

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
