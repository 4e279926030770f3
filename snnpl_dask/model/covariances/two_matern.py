"""A short Matérn plus a long one."""

from dataclasses import replace

from snnpl_dask.model.covariances.matern import SMOOTHNESS, Matern
from snnpl_dask.model.covariances.nested import Nested, long_part
from snnpl_dask.model.parameter import Params
from snnpl_dask.numerics.arrays import Floats


class TwoMatern(Nested):
    """C(h) = Matérn(h; scale, sill, smoothness) + Matérn(h; long_scale, long_sill, long_smoothness).

    It is for wide gaps, and is kriged from neighbours that surround them.
    """

    name = "two-matern"
    parameters = (
        *Nested.parameters,
        replace(SMOOTHNESS, name="long_smoothness", search=(0.5, 2.5)),
    )
    for_gaps = True

    def semivariance(self, lags: Floats, params: Params) -> Floats:
        return Matern().semivariance(lags, params) + Matern().semivariance(lags, long_part(params))

    def held(self, extent: float, transformed: bool) -> dict[str, float]:
        """Hold the long scale at twice the extent and, after a transform, the long smoothness at ½.

        A free long part goes to the many short lags, and then levels off inside the gaps.
        A smooth one carries slopes on beyond the data, which the inverse of a transform would blow up.
        """
        return ({"long_scale": 2 * extent} if extent else {}) | (
            {"long_smoothness": 0.5} if transformed else {}
        )
