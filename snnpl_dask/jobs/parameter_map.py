"""The local parameters of a model, as maps."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import EveryCell, Grid, GridLayout, square_tiles
from snnpl_dask.data.points import Points
from snnpl_dask.io.loading.covariates import covariate_rasters
from snnpl_dask.io.loading.targets import Targets, targets_of_grid
from snnpl_dask.io.output.results import TileResult, check_output, collect_results, write_results
from snnpl_dask.io.raster.raster import TimeAxis
from snnpl_dask.io.storage import files
from snnpl_dask.kriging.parameters import local_parameters
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.modelling.outliers import as_mapped, with_spikes
from snnpl_dask.results.fitted_model import FittedModel

_SIDE = 200  # cells along the longer side, for a table
_TILE = 2**16


def check(data: Data, output: files.Address) -> None:
    files.refuse_overwrite(output, [data.origin.get("input"), *covariate_rasters(data).values()])
    check_output(_targets(data), output)


def write(fit: FittedModel, data: Data, output: files.Address) -> None:
    maps = _Maps.of(fit, data)
    write_results(_targets(data), maps.names, maps, output, "Mapping parameters")


def dataset(fit: FittedModel, data: Data) -> Any:
    maps = _Maps.of(fit, data)
    return collect_results(_targets(data), maps.names, maps, "Mapping parameters")[0]


@dataclass(frozen=True, eq=False)
class _Maps:
    predictor: Predictor

    @classmethod
    def of(cls, fit: FittedModel, data: Data) -> "_Maps":
        data = as_mapped(fit, data)
        return cls(Predictor.of(with_spikes(fit, data), data, 1, fit.settings.get("seed", 0)))

    @property
    def names(self) -> list[str]:
        return list(local_parameters(self.predictor, Points.of(np.empty((0, 2)))))

    def __call__(self, targets: Points) -> TileResult:
        return TileResult(
            targets.ids, np.column_stack(list(local_parameters(self.predictor, targets).values()))
        )


def _targets(data: Data) -> Targets:
    """The cells to map: the data's own grid, or a new one over the bounds of a table, at each of its times."""
    if data.grid is not None or data.cube is not None:
        return targets_of_grid(data, _TILE)
    west, south, east, north = data.bounds
    step = max(east - west, north - south) / _SIDE
    shape = max(1, math.ceil((north - south) / step - 1e-9)), max(1, math.ceil((east - west) / step - 1e-9))
    layout = GridLayout(
        Grid(shape, (step, 0.0, west, 0.0, -step, north)), EveryCell(), square_tiles(shape, _TILE // 8)
    )
    targets, clock = Targets(layout, math.prod(shape), data.crs, data.source.geographic), data.source.clock
    return targets if clock is None else targets.at_times(TimeAxis.of(clock, data.slices.steps), _TILE)
