"""Each observation's error when its neighbours predict it, in standard deviations, with no fitted model.

A fit would be bent by the very values that are sought. So a small working model is chosen from a fixed list, by
criteria that a few wild values hardly move: a covariance, a transform of the values and slopes for the covariates.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics import gaussian
from snnpl_dask.numerics.arrays import Floats, Ints, Mask

PREDICTORS = 12
FEWEST = 8  # values, below which nothing can be said of their spread

_SPARE = 8  # neighbours that step in for those that are set aside
_TRIAL = 150  # observations that choose the covariance
# Smooth or rough; the scale as a multiple of a neighbourhood's radius; the nugget as a share of the variogram there.
_COVARIANCES = list(itertools.product((False, True), (0.7, 6.0), (0.01, 0.15, 1.5)))
# A power, and how far its origin lies beyond the values, as a share of the way from their end to their median.
_POWERS = ((0.5, 0.01), (0.25, 0.01), (0.0, 0.1), (0.0, 0.3), (0.0, 1.0), (0.0, 3.0))
_CLEARLY_LIKELIER = 3.0  # half the 5% point of chi-squared with two degrees of freedom: a power and an origin
_MEDIAN_SIZE = 0.6745  # of a standard Gaussian value

# Targets, some observations, and each target's neighbours among those.
Part = tuple[Points, Points, Ints]


def neighbours_of(data: Data, metric: Metric, targets: Points) -> list[Part]:
    """The nearest other observations, in the target's own step."""
    parts = []
    for batch in nearest(data, metric, targets.identity, min(PREDICTORS + _SPARE, data.n), leave_out=True):
        used = np.unique(batch.index[batch.index >= 0])
        index = np.full((len(batch.rows), PREDICTORS + _SPARE), -1)
        index[:, : batch.index.shape[1]] = np.where(batch.index < 0, -1, np.searchsorted(used, batch.index))
        parts.append((targets.take(batch.rows), batch.pool.take(used), index))
    return parts


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The observations to judge and their neighbours, in a random order that follows from their identities."""

    points: Points
    positions: Floats
    targets: Ints  # among the points
    index: Ints  # (targets, width), nearest first; -1 for none
    typical: Mask  # the targets that were drawn at random, and not for their values

    @classmethod
    def of(cls, data: Data, metric: Metric, typical: Sequence[Part], unusual: Sequence[Part]) -> Self:
        parts = [*typical, *unusual]
        points = concatenate([*(part[0] for part in parts), *(part[1] for part in parts)])
        keys = data.frame.sort_keys(points.identity, 0, "suspects")
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        starts = np.cumsum([sum(len(part[0]) for part in parts), *(len(part[1]) for part in parts)])
        index = np.vstack(
            [np.where(own < 0, -1, numbers[own + at]) for (_, _, own), at in zip(parts, starts, strict=False)]
        )
        targets, rows = np.unique(numbers[: starts[0]], return_index=True)
        points, drawn = points.take(first), rows < sum(len(part[0]) for part in typical)
        return cls(points, metric.embed(points.coords), targets, index[rows], drawn)

    def members(self, aside: Mask) -> Ints:
        """Each target, and then its nearest neighbours that are not set aside."""
        index = np.where(np.isin(self.index, self.targets[aside]), -1, self.index)
        order = np.argsort(index < 0, axis=1, kind="stable")[:, :PREDICTORS]
        return np.column_stack([self.targets, np.take_along_axis(index, order, axis=1)])

    def lags(self, members: Ints) -> Floats:
        offsets = self.positions[members] - self.positions[members[:, :1]]
        return np.sqrt(
            sum(np.square(axis[:, :, None] - axis[:, None]) for axis in offsets.transpose(2, 0, 1))
        )


@dataclass(frozen=True)
class _Power:
    """A Box-Cox transform of (value - origin) / unit. It is a straight line below 1, so every value has one."""

    power: float
    origin: float
    unit: float  # negative to draw in the lower tail

    def __call__(self, values: Floats) -> Floats:
        x = (values - self.origin) / self.unit
        logs = np.log(np.maximum(x, 1))
        return (np.expm1(self.power * logs) / self.power if self.power else logs) + np.minimum(x - 1, 0)

    def slope(self, values: Floats) -> Floats:
        return np.maximum((values - self.origin) / self.unit, 1) ** (self.power - 1) / abs(self.unit)

    def inverse(self, z: Floats) -> Floats:
        above = np.maximum(z, 0)
        logs = np.log1p(self.power * above) / self.power if self.power else np.minimum(above, 300)
        return self.origin + self.unit * (np.exp(logs) + np.minimum(z, 0))


def _transforms(values: Floats) -> list[_Power]:
    """The transforms to try: a linear one, then those that draw in the upper or lower tail by various amounts."""
    low, high = np.quantile(values, [0.03, 0.97], method="nearest").tolist()
    found = []
    for side, end in ((1, low), (-1, high)):
        if len(inside := values[side * (values - end) > 0]):
            half = float(np.median(inside)) - end
            found += [_Power(power, end - share * half, share * half) for power, share in _POWERS]
    if low > 0:
        found.append(_Power(0.0, 0.0, values[values > 0].min() / 2))
    return [_Power(1.0, low, high - low or np.ptp(values) or 1.0), *found]


@dataclass(frozen=True, eq=False)
class Errors:
    """Each target's standardised leave-one-out error.

    Those that are set aside are predicted too, but they predict and estimate nothing.
    """

    sizes: Floats  # in standard deviations of the errors near the target
    plain_sizes: Floats  # in those of all the errors, which wild neighbours cannot inflate
    expected: Floats
    count: int  # of the errors behind the standard deviation

    @classmethod
    def of(cls, hoods: Neighbourhoods, aside: Mask) -> Self | None:
        """Compute the errors, or return None if too few values vary and have neighbours."""
        members, points = hoods.members(aside), hoods.points
        values, judged = points.values[hoods.targets], members[:, 1] >= 0
        distinct, counts = np.unique(values[hoods.typical & ~aside], return_counts=True)
        used = hoods.typical & ~aside & judged
        if counts.max() > max(2, counts.sum() / 10):  # such as dry gauges, which say nothing of the spread
            used &= values != distinct[counts.argmax()]
        if used.sum() < FEWEST:
            return None
        covariates = _standardised(points.covariates, hoods.targets[used])
        lags = hoods.lags(members)
        precision = _best_precision(lags, members, _normal_scores(points, covariates), used)
        own = np.sqrt(np.where(judged, precision[:, 0, 0], 1.0))
        contrasts = precision[:, 0] / own[:, None]  # from a neighbourhood's values to its target's error
        design = np.einsum("nk,nkp->np", contrasts, covariates[members])

        transforms = _transforms(values[hoods.typical & ~aside])
        tables = np.column_stack([transform(points.values) for transform in transforms])
        errors = np.einsum("nk,nkt->nt", contrasts, tables[members])
        slopes, leverage = _robust_slopes(design, errors, used)
        errors -= design @ slopes
        # Laplace's likelihood, which a wild error moves less than Gauss's.
        spread = np.maximum(np.abs(errors[used]).mean(axis=0), 1e-300)
        fits = [np.log(each.slope(values[used])).sum() for each in transforms] - used.sum() * np.log(spread)
        fits[0] += _CLEARLY_LIKELIER
        best = int(np.argmax(fits))
        transform, residuals = transforms[best], tables[:, best] - covariates @ slopes[:, best]
        error = errors[:, best]

        expected = transform.inverse(tables[hoods.targets, best] - error / own)
        local = _local_variances(precision, residuals[members], error, _freedom(points.values, members), used)
        widening = np.where(used, np.maximum(1 - leverage, 1e-3), 1 + leverage)
        sizes = np.abs(error) * judged / np.sqrt(widening)
        plain = float(np.median(sizes[used])) / _MEDIAN_SIZE or float(sizes[used].mean())
        if not plain > 1e-12 * np.abs(tables[hoods.targets[used], best]).mean():  # no more than rounding
            return None
        local *= np.mean(sizes[used] ** 2 / local[used])
        known = (points.attributes.get("error", np.zeros(len(points))) * transform.slope(points.values)) ** 2
        known = np.einsum("nk,nk->n", contrasts**2, known[members])
        return cls(
            sizes / np.sqrt(np.maximum(local, known)),
            sizes / np.sqrt(np.maximum(plain**2, known)),
            np.clip(expected, distinct[0], distinct[-1]) if hoods.typical.all() else expected,
            int(used.sum()),
        )


def _standardised(covariates: Floats, rows: Ints) -> Floats:
    """Standardise the covariates that vary in the rows. It keeps none if the rows are too few for their slopes."""
    varies = np.ptp(covariates[rows], axis=0) > 0
    some = covariates[:, varies & (3 * varies.sum() < len(rows))]
    return (some - some[rows].mean(axis=0)) / some[rows].std(axis=0)


def _normal_scores(points: Points, covariates: Floats) -> Floats:
    """The values' ranks as Gaussian values, less what the covariates explain."""
    _, ranks, counts = np.unique(points.values, return_inverse=True, return_counts=True)
    shares = (np.cumsum(counts) - counts / 2) / len(points)
    scores = np.array(list(map(gaussian.quantile, shares.tolist())))[ranks]
    centred = covariates - covariates.mean(axis=0)
    return scores - centred @ np.linalg.lstsq(centred, scores)[0]


def _precision(lags: Floats, present: Mask, smooth: bool, scale: float, nugget: float) -> Floats:
    """The inverse covariance of each neighbourhood, with an unknown mean. A lag of 1 is the usual radius."""

    def correlation(x: Floats) -> Floats:
        return np.exp(-x) * (1 + x) if smooth else np.exp(-x)

    noise = nugget * (1 - correlation(np.array(1 / scale)))
    both = present[:, :, None] & present[:, None]
    inverse = np.linalg.inv(correlation(lags / scale) * both + noise * np.eye(lags.shape[1])) * both
    sums = inverse.sum(axis=2)
    return inverse - sums[:, :, None] * (sums / sums.sum(axis=1, keepdims=True))[:, None]


def _best_precision(lags: Floats, members: Ints, scores: Floats, used: Mask) -> Floats:
    """The neighbourhoods' precisions under the covariance by which the scores predict one another best."""
    present, rows = members >= 0, np.flatnonzero(used)[:_TRIAL]
    lags = lags / (np.median((lags[:, 0] * present)[used].max(axis=1)) or 1.0)

    def loss(covariance: tuple[bool, float, float]) -> float:
        first = _precision(lags[rows], present[rows], *covariance)[:, 0]
        own = np.sqrt(first[:, 0])
        errors = (first * scores[members[rows]]).sum(axis=1) / own
        return float(np.log(np.abs(errors).mean() + 1e-300) - np.log(own).mean())

    return _precision(lags, present, *min(_COVARIANCES, key=loss))


def _robust_slopes(design: Floats, errors: Floats, used: Mask) -> tuple[Floats, Floats]:
    """Slopes for each column of errors, by least squares that discount the large ones; and each row's leverage."""
    slopes, rows = np.zeros((design.shape[1], errors.shape[1])), design[used]
    if not design.shape[1]:
        return slopes, np.zeros(len(design))
    gram = rows.T @ rows
    ridge = (np.trace(gram) / rows.size / 10 + 1e-100) * np.eye(len(gram))  # a tenth of an observation
    for column, own in enumerate(errors[used].T):
        for _ in range(3):
            sizes = np.abs(own - rows @ slopes[:, column])
            limit = 3 * np.median(sizes) / _MEDIAN_SIZE + 1e-300
            weighted = rows.T * np.square(limit / np.maximum(sizes, limit))
            slopes[:, column] = np.linalg.solve(weighted @ rows + ridge, weighted @ own)
    return slopes, (design * np.linalg.solve(gram + ridge, design.T).T).sum(axis=1)


def _freedom(values: Floats, members: Ints) -> Ints:
    """The number of distinct values among each target's neighbours, less one."""
    ordered = np.sort(np.where(members[:, 1:] >= 0, values[members[:, 1:]], np.nan), axis=1)
    return (np.diff(ordered, axis=1) > 0).sum(axis=1)


def _local_variances(precision: Floats, values: Floats, errors: Floats, freedom: Ints, used: Mask) -> Floats:
    """The variance that each target's neighbours show among themselves, drawn towards the common one.

    The common one weighs more the less the neighbourhoods differ beyond chance (Smyth 2004).
    """
    # Subtracting the target's share of the sum would lose every digit beside a wild value.
    others = np.column_stack(
        [values[:, 0] - errors / np.sqrt(np.maximum(precision[:, 0, 0], 1e-300)), values[:, 1:]]
    )
    others = others - others[:, 1:2]
    squares = np.maximum(np.einsum("nk,nk->n", np.einsum("nkl,nl->nk", precision, others), others), 0)
    rows = used & (freedom > 0) & (squares > 0)
    if rows.sum() < FEWEST:
        return np.ones(len(errors))
    # The logarithm of a mean square has about this bias and this variance. SciPy's exact ones are slow to import.
    inverse = 1 / freedom[rows]
    logs = np.log(squares[rows] * inverse) + inverse + inverse**2 / 3
    excess = logs.var() - np.mean(2 * inverse + 2 * inverse**2 + inverse**3)
    weight = min(1 + 2 / max(excess, 1e-9), rows.sum())  # solves trigamma(weight / 2) = excess, nearly
    return (weight * np.exp(logs.mean()) + squares) / (weight + freedom)
