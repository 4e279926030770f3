"""The marginal distributions, by name."""

from snnpl_dask.model.marginals.base import Gaussian, Marginal
from snnpl_dask.model.marginals.counted import Binomial, Counts
from snnpl_dask.model.marginals.power import BoxCox, Censored, Log
from snnpl_dask.model.marginals.sinh_arcsinh import SinhArcsinh
from snnpl_dask.model.marginals.tukey_h import TukeyH

MARGINALS: dict[str, Marginal] = {
    each.name: each
    for each in (Gaussian(), SinhArcsinh(), TukeyH(), Log(), BoxCox(), Censored(), Counts(), Binomial())
}
