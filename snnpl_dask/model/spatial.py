"""A whole model: all that prediction and simulation need."""

from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.model.calibration import Calibration
from snnpl_dask.model.field import Field
from snnpl_dask.model.local import Local, Windows
from snnpl_dask.model.spikes import Spikes
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.model.trend import Trend
from snnpl_dask.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Model:
    """observation = mean_at(location) + field.from_gaussian(g), with g a standard Gaussian field.

    Where the marginal has a transform, that is the transformed observation.
    """

    field: Field
    plain_metric: Metric  # before any stretching
    trend: Trend
    local: Local | None = None
    kriging: str = "simple"  # unless a prediction asks for another
    inflation: float = 1.0  # of predictive variances, for the error in the parameters themselves
    clock: Clock | None = None
    secondary_transformed: bool = False  # the marginal's transform applies to a second variable too
    noise: float = 0.0  # the part of the nugget that repeats at one place show, if they were used
    calibration: Calibration | None = None  # of predictive variances, by held-out values
    spikes: Spikes | None = None  # of the data that it predicts from; they are not saved

    @property
    def windows(self) -> Windows | None:
        return None if self.local is None else self.local.windows

    @property
    def transform(self) -> PowerTransform | None:
        return self.field.family.marginal.transform(self.field.params)

    @property
    def exact(self) -> bool:
        """Whether each value gives the field itself, and not only a limit on it."""
        return self.field.family.marginal.exact

    @property
    def latent(self) -> "Model":
        """The Gaussian model of the transformed values."""
        family = self.field.family.transformed
        return replace(
            self, field=Field(family, {name: self.field.params[name] for name in family.parameters})
        )

    @property
    def as_needed(self) -> "Model":
        """The model in space alone, if its other slices are independent of the values; otherwise the model itself."""
        family, params = self.field.family, self.field.params
        if not family.structure.independent(params):
            return self
        return replace(
            self, field=Field(family.spatial, {name: params[name] for name in family.spatial.parameters})
        )

    @property
    def metric(self) -> Metric:
        """The metric of the field's lags."""
        return self.field.stretch(self.plain_metric)

    def mean_at(self, points: Points) -> Floats:
        """The mean at points that carry the covariates which `trend.covariates` names, in that order."""
        means = self.field.params["mean"] + self.trend.at(points)
        return means if self.spikes is None else means + self.spikes(points)

    def values(self, points: Points, g: Floats) -> Floats:
        """Map (n, count) values of the standard Gaussian field g to observations at the points."""
        values = self.mean_at(points)[:, None] + self.field.from_gaussian(g)
        return values if self.transform is None else self.transform.inverse(values)

    def standardise_secondary(self, points: Points) -> Points:
        """Scale the points of the second variable to the mean 0 and the variance 1."""
        params, transform = self.field.params, self.transform
        values = transform(points).values if transform and self.secondary_transformed else points.values
        sd = np.sqrt(params["secondary_sill"] + params["secondary_nugget"])
        return replace(points, values=(values - params["secondary_mean"]) / sd)

    def averaged(self, points: Points) -> Floats:
        """The share of the variance that each value lacks, because it is a mean of repeats."""
        if not self.noise or "repeats" not in points.attributes:
            return np.zeros(len(points))
        repeats, params = points.attributes["repeats"], self.field.params
        most = params["nugget"] * (1 - params.get("nugget_correlation", 0.0) ** 2)
        return np.minimum(self.noise * repeats / (repeats + 1), most) / self.field.variance

    def standardise(self, points: Points) -> Points:
        """Map observations to the standard Gaussian field g, and drop their covariates."""
        if self.noise and "repeats" in points.attributes:
            points = replace(points, attributes={**points.attributes, "averaged": self.averaged(points)})
            points = points if self.transform is None else self.transform.of_means(points)
        points = points if self.transform is None else self.transform(points)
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
