"""Counts, and positives out of trials. A value is the count over its size, and the field gives its expectation."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.model.marginals.base import Tilted
from snnpl_dask.model.marginals.power import Inexact
from snnpl_dask.model.parameter import Parameter, Params
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.numerics.arrays import Floats

DISPERSION = Parameter("dispersion", ends="[)", search=(1e-5, 50.0))

# The trapezoid rule in t, with x = 2.5 sinh(t / 2.5) in SDs from the mode. A count of 0 leaves one long tail.
_STEPS = np.linspace(-6.0, 6.0, 31)
_NODES, _WEIGHTS = 2.5 * np.sinh(_STEPS / 2.5), np.cosh(_STEPS / 2.5) * (_STEPS[1] - _STEPS[0])
_NEWTON_STEPS = 12
_POISSON = 1e-8  # a dispersion below this is none


def counts_of(points: Points) -> Floats:
    return np.rint(points.values * points.sizes)


@dataclass(frozen=True)
class LogLink(PowerTransform):
    """z = log rate. An observed rate may be 0, so points are transformed with half a count added."""

    power: float = 0.0

    def check(self, least: float) -> None:
        pass

    def __call__(self, points: Points) -> Points:
        return replace(points, values=self.forward(self._smoothed(points)))

    def _smoothed(self, points: Points) -> Floats:
        return points.values + 0.5 / points.sizes


@dataclass(frozen=True)
class LogitLink(LogLink):
    """z = log(p / (1 - p)), for a probability p."""

    def forward(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.clip(values, 0, 1)) - np.log1p(-np.clip(values, 0, 1))

    def inverse(self, z: Floats) -> Floats:
        return np.exp(-np.logaddexp(0, -z))

    def _smoothed(self, points: Points) -> Floats:
        return (points.values * points.sizes + 0.5) / (points.sizes + 1)


class Counted(Inexact):
    """A kind of count, whose log-likelihood is concave in the field z."""

    counted = True
    size: ClassVar[str]  # the option, and the attribute, that says what each count is out of

    @abstractmethod
    def log_likelihood(self, counts: Floats, sizes: Floats, z: Floats, params: Params) -> Floats: ...

    @abstractmethod
    def slopes(self, counts: Floats, sizes: Floats, z: Floats, params: Params) -> tuple[Floats, Floats]:
        """The first derivative of the log-likelihood by z, and minus the second."""

    @abstractmethod
    def draw(self, random: np.random.Generator, size: float, rates: Floats, params: Params) -> Any:
        """A random count at each rate or probability."""

    def tilted(self, points: Points, means: Floats, variances: Floats, params: Params) -> Tilted:
        counts, sizes = counts_of(points), points.sizes
        link = self.transform(params)
        assert link is not None
        rough = link(points).values
        weights = self.slopes(counts, sizes, rough, params)[1] * variances
        mode = (means + weights * rough) / (1 + weights)
        for _ in range(_NEWTON_STEPS):
            slope, curvature = self.slopes(counts, sizes, mode, params)
            mode += np.clip((slope * variances + means - mode) / (curvature * variances + 1), -1, 1)
        sd = np.sqrt(variances / (curvature * variances + 1))
        z = mode[:, None] + sd[:, None] * _NODES
        logs = self.log_likelihood(counts[:, None], sizes[:, None], z, params)
        logs -= (z - means[:, None]) ** 2 / (2 * variances[:, None])
        top = logs.max(axis=1)
        masses = np.exp(logs - top[:, None]) * _WEIGHTS
        total = masses.sum(axis=1)
        first, second = ((masses * _NODES**power).sum(axis=1) / total for power in (1, 2))
        evidence = top + np.log(total * sd / np.sqrt(2 * np.pi * variances))
        return Tilted(evidence, mode + sd * first, sd**2 * (second - first**2))


class Counts(Counted):
    """Negative binomial, with the mean μ = exposure · exp(z) and the variance μ + dispersion · μ²."""

    name = "counts"
    size = "exposure"
    parameters = (DISPERSION,)

    def transform(self, params: Params) -> PowerTransform:
        return LogLink()

    def log_likelihood(self, counts: Floats, sizes: Floats, z: Floats, params: Params) -> Floats:
        from scipy.special import betaln, gammaln

        logs, dispersion = z + np.log(sizes), params["dispersion"]
        if dispersion < _POISSON:
            return counts * logs - np.exp(np.minimum(logs, 600)) - gammaln(counts + 1)
        shape, odds = 1 / dispersion, logs + np.log(dispersion)
        ways = -betaln(counts + 1, shape) - np.log(counts + shape)
        return ways + counts * odds - (counts + shape) * np.logaddexp(0, odds)

    def slopes(self, counts: Floats, sizes: Floats, z: Floats, params: Params) -> tuple[Floats, Floats]:
        means, dispersion = sizes * np.exp(np.minimum(z, 200)), params["dispersion"]
        excess = 1 + dispersion * means
        return (counts - means) / excess, means * (1 + dispersion * counts) / excess**2

    def draw(self, random: np.random.Generator, size: float, rates: Floats, params: Params) -> Any:
        if (dispersion := params["dispersion"]) >= _POISSON:
            rates = rates * random.gamma(1 / dispersion, dispersion, len(rates))
        return random.poisson(np.minimum(size * rates, 1e18))


class Binomial(Counted):
    """Positives out of trials, each with the probability 1 / (1 + exp(-z))."""

    name = "binomial"
    size = "trials"

    def transform(self, params: Params) -> PowerTransform:
        return LogitLink()

    def log_likelihood(self, counts: Floats, sizes: Floats, z: Floats, params: Params) -> Floats:
        from scipy.special import betaln

        ways = -betaln(counts + 1, sizes - counts + 1) - np.log1p(sizes)
        return ways + counts * z - sizes * np.logaddexp(0, z)

    def slopes(self, counts: Floats, sizes: Floats, z: Floats, params: Params) -> tuple[Floats, Floats]:
        chances = LogitLink().inverse(z)
        return counts - sizes * chances, sizes * chances * (1 - chances)

    def draw(self, random: np.random.Generator, size: float, rates: Floats, params: Params) -> Any:
        return random.binomial(round(size), rates)
