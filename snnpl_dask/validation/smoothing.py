"""Choose how much the local variance is smoothed, by how well it foretells the errors of held-out values."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.folds import Fold
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.local_variance import LocalErrors, squared_errors
from snnpl_dask.kriging.predictor import kriger_for
from snnpl_dask.model.local import Smoothing
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.levels import in_memory
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.validation.check import NEIGHBOURS
from snnpl_dask.validation.patches import Patches

FLAT = Smoothing(1.0, 1e9, 1e9, 1.0)

_POWERS = (1.0, 2.0, 4.0, 8.0)
_CHOICES = [
    FLAT,
    *(
        Smoothing(*each, 1.0)
        for each in itertools.product(_POWERS, (0.3, 1, 3, 10, 30, 100, 1000), (1, 5, 30))
    ),
]
_FOLDS, _TARGETS = 10, 6000
_CLEARLY = 4.0  # a gain in log-likelihood
OUTLIER = 16.0  # a squared standardised error beyond which its cost grows only as its root


def choose_smoothing(model: Model, data: Data, seed: int) -> Smoothing:
    patches = Patches.of(data, model.plain_metric, 40, 1600, seed)
    sample, inner = (model.standardise(points) for points in (patches.points, patches.inner))
    folds = [Fold(data.frame, seed, "smoothing", number, _FOLDS) for number in range(_FOLDS)]
    folds = folds[: math.ceil(_FOLDS * _TARGETS / len(inner))]
    table = np.hstack(
        run.map_each(partial(_fold, model, patches.data, sample, inner), folds, "Local variance")
    )
    errors, variances = table[0], table[1:]
    factors = np.ones((len(variances), 1))
    for _ in range(20):
        ratios = errors / (factors * variances)
        factors *= np.maximum(np.minimum(ratios, np.sqrt(OUTLIER * ratios)).mean(axis=1, keepdims=True), 1e-3)
        factors = np.maximum(factors, 1e-6)
    ratios = errors / (factors * variances)
    costs = np.where(ratios < OUTLIER, ratios, 2 * np.sqrt(OUTLIER * ratios) - OUTLIER) + np.log(
        factors * variances
    )
    logliks = -costs.sum(axis=1) / 2
    best = int(np.argmax(logliks)) if logliks.max() > logliks[0] + _CLEARLY else 0
    return replace(_CHOICES[best], factor=float(factors[best, 0]))


def _fold(model: Model, data: Data, sample: Points, inner: Points, fold: Fold) -> Floats:
    """Rows: the squared standardised errors of the fold's values, then their variance under each choice."""
    held, rest = fold(inner), fold.rest()(sample)
    if not len(held) or len(rest) < 3:
        return np.empty((1 + len(_CHOICES), 0))
    training = in_memory(data, rest)
    kriger = (
        kriger_for(model).of(model, training, NEIGHBOURS, fold.seed, False).from_nearest(training, NEIGHBOURS)
    )
    evidence = LocalErrors.of(kriger, training, fold.seed).near(held.identity, _POWERS)
    return np.array([squared_errors(held, kriger(held)), *map(evidence.variance, _CHOICES)])
