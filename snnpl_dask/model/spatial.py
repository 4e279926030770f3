"""A whole model: all that prediction and simulation need."""

from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.model.field import Field
from snnpl_dask.model.trend import Trend
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Model:
    """observation = mean_at(location) + field.from_gaussian(g), with g a standard Gaussian field."""

    field: Field
    plain_metric: Metric  # before any stretching
    trend: Trend

    @property
    def metric(self) -> Metric:
        """The metric of the field's lags."""
        return self.field.stretch(self.plain_metric)

    def mean_at(self, points: Points) -> Floats:
        """The points carry the covariates that `trend.covariates` names, in that order."""
        return self.field.params["mean"] + self.trend.at(points)

    def standardise(self, points: Points) -> Points:
        """As a step: the values of g, with no covariates."""
        g = self.field.to_gaussian(points.values - self.mean_at(points))
        errors = {
            name: sd / np.sqrt(self.field.variance)
            for name, sd in points.attributes.items()
            if name == "error"
        }
        return replace(
            points,
            values=g,
            covariates=np.empty((len(points), 0)),
            attributes={**points.attributes, **errors},
        )
