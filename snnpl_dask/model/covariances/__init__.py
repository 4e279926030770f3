"""The covariances, by name. A new one is one file and one entry here."""

from snnpl_dask.model.covariances.base import Covariance
from snnpl_dask.model.covariances.exponential import Exponential
from snnpl_dask.model.covariances.matern import Matern
from snnpl_dask.model.covariances.nested import Nested
from snnpl_dask.model.covariances.spherical import Spherical
from snnpl_dask.model.covariances.two_matern import TwoMatern
from snnpl_dask.model.covariances.wendland import Wendland

COVARIANCES: dict[str, Covariance] = {
    each.name: each for each in (Matern(), Wendland(), Nested(), TwoMatern(), Exponential(), Spherical())
}
