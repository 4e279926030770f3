"""Shrunk and smooth effects of covariates, from a Gaussian process on a bounded sample.

    value = level + Σ slope · covariate + Matérn(place, covariates) + exponential(place) + nugget

Each slope is Gaussian, with a prior variance near a common one. The variances and lengths maximise the marginal
likelihood times weak priors. The slopes and the Matérn term are then kriged, and become the model's trend.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize

from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.model.smooth import Scaling, Smooth, distances, matern
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

SAMPLE = 2000  # observations

_BLOCK = 520  # the likelihood takes blocks of up to this many neighbouring observations as independent
_STEPS = 40
_LEVEL = 10.0  # the prior variance of the level, in variances of the values
_SPATIAL = 3  # parameters: the logarithms of the nugget, and of the exponential's variance and rate


@dataclass(frozen=True, eq=False)
class _Sample:
    """Standardised observations. Equal samples hash alike, so the candidates of one search share their work."""

    features: Floats
    columns: Floats  # the covariates' z-scores
    values: Floats
    noise: Floats

    @property
    def _content(self) -> tuple[bytes, ...]:
        return tuple(each.tobytes() for each in vars(self).values())

    def __hash__(self) -> int:
        return hash(self.values.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Sample) and self._content == other._content

    def blocks(self, rows: Ints) -> Iterator["_Sample"]:
        if len(rows) <= _BLOCK:
            yield _Sample(*(each[rows] for each in vars(self).values()))
            return
        places = self.features[rows, :3]
        for half in np.array_split(
            rows[np.argsort(places[:, places.var(axis=0).argmax()], kind="stable")], 2
        ):
            yield from self.blocks(half)


class _Terms(NamedTuple):
    """The variances and the inverse lengths. A term that is absent has the variance 0."""

    nugget: float
    sill: float
    rate: float
    slopes: Floats
    smooth: float
    rates: Floats

    @classmethod
    def of(cls, logs: Floats, count: int) -> Self:
        """After the spatial ones come the slopes' common variance and a factor for each, and then the Matérn's."""
        (nugget, sill, rate), slopes, smooth = np.split(np.exp(logs), [_SPATIAL, _SPATIAL + 1 + count])
        slopes = slopes[0] * slopes[1:] if len(slopes) else np.zeros(count)
        if not len(smooth):
            return cls(nugget, sill, rate, slopes, 0.0, np.zeros(3 + count))
        return cls(nugget, sill, rate, slopes, smooth[0], np.r_[smooth[1], smooth[1], smooth[1:]])

    def of_covariates(self, sample: _Sample, lags: Floats | None) -> Floats:
        total = (sample.columns * self.slopes) @ sample.columns.T
        return total if lags is None else total + self.smooth * matern(lags)

    def lags(self, sample: _Sample) -> Floats | None:
        return distances(*[sample.features * self.rates] * 2) if self.smooth else None

    def factor(self, sample: _Sample, terms: Floats) -> Floats:
        """The lower Cholesky factor of the covariance, given the sum of its terms."""
        terms += _LEVEL
        terms[np.diag_indices_from(terms)] += self.nugget + sample.noise
        return linalg.cholesky(terms.T, lower=True, overwrite_a=True, check_finite=False)


def _inverse(factor: Floats) -> Floats:
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T


def _likelihood(logs: Floats, block: _Sample, apart: Floats) -> tuple[float, Floats]:
    """A block's log-likelihood, and its gradient ½ tr((αα' - C⁻¹) ∂C), with α = C⁻¹ values."""
    terms = _Terms.of(logs, block.columns.shape[1])
    spatial, lags = terms.sill * np.exp(-terms.rate * apart), terms.lags(block)
    factor = terms.factor(block, spatial + terms.of_covariates(block, lags))
    inverse = _inverse(factor)
    alpha = inverse @ block.values
    pull = (np.outer(alpha, alpha) - inverse) / 2
    spatial *= pull
    gradient = [terms.nugget * np.trace(pull), spatial.sum(), -terms.rate * np.vdot(spatial, apart)]
    if len(logs) > _SPATIAL:
        slopes = terms.slopes * (block.columns * (pull @ block.columns)).sum(axis=0)
        gradient += [slopes.sum(), *slopes]
    if lags is not None:
        z, weights = block.features * terms.rates, terms.smooth * np.exp(-lags) * pull
        rates = 2 * ((z * (weights @ z)).sum(axis=0) - weights.sum(axis=0) @ z**2)
        gradient += [np.vdot(weights, 1 + lags), rates[:3].sum(), *rates[3:]]
    return float(-np.log(np.diag(factor)).sum() - alpha @ block.values / 2), np.array(gradient)


def _priors(count: int) -> Floats:
    """The mean and SD of each logarithm, for standardised values, places and covariates.

    The terms share the variance about equally, however many covariates there are. One covariate's slope and length
    may differ from the others' by a factor of about e. The Matérn's lengths make all of them together one mild step.
    """
    spatial = [(math.log(0.1), 4.0), (math.log(0.3), 3.0), (1.0, 3.0)]
    slopes = [(math.log(0.3 / count), 4.0), *[(0.0, 2.0)] * count]
    smooth = [(math.log(0.3), 3.0), (0.0, 3.0), *[(math.log(0.4 * math.sqrt(3 / count)), 1.0)] * count]
    return np.array([*spatial, *slopes, *smooth]).T


@lru_cache(maxsize=16)
def _tuned(sample: _Sample, size: int) -> tuple[Floats, float]:
    """The likeliest values of the first `size` parameters, and their log posterior density."""
    means, sds = _priors(sample.columns.shape[1])[:, :size]
    blocks = [
        (each, distances(*[each.features[:, :3]] * 2))
        for each in sample.blocks(np.arange(len(sample.values)))
    ]

    def loss(logs: Floats) -> tuple[float, Floats]:
        value, gradient = map(sum, zip(*(_likelihood(logs, *each) for each in blocks), strict=True))
        scores = (logs - means) / sds
        return scores @ scores / 2 - value, scores / sds - gradient

    bounds, limits = optimize.Bounds(means - 9, means + 5), {"maxfun": _STEPS, "ftol": 0.0, "gtol": 0.2}
    found = optimize.minimize(loss, means, jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
    return found.x, -float(found.fun)


@lru_cache(maxsize=64)
def _kriged(sample: _Sample, logs: tuple[float, ...]) -> tuple[Floats, float]:
    """C⁻¹ values; and the mean share of its own weight by which a value moves the covariates' terms at itself."""
    terms = _Terms.of(np.array(logs), sample.columns.shape[1])
    own = terms.of_covariates(sample, terms.lags(sample))
    spatial = terms.sill * np.exp(-terms.rate * distances(*[sample.features[:, :3]] * 2))
    factor = terms.factor(sample, spatial + own)
    alpha = linalg.cho_solve((factor, True), sample.values, check_finite=False)
    if not terms.smooth:
        return alpha, 0.0
    inverse = _inverse(factor)
    return alpha, max(float(np.mean(np.einsum("ij,ij->i", own, inverse) / np.diag(inverse))), 0.0)


class Effects(NamedTuple):
    slopes: Floats
    smooth: Smooth | None
    tuning: tuple[float, ...]  # the logarithms of the variances and rates, for a fit to part of the same data


def fit_effects(
    points: Points, metric: Metric, smooth: bool, tuning: tuple[float, ...] = (), free: Mask | bool = True
) -> Effects:
    """Estimate the effects of the points' covariates, with the variances and lengths of `tuning` if there is one.

    Only `free` covariates have an effect.
    Covariates that raise the log posterior by less than 1, Akaike's price of one variance, get no effect at all.
    """
    count, scaling = points.covariates.shape[1], Scaling(metric, points.coords, points.covariates)
    unit, sds = points.values.std() or 1.0, points.covariates.std(axis=0)
    varying = (np.ptp(points.covariates, axis=0) > 0) & free
    sds, used = np.where(varying, sds, np.inf), np.r_[1, 1, 1, varying]
    sample = _Sample(
        scaling(points.coords, points.covariates) * used,
        (points.covariates - points.covariates.mean(axis=0)) / sds,
        (points.values - points.values.mean()) / unit,
        np.square(points.attributes.get("error", np.zeros(len(points))) / unit),
    )
    if not tuning:
        logs, density = _tuned(sample, _SPATIAL + 1 + count + smooth * (2 + count))
        tuning = tuple(logs[: None if density > _tuned(sample, _SPATIAL)[1] + 1 else _SPATIAL].tolist())
    if len(tuning) == _SPATIAL:
        return Effects(np.zeros(count), None, tuning)
    terms, (alpha, own) = _Terms.of(np.array(tuning), count), _kriged(sample, tuning)
    slopes = unit * terms.slopes * (alpha @ sample.columns) / sds
    if not terms.smooth:
        return Effects(slopes, None, tuning)
    return Effects(
        slopes, Smooth(scaling, terms.rates * used, unit * terms.smooth * alpha, own / terms.smooth), tuning
    )
