"""The axes, beside space, along which a covariance can change. Their keys sort observations into slices."""

from dataclasses import dataclass

from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True)
class Axis:
    """An axis beside space. Two observations with the keys a and b have the lag |a + sign · b| along it."""

    name: str
    option: str  # that reads it
    sign: float = -1.0

    def lags(self, keys: Floats, others: Floats) -> Floats:
        return abs(keys + self.sign * others)


SPACE = "space"

NO_AXIS = Axis("", "")  # all the observations are one slice
TIME = Axis("time", "time")
VARIABLE = Axis("variable", "secondary", 1.0)  # the sum of two keys says which variables they are
