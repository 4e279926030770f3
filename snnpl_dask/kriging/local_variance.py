"""The field's variance near each target, from how well the observations there predict one another.

Each observation has a squared standardised error z², when predicted from its nearest others. A target's k nearest
get the weights w = (1 - (lag / k-th lag)²)^power, which fall to 0 at the edge, so the estimate is continuous:

    variance = (Σ w z² + prior · wider) / (Σ w + prior)

`wider` is the same estimate in a one-in-sixteen subsample, whose errors are at four times the lag, and so on up to
the model's own variance. Errors at short lags say little about long ones, so a level fades out as a target lies deeper
in a gap. Depth is the nearest lag over the k-th.

A model for wide gaps goes further: each level scales only the part of a target's kriging variance that the level's own
errors have, beyond those of the finer levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.kriger import Kriger, Latent
from snnpl_dask.model.local import Smoothing
from snnpl_dask.neighbours.levels import subsamples
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats, Mask

_PREDICTORS = 12  # of each observation's error
_FINE, _COARSE = 64, 40  # errors behind an estimate
_COARSE_POWER = 2
_SMALLEST_LEVEL = 60
_FINE_FADE, _COARSE_FADE = (0.25, 0.65), (0.4, 1.0)  # depths; among the data it is about 1 / √k
_LEAST = 1e-6  # of the model's variance, so that a lake's gaps keep some


def squared_errors(points: Points, latent: Latent) -> Floats:
    """The squared standardised errors z² of some standardised observations."""
    noise = 0.0 if points.noise is None else points.noise
    scores = (points.values - latent.means) / np.sqrt(np.maximum(latent.variances + noise, 1e-30))
    return expected_squares(scores, points.attributes.get("censored", 0.0) > 0)


def expected_squares(scores: Floats, censored: Mask | bool) -> Floats:
    """z², or its expectation where z is known only to lie below its score."""
    if not np.any(censored):
        return scores**2
    from scipy.special import erfcx

    return np.where(censored, 1 - scores * np.sqrt(2 / np.pi) / erfcx(-scores / np.sqrt(2)), scores**2)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The weighted squared errors near some targets, at each level of the data.

    Σ w, Σ w z², the depth and the errors' mean kriging variance, as (4, targets).
    """

    fine: dict[float, Floats]  # by the kernel's power
    coarse: list[Floats]  # from the widest level down

    def variance(self, smoothing: Smoothing, kriged: Floats | None = None) -> Floats:
        """The local variance, as a multiple of the model's or of the targets' `kriged` variances.

        Where few errors stand behind it, its own uncertainty raises it.
        """
        wider: Floats | float = 1.0
        shared = wider
        for weight, total, depth, seen in self.coarse:
            own = (total + smoothing.coarse_prior * wider) / (weight + smoothing.coarse_prior)
            wider = _faded(own, wider, depth, *_COARSE_FADE)
            shared = _shared(wider, shared, seen, kriged)
        weight, total, depth, seen = self.fine[smoothing.power]
        own = smoothing.factor * (total + smoothing.prior * wider) / (weight + smoothing.prior)
        variance = np.maximum(_faded(own, wider, depth, *_FINE_FADE), _LEAST)
        # Student's t has the variance ν / (ν - 2). The wider levels count for a few observations at least.
        return _shared(variance * (1 + 2 / (weight + smoothing.prior + 4)), shared, seen, kriged)


def _shared(own: Floats, wider: Floats | float, seen: Floats, kriged: Floats | None) -> Floats:
    """Blend two local variances: `own` for the share of `kriged` that this level has seen, `wider` for the rest."""
    return (
        own if kriged is None else wider + (own - wider) * seen / np.maximum(np.maximum(kriged, seen), 1e-300)
    )


def _faded(own: Floats, wider: Floats | float, depth: Floats, start: float, end: float) -> Floats:
    t = np.clip((depth - start) / (end - start), 0, 1)
    return own + t * t * (3 - 2 * t) * (wider - own)


def coarse_levels(data: Data, seed: int) -> list[Data]:
    """The data, and then nested one-in-sixteen subsamples of it."""
    return subsamples(data, seed, "local variance", _SMALLEST_LEVEL, finest=2)[::2]


@dataclass(frozen=True, eq=False)
class LocalErrors:
    levels: tuple[tuple[Data, Kriger], ...]  # the finest first

    @classmethod
    def of(cls, kriger: Kriger, data: Data, seed: int) -> Self:
        """Prepare leave-one-out errors on subsamples of `data`, which is standardised and has no covariates."""
        levels = coarse_levels(data, seed)
        return cls(tuple((level, kriger.from_nearest(level, _PREDICTORS)) for level in levels))

    def variance(
        self, kriger: Kriger, identity: Floats, smoothing: Smoothing, kriged: Floats | None
    ) -> Floats:
        """The local variance at some targets, as in `Evidence.variance`, and as finely as `kriger` asks for it."""

        def variances(places: Floats) -> Floats:
            return self.near(places, [smoothing.power]).variance(smoothing)[:, None]

        def sums(places: Floats) -> Floats:
            evidence = self.near(places, [smoothing.power])
            return np.vstack([evidence.fine[smoothing.power], *evidence.coarse]).T

        if kriged is None:
            return kriger.smooth(variances, identity)[:, 0]
        fine, *coarse = np.split(kriger.smooth(sums, identity).T, len(self.levels))
        return Evidence({smoothing.power: fine}, coarse).variance(smoothing, kriged)

    def near(self, coords: Floats, powers: Sequence[float]) -> Evidence:
        fine = _sums(*self.levels[0], coords, _FINE, powers)
        coarse = [_sums(*level, coords, _COARSE, [_COARSE_POWER])[0] for level in self.levels[:0:-1]]
        return Evidence(dict(zip(powers, fine, strict=True)), coarse)


def _sums(data: Data, kriger: Kriger, coords: Floats, k: int, powers: Sequence[float]) -> Floats:
    sums, pool = np.zeros((len(powers), 4, len(coords))), None
    for batch in nearest(data, kriger.model.metric, coords if data.n > 2 else coords[:0], min(k, data.n)):
        if batch.pool is not pool:
            pool, errors = batch.pool, np.append(np.full(len(batch.pool), np.nan), 0.0)
            variances = np.zeros(len(errors))
        marks = np.zeros(len(errors), np.bool_)
        marks[batch.index] = True
        if len(new := np.flatnonzero(marks & np.isnan(errors))):
            some = pool.take(new)
            latent = kriger(some, leave_out=True)
            errors[new], variances[new] = squared_errors(some, latent), latent.variances
        depths = batch.lags / batch.lags.max(axis=1, keepdims=True)
        closeness = np.maximum(1 - depths**2, 0) * (batch.index >= 0)
        sums[:, 2, batch.rows] = depths[:, 0]
        if kriger.model.field.family.covariance.for_gaps:
            seen = np.einsum("nk,nk->n", closeness, variances[batch.index])
            sums[:, 3, batch.rows] = seen / np.maximum(closeness.sum(axis=1), 1e-300)
        nearby = errors[batch.index]
        for at, power in enumerate(powers):
            weights = _raised(closeness, power)
            sums[at, 0, batch.rows] = weights.sum(axis=1)
            sums[at, 1, batch.rows] = np.einsum("nk,nk->n", weights, nearby)
    return sums


def _raised(base: Floats, power: float) -> Floats:
    """Raise to a power, by squaring where possible, which is many times faster than a general power."""
    return _raised(np.square(base), power / 2) if power % 2 == 0 else base**power
