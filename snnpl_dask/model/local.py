"""The parts of a model that vary from place to place: local variances and local covariances."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.data.metric import Metric, stretch_matrix
from snnpl_dask.errors import check_number
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.marginals import MARGINALS
from snnpl_dask.numerics.arrays import Floats, Ints

_MOST_BLENDED = 6


@dataclass(frozen=True, eq=False)
class Windows:
    """A covariance for each of a bounded number of centres. Variances are shares of the model's own."""

    centres: Floats  # (k, 2) coordinates
    blend: float  # a window counts until it is this much farther than the nearest
    params: dict[str, Floats]

    def weights(self, metric: Metric, coords: Floats) -> tuple[Ints, Floats]:
        """The windows near each location, and weights that add to 1 and change continuously."""
        from scipy.spatial import KDTree

        lags, index = KDTree(metric.embed(self.centres)).query(metric.embed(coords), _MOST_BLENDED + 1)
        reach = np.minimum(lags[:, :1] + self.blend, lags[:, -1:]) + 1e-9 * self.blend
        weights = np.maximum(reach - lags[:, :-1], 0) ** 2
        weights[weights < 1e-12 * weights[:, :1]] = 0
        return np.minimum(index[:, :-1], len(self.centres) - 1), weights / weights.sum(axis=1, keepdims=True)

    def field(self, family: Family, window: int) -> Field:
        plain = Family(family.covariance, MARGINALS["gaussian"])
        return Field(plain, {name: float(values[window]) for name, values in self.params.items()})

    def matrix(self, metric: Metric, window: int) -> Floats:
        """The matrix from the metric's positions to those in which the window's field is isotropic."""
        stretch = np.eye(3)
        if "ratio" in self.params:
            stretch[:2, :2] = stretch_matrix(self.params["azimuth"][window], self.params["ratio"][window])
        return stretch @ tangent_axes(metric, self.centres[window])


def tangent_axes(metric: Metric, centre: Floats) -> Floats:
    """Rows: east, north and up at a location."""
    if metric.flat:
        return np.eye(3)
    (sin_x, sin_y), (cos_x, cos_y) = np.sin(np.radians(centre)), np.cos(np.radians(centre))
    return np.array(
        [[-sin_x, cos_x, 0], [-sin_y * cos_x, -sin_y * sin_x, cos_y], [cos_y * cos_x, cos_y * sin_x, sin_y]]
    )


@dataclass(frozen=True)
class Smoothing:
    """How squared errors near a target become its variance. See `kriging/local_variance.py`."""

    power: float  # of the kernel: higher is narrower
    prior: float  # the weight of the wider surroundings, in observations
    coarse_prior: float  # the same, for those surroundings in their turn
    factor: float  # makes held-out errors the right size on average


@dataclass(frozen=True, eq=False)
class Local:
    """The local variation of a model: how its variance is smoothed, and any windows.

    The variance itself is derived from the data when predicting, as it has more detail than a file could hold.
    """

    smoothing: Smoothing
    windows: Windows | None = None

    def encode(self) -> dict[str, Any]:
        windows = self.windows and {
            "centres": self.windows.centres.tolist(),
            "blend": self.windows.blend,
            "params": {name: values.tolist() for name, values in self.windows.params.items()},
        }
        return {"smoothing": asdict(self.smoothing), "windows": windows}

    @classmethod
    def decode(cls, stored: dict[str, Any]) -> Self:
        smoothing = Smoothing(
            **{name: check_number(name, value) for name, value in stored["smoothing"].items()}
        )
        if (windows := stored["windows"]) is None:
            return cls(smoothing)
        centres = np.array(windows["centres"], float).reshape(-1, 2)
        params = {
            name: np.array(values, float).reshape(len(centres)) for name, values in windows["params"].items()
        }
        return cls(smoothing, Windows(centres, float(windows["blend"]), params))
