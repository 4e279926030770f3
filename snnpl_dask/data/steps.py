"""One step of data in time, as data in space alone."""

from dataclasses import replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points


def one_step(data: Data, number: int) -> Data:
    """The data of slice `number`, as data in space alone. The step of a cube is a grid."""
    source, time, cube = data.source, float(data.slices.keys[number]), data.cube
    names = tuple(name for name in source.attribute_names if name != "time")
    if cube is None:
        view = data.of_slices(np.array([number]))
        layout, steps = view.source.layout, (*view.steps, _timeless)
    else:
        step = int(np.argmin(np.abs(cube.times - time)))
        timed = partial(_at_step, time, step * int(np.prod(cube.grid.shape)))
        layout, steps = cube.step(step), (timed, *data.steps, _timeless) if data.steps else ()
    return Data.scan(replace(source, layout=layout, clock=None, attribute_names=names), steps)


def fullest_step(data: Data) -> Data:
    return one_step(data, int(np.argmax(data.slices.counts)))


def _at_step(time: float, first_id: int, points: Points) -> Points:
    return replace(points, ids=points.ids + first_id, attributes={"time": np.full(len(points), time)})


def _timeless(points: Points) -> Points:
    return replace(
        points, attributes={name: each for name, each in points.attributes.items() if name != "time"}
    )
