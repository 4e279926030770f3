"""The structures of a covariance: in space alone, in space and time, or of two variables."""

from snnpl_dask.model.structures.base import SPATIAL, Structure
from snnpl_dask.model.structures.bivariate import Bivariate
from snnpl_dask.model.structures.space_time import Gneiting, Persistent, Separable

STRUCTURES: dict[str, Structure] = {
    each.name: each for each in (SPATIAL, Persistent(), Separable(), Gneiting(), Bivariate())
}
