"""One tile of a map: targets as their own file has them, to predictions and variances."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import GridLayout
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import Points
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.covariates import RasterCovariate
from snnpl_dask.io.output.results import TileResult
from snnpl_dask.kriging.kriger import Kriger, kriging_warnings
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats

NAMES = ("prediction", "variance")


@dataclass(frozen=True, eq=False)
class Mapper:
    kriger: Kriger
    reproject: Callable[[Floats], Floats]  # into the data's CRS
    covariates: Mapping[str, RasterCovariate | int]  # a raster, or the position of one of the targets' own
    bounds: Window  # of the data
    observed: Callable[[Points], Floats] | None = None  # values to keep, and NaN where to predict

    def __call__(self, targets: Points) -> TileResult:
        columns = np.full((len(targets), 2), np.nan)
        if self.observed is not None:
            columns[:, 0], columns[:, 1] = self.observed(targets), 0
        wanted = np.flatnonzero(np.isnan(columns[:, 0]))
        columns[wanted, 1] = np.nan
        coords = self.reproject(targets.coords[wanted])
        placed = np.isfinite(coords).all(axis=1)
        counts = Counter(kept=len(targets) - len(wanted), unplaced=int((~placed).sum()))
        rows = wanted[placed]
        if len(rows):
            points = self._with_covariates(replace(targets.take(rows), coords=self._checked(coords[placed])))
            forecast = self.kriger(points)
            columns[rows] = np.column_stack(forecast.moments())
            inside = int(self.bounds.contains(points.coords).sum())
            counts.update(targets=len(rows), regularised=forecast.regularised, inside=inside)
            counts.update(informed=int((forecast.spread < 0.999).sum()))
            counts.update(overflowed=int((~np.isfinite(columns[rows])).any(axis=1).sum()))
        return TileResult(targets.ids, columns, counts)

    def _checked(self, coords: Floats) -> Floats:
        beyond = coords[np.abs(coords[:, 1]) > 90 + 1e-4] if self.kriger.model.metric.period else coords[:0]
        if len(beyond):
            raise InputError(
                f"The model is in longitude and latitude, but a target has the latitude {beyond[0, 1]:g}. "
                "Give the targets' CRS with --crs, or check --x and --y."
            )
        return coords

    def _with_covariates(self, points: Points) -> Points:
        table = np.empty((len(points), len(self.covariates)))
        for at, (name, source) in enumerate(self.covariates.items()):
            table[:, at] = points.covariates[:, source] if isinstance(source, int) else source(points.coords)
            if len(lacking := points.coords[~np.isfinite(table[:, at])]):
                raise InputError(
                    f"The covariate {name!r} is missing at some targets, such as ({lacking[0, 0]:.8g}, "
                    f"{lacking[0, 1]:.8g}). Give a raster of it that covers every target with --covariate, "
                    "or leave those targets out."
                )
        return replace(points, covariates=table)


def map_warnings(counts: Counter[str]) -> list[str]:
    """From the counts of all the tiles."""
    warnings = kriging_warnings(counts)
    if counts["unplaced"]:
        warnings.append(
            f"{counts['unplaced']:,} targets have no place in the data's CRS, and were left empty."
        )
    if counts["overflowed"]:
        warnings.append(
            f"At {counts['overflowed']:,} targets the prediction or its variance is too large to hold. "
            "Check the data for extreme values."
        )
    if counts["targets"] and not (counts["inside"] or counts["informed"] or counts["kept"]):
        warnings.append(
            "Every target is outside the data and beyond its range, so the predictions are only the mean. "
            "Check the targets' CRS (--crs) and that x and y are not swapped."
        )
    return warnings


def observed_cells(data: Data) -> Callable[[Points], Floats]:
    """The input's own value at each cell of its grid, whether or not a sample kept that cell."""
    layout = data.source.layout
    if isinstance(layout, GridLayout):
        return _GridValues(layout)
    return _MeshValues(Data.scan(data.source) if data.steps else data)


@dataclass(frozen=True, eq=False)
class _GridValues:
    layout: GridLayout

    def __call__(self, cells: Points) -> Floats:
        rows, columns = np.divmod(cells.ids, self.layout.grid.shape[1])
        top, left = int(rows.min()), int(columns.min())
        block = self.layout.cells.read(slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1))
        values = block[rows - top, columns - left]
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True, eq=False)
class _MeshValues:
    """An uneven grid is held as points, so its cells are found by location."""

    data: Data

    def __call__(self, cells: Points) -> Floats:
        metric = Metric("chordal", "km") if self.data.source.geographic else Metric("planar", "")
        values = np.full(len(cells), np.nan)
        for batch in nearest(self.data, metric, cells.coords, 1):
            same = batch.lags[:, 0] <= (1e-9 if metric.period else 0)
            values[batch.rows[same]] = batch.pool.values[batch.index[same, 0]]
        return values
