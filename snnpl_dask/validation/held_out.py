"""Score predictions of held-out observations, tile by tile."""

import math
from functools import partial

from snnpl_dask.data.dataset import Data
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.kriging.neighbourhoods import compact_parts
from snnpl_dask.runtime import run
from snnpl_dask.validation.scores import ScoreSums

_FEWEST_TASKS = 16
_SMALLEST_TASK = 1000


def score(kriger: Kriger, test: Data) -> ScoreSums:
    """A few tiles are cut into pieces, so that they too keep every core busy."""
    most = max(test.n / _FEWEST_TASKS, _SMALLEST_TASK)
    tasks = []
    for tile in test.tiles:
        count = int(test.summary.counts[tile])
        pieces = 2 ** max(0, math.floor(math.log2(count / most)))
        tasks += [(tile, piece, math.ceil(count / pieces)) for piece in range(pieces)]
    return run.map_reduce(partial(_score_piece, kriger, test), tasks, stage="Validating")


def _score_piece(kriger: Kriger, test: Data, task: tuple[int, int, int]) -> ScoreSums:
    tile, piece, size = task
    points = test.read(tile)
    points = points.take(compact_parts(points.coords, kriger.model.metric, size)[piece])
    return ScoreSums.of(kriger(points), points.values)
