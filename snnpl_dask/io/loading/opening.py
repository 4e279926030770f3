"""From an input and its options to scanned data: window, covariates and sample."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from snnpl_dask.data.dataset import Data, EmptyData, Step
from snnpl_dask.data.layout import Source
from snnpl_dask.data.points import Points
from snnpl_dask.data.sampling import draw_exactly
from snnpl_dask.data.window import Window
from snnpl_dask.errors import InputError, UnclearChoice
from snnpl_dask.io.loading.covariates import choose_covariates, raster_name
from snnpl_dask.io.loading.inputs import is_address
from snnpl_dask.io.loading.levels import present_levels, with_levels
from snnpl_dask.io.loading.measurement import choose_errors
from snnpl_dask.io.loading.retile import moved, retile, tile_cloud
from snnpl_dask.io.loading.stack import members, read_whole
from snnpl_dask.io.loading.wildcards import spelt_out
from snnpl_dask.io.raster.raster import Raster
from snnpl_dask.io.source.categories import columns_of, expanded
from snnpl_dask.io.source.crs import reference_of
from snnpl_dask.io.source.facts import InputSource, Repeats
from snnpl_dask.io.source.options import ONE_EACH, ArrayLayer, ReadOptions, names_file
from snnpl_dask.io.source.packing import fill_warnings, likely_fills, undeclared_fill
from snnpl_dask.io.source.rows import NO_POINTS, is_outlandish
from snnpl_dask.io.storage import files
from snnpl_dask.io.table.row_numbers import RowNumbers
from snnpl_dask.io.tiling import tile_raster
from snnpl_dask.wording import Bare, not_among, opt


class NoObservations(InputError):
    """Nothing valid was found. `info` reports that; everything else refuses it."""

    def __init__(self, source: Source, windowed: bool) -> None:
        cause = f" inside {opt('bbox')}, which is in the input's own coordinates" if windowed else ""
        needed = ", ".join([*columns_of(source), *filter(None, [source.error])])
        super().__init__(
            f"The input has no valid observation{cause}: every cell or row is nodata or missing"
            + (f", or lacks one of {needed}." if needed else ".")
        )
        self.source = source


@dataclass(frozen=True)
class Inside:
    """A step that keeps the points in a window."""

    window: Window

    def __call__(self, points: Points) -> Points:
        return points.take(self.window.contains(points.coords))


def open_data(input: Any, options: ReadOptions) -> Data:
    input = input if options.time is None else members(input)
    options, notes = spelt_out(input, options)
    layer = read_whole(input, options)
    steps: tuple[Step, ...] = ()
    if isinstance(layer, Raster):
        source = tile_raster(layer, options)
    elif layer.source.layout is NO_POINTS:
        source = replace(tile_cloud(layer, options.tile_size), row_numbers=RowNumbers.of(layer.rows))
    else:
        source, window = layer.source, options.window(layer.source.geographic)
        steps = () if window is None else (Inside(window),)
    if is_address(input):
        source = replace(source, stamp=_file_stamp(input))
    data = scan(replace(source, warnings=(*source.warnings, *notes)), options, steps, input)
    in_files = (
        all(map(is_address, input if isinstance(input, list) else [input])) and not options.holds_arrays
    )
    return replace(data, origin=_origin(input, options, data)) if in_files else data


def scan(source: InputSource, options: ReadOptions, steps: tuple[Step, ...] = (), input: Any = None) -> Data:
    """Scan a source, to which the window has been applied, and apply its covariates and its sample."""
    if (
        options.size is not None
        and options.size[1] != ONE_EACH
        and options.size[0] not in source.attribute_names
    ):
        options.refuse(options.size[:1], "an input that is not a table")
    try:
        data = Data.scan(source, steps)
    except EmptyData:
        raise NoObservations(source, options.bbox is not None) from None
    fills = fill_warnings(data.summary.least[0], data.summary.greatest[0], *source.scale_offset)
    return _completed(warned(data, [*fills, *_coordinate_fills(data), *_pooled_times(data)]), options, input)


def _pooled_times(data: Data) -> list[str]:
    if data.source.clock is None or not data.slices.pooled:
        return []
    return [
        "The observations have too many different times to map each, "
        f"so a new grid gets {len(data.slices):,} steps among them. Every observation keeps its own time, "
        f"and {opt('at')} predicts at any time."
    ]


def _coordinate_fills(data: Data) -> list[str]:
    west, south, east, north = data.bounds
    in_x, in_y = likely_fills(west, east), likely_fills(south, north)
    fills = {fill for fill in in_x + in_y if is_outlandish(float(fill))} | {
        fill for fill in in_x if fill in in_y and float(fill) < 0
    }
    return [
        f"The coordinate {fill} looks like a fill, and was read as a place. "
        f"If it means none, give {opt('nodata', Bare(fill))}."
        for fill in sorted(fills)
        if data.grid is data.cube is None and not data.source.geographic
    ]


def _column_fills(data: Data) -> list[str]:
    summary, rasters = data.summary, getattr(data.source, "covariate_rasters", {})
    return [
        f"Covariate {name!r}: {warning}"
        for at, name in enumerate(data.source.covariate_names, start=1)
        if name not in rasters
        for warning in fill_warnings(summary.least[at], summary.greatest[at])
    ]


def _completed(data: Data, options: ReadOptions, input: Any = None) -> Data:
    data = _with_errors(_with_covariates(data, options, input), options, input)
    check_categorical(options, data.source.categories)
    data = _sampled(warned(data, _column_fills(data)), options)
    levels = present_levels(data)
    notes = [
        f"Every observation has the same {column!r} ({own[0]}), so that covariate explains nothing."
        for column, own in levels.items()
        if len(own) == 1
    ]
    return with_secondary(warned(with_levels(data, levels), notes), options, input)


def with_secondary(data: Data, options: ReadOptions, input: Any = None) -> Data:
    """The data with the second variable that the options name, or that its store records."""
    origin = getattr(data.source, "secondary_origin", None)
    if options.secondary is None and (origin is None or data.source.secondary is not None):
        return data
    from snnpl_dask.io.loading.secondary import origin_of, secondary_input

    if options.secondary is not None:
        if data.source.clock is not None:
            ReadOptions(time=data.source.clock.name, secondary=options.secondary)  # which refuses the two
        source, reading = secondary_input(input, options)
        origin = origin_of(source, reading)
    else:
        source, reading = origin["input"], origin["options"]  # type: ignore[index]
    try:
        second = source if isinstance(source, Data) else open_data(source, ReadOptions(**reading))
        if second.crs is None and data.crs is not None and not isinstance(source, Data):
            second = open_data(source, ReadOptions(**reading, crs=data.crs))
    except InputError as error:
        hint = " Name its column or layer as FILE#NAME." * (
            isinstance(error, UnclearChoice) and source is not input
        )
        kind = UnclearChoice if isinstance(error, UnclearChoice) else InputError
        raise kind(f"In the second variable: {error}{hint}") from None
    if second.source.clock is not None:
        raise InputError("The second variable has times. Choose one of its steps.")
    notes = [f"In the second variable: {each}" for each in not_among(second.warnings, data.warnings)]
    second = moved(second, data.crs, data.source.geographic)
    if second.source.covariate_names or second.source.attribute_names:
        second = second.then(_bare, covariate_names=(), attribute_names=())
    source = replace(data.source, secondary=second, secondary_origin=origin)  # type: ignore[call-arg]
    return warned(replace(data, source=source), notes)


def _bare(points: Points) -> Points:
    return Points.of(points.coords, points.values, ids=points.ids)


def check_categorical(options: ReadOptions, found: Collection[str]) -> None:
    for entry in options.categorical:
        if entry not in found and raster_name(entry) not in found:
            raise InputError(
                f"{opt('categorical')} {files.scrub(entry)!r} gave no classes. "
                "It takes a raster, or a column of a table when that is first opened or ingested."
            )


def covariate_entries(source: Source, options: ReadOptions) -> tuple[str, ...]:
    return expanded(options.all_covariates, source.categories)


def narrow(data: Data, options: ReadOptions) -> Data:
    """Apply more reading options to data that is open already."""
    options = spelt_out(data, options)[0]
    given = options.given()
    earlier = dict(data.origin.get("options", {}))
    used = ReadOptions(**earlier).given()
    new = {name: value for name, value in given.items() if name != "seed" and used.get(name) != value}
    if covariate_entries(data.source, options) == data.source.covariate_names:
        new.pop("covariate", None)
        if set(options.categorical) <= set(data.source.categories):
            new.pop("categorical", None)
    if options.error == data.source.error and not isinstance(options.error, ArrayLayer):
        new.pop("error", None)
    if options.crs is not None and reference_of(options.crs).crs == data.crs:
        new.pop("crs", None)
    if data.source.clock is not None and options.time == data.source.clock.name:
        new.pop("time", None)
    if options.size is not None and options.size[1] == ONE_EACH:
        new.pop(options.size[0], None)
    if not new:
        return data
    fixed = [
        field.name
        for field in fields(options)
        if field.name not in ("bbox", "sample", "covariate", "categorical", "error", "secondary", "tile_size")
    ]
    ReadOptions(**new).refuse(fixed, "data that is open already: give it to open()")
    options = ReadOptions(**new, seed=options.seed)
    # The order of a window, covariates and a sample matters, and open() has only one order.
    if data.origin and (set(new) == {"tile_size"} or not {"sample", *new} & (set(used) - {"tile_size"})):
        seed = {"seed": options.seed} if options.sample else {}
        if _can_reopen(data):
            return open_data(data.origin["input"], ReadOptions(**{**earlier, **new, **seed}))
    return _narrow_in_place(replace(data, origin={}), options)


def _can_reopen(data: Data) -> bool:
    """Whether the origin still gives this data: a file may have changed, and a URL has lost its credentials."""
    address, stamp = data.origin["input"], getattr(data.source, "stamp", None)
    if stamp is None:
        return isinstance(address, str) and not address.startswith(("http", "ftp", "sftp"))
    return _file_stamp(address) == stamp


def _file_stamp(input: files.Address) -> str | None:
    return files.stamp(input) if os.path.isfile(files.locate(input)) else None


def _narrow_in_place(data: Data, options: ReadOptions) -> Data:
    if options.tile_size is not None:
        data = retile(data, options.tile_size)
    window = options.window(data.source.geographic)
    if window is not None:
        data = data.then(Inside(window))
    return _completed(data, options)


def warned(data: Data, warnings: Sequence[str]) -> Data:
    every = dict.fromkeys([*data.warnings, *not_among(warnings, data.warnings)])
    return replace(data, source=replace(data.source, warnings=tuple(every)))


def _with_covariates(data: Data, options: ReadOptions, input: Any) -> Data:
    categorical = (*options.categorical, *getattr(data.source, "class_rasters", ()))
    step = choose_covariates(data.source, covariate_entries(data.source, options), input, categorical)
    names, rasters = step.names, step.rasters
    if list(step.covariates) == list(range(len(data.source.covariate_names))):
        return data
    categories = {
        column: levels
        for column, levels in data.source.categories.items()
        if set(expanded([column], data.source.categories)) <= set(names)
    }
    try:
        result = data.then(
            step,
            covariate_names=names,
            covariate_rasters=rasters,
            categories={**categories, **step.categories},
        )
    except EmptyData:
        raise InputError(
            f"A covariate ({', '.join(names)}) is missing at every observation. "
            "Check that the raster covers the input, and that both have the right CRS."
        ) from None
    notes = [
        f"Covariate {name!r}: {undeclared_fill(fill)} If it means no data, declare it in the raster."
        for at, name in enumerate(names, start=1)
        if name in rasters
        for fill in likely_fills(result.summary.least[at], result.summary.greatest[at])
    ]
    notes += [
        f"The covariate {name!r} has several bands and band 1 was read. Name another as FILE#BAND."
        for name, covariate in zip(names, step.covariates, strict=True)
        if getattr(covariate, "took_first_band", False)
    ]
    if result.n < data.n:
        notes.append(
            f"A covariate is missing at {data.n - result.n:,} of the observations, which were dropped."
        )
    return warned(result, notes)


def _with_errors(data: Data, options: ReadOptions, input: Any) -> Data:
    step = choose_errors(data.source, options, input)
    if step is None:
        return data
    names = tuple(sorted({*data.source.attribute_names, "error"}))
    try:
        result = data.then(step, attribute_names=names, error=step.name, error_raster=step.recipe)
    except EmptyData:
        raise InputError(
            f"The measurement error ({step.name}) is missing at every observation. "
            "Check that the raster covers the input, and that both have the right CRS."
        ) from None
    note = (
        f"The measurement error is missing at {data.n - result.n:,} of the observations, which were dropped."
    )
    return warned(result, [note] * (result.n < data.n))


def _sampled(data: Data, options: ReadOptions) -> Data:
    if options.sample is None or options.sample == data.n:
        return data
    if options.sample > data.n:
        return warned(
            data, [f"{opt('sample')} is {options.sample:,}, but there are only {data.n:,}: all were kept."]
        )
    return data.then(draw_exactly(data, options.sample, options.seed, "sample"), repeats=Repeats())


def _origin(input: Any, options: ReadOptions, data: Data) -> dict[str, Any]:
    given = options.given()
    if options.sample is None:
        given.pop("seed", None)
    held = {*data.source.covariate_names, *data.source.categories}
    for name in given.keys() & {"covariate", "categorical"}:
        given[name] = [entry if entry in held else files.public_address(entry) for entry in given[name]]
    if options.error is not None:
        given["error"] = data.source.error
    if options.stations is not None:
        given["stations"] = files.public_address(options.stations)
    if options.bbox is not None:
        given["bbox"] = list(options.bbox)
    origin = getattr(data.source, "secondary_origin", None)
    if origin and options.secondary is not None and names_file(options.secondary):
        own = (
            origin["input"] == files.public_address(input) and options.secondary in origin["options"].values()
        )
        given["secondary"] = options.secondary if own else files.public_address(options.secondary)
    address = (
        list(map(files.public_address, input)) if isinstance(input, list) else files.public_address(input)
    )
    return {"input": address, "options": given}


def as_data(input: Any, options: ReadOptions) -> Data:
    """Open whatever `open` takes, or apply the options to data that is open already.

    It logs no warning: the caller's result carries them.
    """
    return narrow(input, options) if isinstance(input, Data) else open_data(input, options)
