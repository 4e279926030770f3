"""Tukey's h marginal, for heavy-tailed fields."""

import numpy as np

from snnpl_dask.model.marginals.base import Marginal
from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.numerics.arrays import Floats


class TukeyH(Marginal):
    """y = g · exp(tail · g² / 2), with 0 ≤ tail < ½. Its inverse has tail · g² = W(tail · y²), Lambert's W."""

    name = "tukey-h"
    parameters = (Parameter("tail", valid=(0.0, 0.5), ends="[)", search=(0.0, 0.49), starts=(0.1,)),)

    def from_gaussian(self, g: Floats, params: Params) -> Floats:
        return g * np.exp(params["tail"] * g * g / 2)

    def to_gaussian(self, y: Floats, params: Params) -> tuple[Floats, Floats]:
        # A finite difference at tail = 0 steps just below it, where W ends at -1/e.
        w = _lambert_w(np.maximum(params["tail"] * y * y, -0.1))
        return y * np.exp(-w / 2), -w / 2 - np.log1p(w)


def _lambert_w(x: Floats) -> Floats:
    """Lambert's W, by Winitzki's approximation and two Halley steps: several times faster than SciPy's."""
    log = np.log1p(x)
    w = log * (1 - np.log1p(log) / (2 + log))
    for _ in range(2):
        excess = w - x * np.exp(-w)
        w -= excess / (w + 1 - excess * (w + 2) / (2 * w + 2))
    return w
