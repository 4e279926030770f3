"""A fit's check of itself: leave-one-out prediction of a bounded sample, beside inverse distance weighting."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.model.spatial import Model
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.validation.held_out import Scorer
from snnpl_dask.validation.patches import Patches

NEIGHBOURS = 30

_WHOLE = 30_000  # observations up to which the targets are drawn from all of them
_TARGETS = 400
_PATCH = 150
_PER_PATCH = 20_000  # observations, which keeps the check a small part of the fit
_WORSE = 1.03  # than a baseline's RMSE


@dataclass(frozen=True, eq=False)
class Sample:
    patches: Patches
    targets: Points
    seed: int

    @classmethod
    def of(cls, data: Data, metric: Metric, seed: int) -> Self:
        # Real rasters differ from place to place, and a patch of one costs little.
        count = int(np.clip(data.n // _PER_PATCH, 6 if data.grid is None else 12, 32))
        patches = Patches.of(data, metric, count, _PATCH, seed, _WHOLE)
        return cls(patches, patches.some(_TARGETS if patches.whole else 40 * count, seed), seed)


def _differ(steps: Ints, squares: Floats) -> bool:
    """Whether the variance clearly differs between steps.

    Bartlett's statistic, far beyond what one variance gives even with a single value in each step.
    """
    usable = np.isfinite(squares) & (squares > 0)
    _, groups, counts = np.unique(steps[usable], return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return False
    statistic = counts @ np.log(squares[usable].mean() * counts / np.bincount(groups, squares[usable]))
    return bool(statistic > 1.3 * len(counts) + 4 * math.sqrt(5 * len(counts)))


@dataclass(frozen=True, eq=False)
class Check:
    n: int
    rmse: float
    idw_rmse: float
    mean_rmse: float
    crps: float
    coverage: float
    coverage_by_fifth: list[float]
    inaccurate: bool  # it predicts worse than a baseline
    overconfident: bool
    steps_differ: bool = False  # in the size of their standardised errors

    @classmethod
    def of(cls, model: Model, sample: Sample) -> Self:
        data, n = sample.patches.data, len(sample.targets)
        predictor = Predictor.of(model, data, NEIGHBOURS, sample.seed)
        total, scored, near = Scorer(predictor, data, data.frame, left_out=True)(sample.targets)
        scores, baselines = total.sums.scores, total.baselines
        rmse, idw_rmse, mean_rmse = scores["rmse"], baselines["idw"]["rmse"], baselines["mean"]["rmse"]
        # A sample of a large data set must not fail a sound fit by chance. On a small one, a second fit is cheap.
        excess = scored.errors**2 - near.errors[1] ** 2
        clear = (data.n < 2000 and sample.patches.whole) or excess.mean() > 2 * excess.std() / math.sqrt(n)
        inaccurate = not rmse <= _WORSE * mean_rmse * (1 + 1 / n) or (rmse > _WORSE * idw_rmse and clear)
        least = min(0.87, 0.95 - 3 * math.sqrt(0.0475 / n)) if sample.patches.whole else 0.75
        return cls(
            n,
            rmse,
            idw_rmse,
            mean_rmse,
            scores["crps"],
            scores["coverage"],
            total.by_roughness.in_groups(5),
            bool(inaccurate),
            scores["coverage"] < least,
            model.clock is not None
            and _differ(data.slices.numbers(sample.targets.keys), scored.errors**2 / scored.variances),
        )

    @property
    def passed(self) -> bool:
        return not (self.inaccurate or self.overconfident)

    @property
    def correlated(self) -> bool:
        """Whether nearby values clearly say more than the mean does."""
        return min(self.rmse, self.idw_rmse) < 0.95 * self.mean_rmse

    @property
    def uneven(self) -> bool:
        """Whether the intervals are clearly too wide in smooth places and too narrow in rough ones."""
        smooth, rough = self.coverage_by_fifth[0], self.coverage_by_fifth[-1]
        return smooth - rough > max(0.08, 3 * math.sqrt(0.0475 * 10 / self.n))

    @property
    def faults(self) -> str:
        """The reasons why the check failed, in words."""
        name, rmse = min(
            ("inverse distance weighting", self.idw_rmse),
            ("the plain mean", self.mean_rmse),
            key=lambda each: each[1],
        )
        faults = [
            f"it predicts worse than {name} (RMSE {self.rmse:.4g} against {rmse:.4g})"
        ] * self.inaccurate
        return " and ".join(faults + [f"its 95% intervals cover {self.coverage:.0%}"] * self.overconfident)

    def to_dict(self) -> dict[str, Any]:
        facts = {
            name: getattr(self, name)
            for name in ("passed", "n", "rmse", "idw_rmse", "coverage", "coverage_by_fifth")
        }
        return facts | {"rmse": self.rmse if math.isfinite(self.rmse) else None}
