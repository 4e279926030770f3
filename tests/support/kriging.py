"""Models from their parameters, and simple kriging by one dense solve a target."""

import numpy as np
from scipy.spatial.distance import cdist

from snnpl_dask.data.metric import Metric
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.trend import Trend


def model_of(params, covariance="matern", marginal="gaussian", anisotropic=False, geographic=False):
    family = Family.named(covariance, marginal, anisotropic)
    metric = Metric("chordal", "km") if geographic else Metric("planar", "unit")
    return Model(Field(family, family.completed(params)), metric, Trend())


def on_sphere(coords):
    lon, lat = np.radians(coords).T
    return 6371.0088 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def dense_kriging(coords, values, targets, covariance, k, mean=0.0, nugget=0.0):
    """Rows: the prediction, and the variance of a new observation."""
    answers = []
    for lags in cdist(targets, coords):
        near = np.argsort(lags)[:k]
        matrix = covariance(cdist(coords[near], coords[near]))
        weights = np.linalg.solve(matrix + nugget * np.eye(len(near)), covariance(lags[near]))
        answers.append(
            [mean + weights @ (values[near] - mean), matrix[0, 0] + nugget - weights @ covariance(lags[near])]
        )
    return np.array(answers).T
