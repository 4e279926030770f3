"""The second variable of a fit or of a prediction: which values are known, and whether they can help."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.errors import InputError, UnclearChoice
from snnpl_dask.io.loading.mosaic import combine
from snnpl_dask.io.loading.opening import NoObservations, open_data
from snnpl_dask.io.loading.retile import as_cloud, moved, tile_cloud
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.runtime import run

_NEAR = 0.25  # of the first variable's span
_PROBES = 20_000


def prepare_secondary(
    data: Data, metric: Metric, transform: PowerTransform | None, seed: int
) -> tuple[Data, bool]:
    """Check the second variable and, if it is positive, transform it as the first. Also says whether it did."""
    second = data.source.secondary
    if second.n < 3 or not second.summary.sd[0] > 0:
        raise InputError(
            f"The second variable ({second.source.name}) is constant, or has fewer than three values, "
            "so it says nothing of the first."
        )
    some = data.thinned(draw_share(data.frame, min(1.0, _PROBES / data.n), seed, "probes"), 1.0)
    gap, span = (
        run.map_reduce(partial(_least_lag, some, second, metric), data.tiles, min),
        metric.extent(data.frame),
    )
    if gap > _NEAR * span:
        raise InputError(
            f"The second variable ({second.source.name}) nowhere comes near the first: the nearest two places are "
            f"{gap:,.4g} {metric.unit} apart, and the first spans {span:,.4g}. "
            "Check the CRS and the coordinates of both."
        )
    if transform is None or second.summary.least[0] <= 0:
        return data, False
    return with_second(data, second.then(transform)), True


def _least_lag(data: Data, second: Data, metric: Metric, tile: int) -> float:
    batches = nearest(second, metric, data.read(tile).coords, 1)
    return min((float(np.min(batch.lags)) for batch in batches), default=math.inf)


def with_second(data: Data, second: Data | None) -> Data:
    return replace(data, source=replace(data.source, secondary=second))


def with_values_of(test: Any, data: Data, read: ReadOptions) -> Data:
    """Add to the data's second variable the values of it that a test file holds."""
    second = data.source.secondary
    if second is None:
        return data
    if isinstance(test, Data):
        more = test.source.secondary
    else:
        origin = getattr(data.source, "secondary_origin", None) or {"options": read.given()}
        more = second_in(test, second.source.name, data.source.name, origin["options"])
    if more is None:
        return data
    clouds = [as_cloud(each) for each in (second, moved(more, data.crs, data.source.geographic))]
    union = combine(
        [replace(each, source=replace(each.source, crs=data.crs)) for each in clouds], ReadOptions()
    )
    assert isinstance(union, Cloud)
    return with_second(data, Data.scan(tile_cloud(union, None)))


def second_in(input: Any, name: str, first: str, options: dict[str, Any]) -> Data | None:
    """An input's values of the second variable. None if it has none, or if that column or layer is its first."""
    shared = {key: value for key, value in options.items() if key in ("x", "y", "crs", "nodata")}
    if name == first or (found := _layer(input, name, shared)) is None:
        return None
    # An input that lacks the first variable's name gives its only column or layer for it.
    own = _layer(input, first, shared) or _layer(input, None, shared)
    return None if own is not None and own.source.name == found.source.name else found


def _layer(input: Any, name: str | None, shared: dict[str, Any]) -> Data | None:
    """Open one column or variable of an input. None if there is no such layer, or no value in it."""
    from snnpl_dask.io.loading.secondary import secondary_input

    try:
        source, reading = (
            (input, shared) if name is None else secondary_input(input, ReadOptions(**shared, secondary=name))
        )
        return open_data(source, ReadOptions(**reading)) if source is input else None
    except (UnclearChoice, NoObservations):
        return None
