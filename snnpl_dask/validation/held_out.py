"""Score predictions of held-out observations, tile by tile, beside two baselines."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.forecast import Forecast
from snnpl_dask.kriging.neighbourhoods import compact_parts
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.validation.baselines import Baselines
from snnpl_dask.validation.scores import CoverageByKey, Scored, ScoreSums

MAP_SIDE = 24  # squares along each side of the bounds, for showing where intervals fail
COLUMNS = ("x", "y", "observed", "prediction", "variance", "idw")

_FEWEST_TASKS = 16
_SMALLEST_TASK = 1000
_TASKS_AT_ONCE = 32  # whose predictions the driver holds


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The sums of the scores of some held-out values, which add across tiles and folds."""

    sums: ScoreSums
    baseline_sums: Floats  # rows: the mean, inverse distance. Columns: absolute and squared error
    by_roughness: CoverageByKey
    by_place: CoverageByKey  # keys: row · MAP_SIDE + column, from the south-west
    by_distance: CoverageByKey  # from the nearest value that was not held out

    @classmethod
    def of(
        cls,
        points: Points,
        forecast: Forecast,
        near: Baselines,
        frame: Frame,
        seed: int,
        weights: Floats | None = None,
    ) -> tuple["HeldOut", Scored]:
        """Score a forecast. Returns the sums, and each value's scores. Any `weights` have the mean 1."""
        uniforms = np.ldexp(frame.hashes(points.identity, seed, "pit").astype(np.float64), -64)
        scored, errors = Scored.at(forecast, points, uniforms), np.abs(near.errors)
        squares = np.clip(frame.fractions(points.coords) * MAP_SIDE + 1e-7, 0, MAP_SIDE - 1).astype(np.int64)
        return cls(
            ScoreSums.of(forecast, points.values, scored, weights),
            (np.array([errors, errors**2]) * (1 if weights is None else weights)).sum(axis=2).T,
            CoverageByKey.by_size(near.roughness, scored.covered, weights),
            CoverageByKey.of(squares[:, 0] + MAP_SIDE * squares[:, 1], scored.covered),
            CoverageByKey.by_size(near.distances, scored.covered, weights),
        ), scored

    def __add__(self, other: "HeldOut") -> "HeldOut":
        return HeldOut(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    @property
    def scores(self) -> dict[str, float | list[float]]:
        return self.sums.scores | {
            "coverage_50": float(self.sums.sums[-1] / self.sums.n),
            "coverage_by_fifth": self.by_roughness.in_groups(5),
        }

    @property
    def baselines(self) -> dict[str, dict[str, float]]:
        means = (self.baseline_sums / self.sums.n).tolist()
        return {
            name: {"rmse": math.sqrt(square), "mae": mae}
            for name, (mae, square) in zip(("mean", "idw"), means, strict=True)
        }

    def places(self, frame: Frame) -> list[list[float]]:
        """For each square with a held-out value: west, south, east, north, tested and covered."""
        x, y = (
            np.linspace(frame.west, frame.east, MAP_SIDE + 1).tolist(),
            np.linspace(frame.south, frame.north, MAP_SIDE + 1).tolist(),
        )
        squares = {key: divmod(key, MAP_SIDE) for key in sorted(self.by_place.tested)}
        return [
            [x[j], y[i], x[j + 1], y[i + 1], int(self.by_place.tested[key]), int(self.by_place.covered[key])]
            for key, (i, j) in squares.items()
        ]


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores a predictor on any held-out points."""

    predictor: Predictor
    training: Data
    frame: Frame  # of all the data
    left_out: bool = False  # the test values are among the training data, and each is left out in turn

    def forecast(self, points: Points) -> Forecast:
        """The forecast of the points' measured values, which includes their own measurement errors."""
        forecast = self.predictor.left_out(points) if self.left_out else self.predictor(points)
        if "error" not in points.attributes:
            return forecast
        error = self.predictor.model.standardise(points).attributes["error"]
        return replace(forecast, spread=np.hypot(forecast.spread, error))

    def __call__(self, points: Points) -> tuple[HeldOut, Scored, Baselines]:
        """Score some points. Returns the sums, each value's scores, and its baselines."""
        near = Baselines.of(self.training, self.predictor.model.plain_metric, points, self.left_out)
        return *HeldOut.of(points, self.forecast(points), near, self.frame, self.predictor.seed), near


def as_rows(points: Points, scored: Scored, near: Baselines) -> Points:
    """Held-out points whose covariates are the `COLUMNS`."""
    columns = [points.coords, points.values, scored.means, scored.variances, near.idw]
    return replace(points, covariates=np.column_stack(columns))


def score(scorer: Scorer, test: Data, keep: Callable[[Points], None] | None = None) -> HeldOut:
    """Score all the test data. `keep` is given the predictions, as points whose covariates are the `COLUMNS`."""
    # A few tiles are cut into pieces, so that they too keep every core busy.
    most, tasks = max(test.n / _FEWEST_TASKS, _SMALLEST_TASK), []
    for tile in test.tiles:
        count = int(test.summary.counts[tile])
        pieces = 2 ** max(0, math.floor(math.log2(count / most)))
        tasks += [(tile, piece, math.ceil(count / pieces)) for piece in range(pieces)]
    if keep is None:
        return run.map_reduce(partial(_sums_of_piece, scorer, test), tasks, stage="Validating")
    totals: list[HeldOut] = []
    for start in range(0, len(tasks), _TASKS_AT_ONCE):
        for sums, rows in run.map_each(
            partial(_piece, scorer, test), tasks[start : start + _TASKS_AT_ONCE], "Validating"
        ):
            totals = [totals[0] + sums if totals else sums]
            keep(rows)
    return totals[0]


def _piece(scorer: Scorer, test: Data, task: tuple[int, int, int]) -> tuple[HeldOut, Points]:
    tile, piece, size = task
    points = test.read(tile)
    points = points.take(compact_parts(points.coords, scorer.predictor.model.metric, size)[piece])
    sums, scored, near = scorer(points)
    return sums, as_rows(points, scored, near)


def _sums_of_piece(scorer: Scorer, test: Data, task: tuple[int, int, int]) -> HeldOut:
    return _piece(scorer, test, task)[0]
