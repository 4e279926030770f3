"""With --time, several files or the bands of one are the steps of a cube."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.loading.inputs import is_address, read_input
from snnpl_dask.io.loading.layers import list_layers
from snnpl_dask.io.loading.mosaic import combine
from snnpl_dask.io.raster.mosaic import on_one_grid
from snnpl_dask.io.raster.raster import Raster, TimeAxis
from snnpl_dask.io.source import dates
from snnpl_dask.io.source.facts import NoTimeAxis
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.rows import Cloud
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.formats import identify
from snnpl_dask.wording import Bare, opt

_RASTERS = (".tif", ".tiff", ".nc", ".nc4", ".asc", ".img", ".vrt", ".grib", ".grib2", ".grb", ".grb2")
# Beside those, these are previews.
_OTHER_RASTERS = (".jp2", ".j2k", ".bil", ".grd", ".rst", ".sdat", ".hgt", ".h5", ".grb1", ".grib1")


class NoDateInName(InputError):
    """A step of a stack has no time of its own, and none in its name."""


def members(input: Any) -> Any:
    """The list of files that a pattern or a folder of rasters stands for. Any other input stays as it is."""
    if isinstance(input, list | tuple):
        found = [
            each for entry in map(members, input) for each in (entry if isinstance(entry, list) else [entry])
        ]
        return found[0] if len(found) == 1 else found
    if not is_address(input):
        return input
    address = files.locate(input)
    if files.is_pattern(address):
        return members(list(files.matching(address).values()))
    if os.path.isdir(address) and not set(files.ZARR_METADATA) & set(names := sorted(os.listdir(address))):
        for suffixes in (_RASTERS, _OTHER_RASTERS):
            if rasters := [name for name in names if files.suffix(name) in suffixes and name[0] != "."]:
                return members([os.path.join(address, name) for name in rasters])
    return input


def read_whole(input: Any, options: ReadOptions) -> Raster | Cloud:
    """Read an input, as `members` gives it. With `time`, its files or bands are stacked into a cube."""
    if options.time is None:
        if isinstance(input, list) and input and all(map(is_address, input)):
            raise InputError(
                f"Several inputs are the steps of a cube, with {opt('time', Bare('NAME'))}. "
                "To join them in space, use snnpl ingest."
            )
        return read_input(input, options)
    inputs = input if isinstance(input, list) else [input]
    if not inputs:
        raise InputError("Name at least one input.")
    layers = [_member(each, options, len(inputs) > 1) for each in inputs]
    rasters = [layer for layer in layers if isinstance(layer, Raster)]
    if not rasters:
        return combine(layers, options)
    if len(rasters) < len(layers):
        raise InputError("Some of the inputs are rasters and some are not, so they make no cube.")
    if len(inputs) == 1:
        return rasters[0] if rasters[0].time else _of_bands(inputs[0], options)
    names = [
        files.base_name(each) if is_address(each) else f"input {at + 1}" for at, each in enumerate(inputs)
    ]
    return stacked(rasters, names, options.time, "file")


def _member(input: Any, options: ReadOptions, several: bool) -> Raster | Cloud:
    try:
        if not several and is_address(input) and identify(files.locate(input)).kind == "grib":
            return _of_bands(input, options)
        return read_input(input, options)
    except NoTimeAxis:
        if not several or not isinstance(layer := read_input(input, replace(options, time=None)), Raster):
            raise
        return layer


def _of_bands(input: Any, options: ReadOptions) -> Raster:
    assert options.time is not None
    grib = identify(files.locate(input)).kind == "grib"
    layers = list_layers(input, options.time if grib else "band", options.variable)
    if len(layers) < 2 or options.band is not None:
        raise InputError(
            f"{files.public_address(input)} gives one time step only, and {opt('time')} needs several. "
            "Give a folder of dated rasters, or a pattern such as 'lst_*.tif'."
        )
    choices = [
        {**choice, "select": {**(options.select or {}), **choice.get("select", {})} or None}
        for _, choice in layers
    ]
    rasters: list[Any] = [read_input(input, replace(options, time=None, **choice)) for choice in choices]
    labels, name = [label for label, _ in layers], os.path.splitext(files.base_name(input))[0]
    if labels == [str(choice.get("band")) for choice in choices]:
        note = "The bands have no dates, and were read as equal steps."
        time = TimeAxis.of(Clock(options.time, None, "step"), np.arange(1.0, len(labels) + 1))
        steps = tuple(raster.cells for raster in rasters)
        return replace(rasters[0], time=time, steps=steps, name=name, warnings=(*rasters[0].warnings, note))
    cube = stacked(rasters, labels, options.time, "band")
    return cube if grib else replace(cube, name=name)


def result_cubes(address: str, names: Sequence[str], clock: Clock) -> list[Raster]:
    """Read a GeoTIFF of results in time as a cube for each name. Each band is described by a name and a time."""
    cubes, layers = [], list_layers(address, "band")
    for name in names:
        own = {
            label.removeprefix(f"{name} "): choice for label, choice in layers if label.startswith(f"{name} ")
        }
        times = [
            dates.read_date(text, clock.calendar, None) if clock.calendar else float(text) for text in own
        ]
        rasters: list[Any] = [read_input(address, ReadOptions(**choice)) for choice in own.values()]
        steps = tuple(raster.cells for raster in rasters)
        cubes.append(replace(rasters[0], time=TimeAxis.of(clock, np.array(times)), steps=steps, name=name))
    return cubes


def stacked(rasters: Sequence[Raster], names: list[str], time: str, kind: str) -> Raster:
    if (aligned := on_one_grid(rasters)) is None:
        pairs = zip(rasters, names, strict=True)
        odd = next((name for raster, name in pairs if on_one_grid([rasters[0], raster]) is None), names[-1])
        raise InputError(
            f"{odd} is not on the grid of {names[0]}, or not in its CRS. The steps of a cube may differ in extent, "
            "but their cells must line up."
        )
    rasters, first = aligned, aligned[0]
    axes = [raster.time or _scalar_time(raster, time) for raster in rasters]
    if not all(axes):
        if any(raster.time for raster in rasters):
            raise InputError(f"Only some of the files have the dimension {time!r}.")
        found = dates.dates_in_names(names)
        if None in found:
            raise NoDateInName(
                f"Cannot read a date in the name of the {kind} {names[found.index(None)]!r}. "
                "Name each one with its date, as in 2020-07-31 or 20200731."
            )
        axes = [TimeAxis.of(Clock(time, dates.STANDARD), np.array([each])) for each in found]
    own = [axis for axis in axes if axis is not None]
    if len({(dates.calendar_of(axis.clock.calendar), axis.clock.unit) for axis in own}) > 1:
        raise InputError("The files count their times in different calendars or units.")
    times = np.concatenate([axis.times for axis in own])
    order, steps = (
        np.argsort(times),
        [cells for raster in rasters for cells in raster.steps or [raster.cells]],
    )
    axis = TimeAxis.of(min(own, key=lambda each: each.times.min()).clock, times[order])
    axis.check("the stack")
    alike = len({raster.name for raster in rasters}) == 1
    return replace(
        first,
        time=axis.with_bounds_of(own, order),
        steps=tuple(steps[at] for at in order),
        name=first.name if alike else re.split(r"[-_. ]*\d", names[0])[0] or "value",
        scalars={},
        period=None,
        float_type=max((raster.float_type for raster in rasters), key=lambda each: each.itemsize),
        warnings=tuple(dict.fromkeys(each for raster in rasters for each in raster.warnings)),
    )


def _scalar_time(raster: Raster, time: str) -> TimeAxis | None:
    """The time axis of a file that holds one step, from its scalar coordinate; None if it has none."""
    if time not in raster.scalars:
        return None
    import xarray as xr

    from snnpl_dask.io.raster.times import time_axis

    value, attrs = raster.scalars[time]
    return time_axis(xr.Dataset({time: (time, [value], dict(attrs))}), time, time, None)
