"""Whatever GDAL opens, read by window."""

import math
import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioError

from snnpl_dask.data.grid import Grid
from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.raster.blocks import BLOCK_CELLS, Block, CachedCells, whole_blocks
from snnpl_dask.io.raster.handles import Handle, Place, opened
from snnpl_dask.io.raster.raster import Raster, no_crs_warnings
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.crs import settle_reference
from snnpl_dask.io.source.facts import FirstBandWarning
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.packing import Packing
from snnpl_dask.io.storage import files
from snnpl_dask.wording import opt

_GDAL_CACHE_BYTES = 8 * 2**20
_IDLE_HANDLES = 8

# A handle serves one thread at a time. It is kept because formats that decode from the start
# (text grids, members of a zip) would otherwise do so again for every block.
_idle: list[tuple[str, Handle]] = []
_guard = threading.Lock()


class IsGrib(InputError):
    """The file turned out to be GRIB, which has a reader of its own."""


@dataclass(frozen=True)
class _Band:
    place: Place
    number: int
    packing: Packing
    masked: bool
    alpha: int | None
    stamp: str | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, rows: slice, columns: slice) -> Block:
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        try:
            with self.place.environment(), self._handle() as handle, handle.watching():
                dataset = handle.dataset
                values = self.packing.unpack(dataset.read(self.number, window=window))
                if self.masked:
                    values[dataset.read_masks(self.number, window=window) == 0] = np.nan
                if self.alpha:
                    values[dataset.read(self.alpha, window=window) == 0] = np.nan
                return values
        except RasterioError as error:
            raise InputError(
                f"{self.place.label} is truncated or damaged near row {rows.start:,} "
                f"({files.scrub(error.__cause__ or error)}). Copy or download it again."
            ) from None

    @contextmanager
    def _handle(self) -> Iterator[Handle]:
        if self.place.streamed:  # its opener belongs to one thread
            with closing(self._reopen()) as handle:
                yield handle
            return
        with _guard:
            found = next((entry for entry in reversed(_idle) if entry[0] == self.token), None)
            if found:
                _idle.remove(found)
        handle = found[1] if found else self._reopen()
        try:
            yield handle
        finally:
            with _guard:
                _idle.append((self.token, handle))
                if len(_idle) > _IDLE_HANDLES:
                    _idle.pop(0)[1].close()

    def _reopen(self) -> Handle:
        if self.stamp is not None:
            files.check_unchanged(self.place.address, self.stamp)
        handle = Handle(self.place).open()
        limit_gdal_cache(handle.dataset.shape)
        return handle


def limit_gdal_cache(shape: tuple[int, int]) -> None:
    """Cap GDAL's cache for a large raster. By default it grows to 5% of the memory, in every process."""
    if 4 * math.prod(shape) > _GDAL_CACHE_BYTES and "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _GDAL_CACHE_BYTES)


def read_gdal(address: str, options: ReadOptions, member: str | None = None) -> Raster:
    place = Place(address, member)
    with opened(place) as handle:
        dataset, label = handle.dataset, place.label
        if dataset.driver == "GRIB" and not files.is_gdal_name(address):
            raise IsGrib(f"{label} is a GRIB file. End its name with .grib.")
        options.refuse(
            ("x", "y", "value", "select", "index"), f"this raster, whose layers are chosen with {opt('band')}"
        )
        if not dataset.count:
            return _read_part(dataset.subdatasets, label, options)
        number, notes = _choose_band(dataset, label, options)
        if dataset.driver == "GRIB":
            notes.append(
                "GDAL misplaces some GRIB grids and converts kelvin. Give a path or a URL to have that checked."
            )
        return read_band(handle, number, options, notes)


def read_band(handle: Handle, number: int, options: ReadOptions, notes: list[str]) -> Raster:
    address, label = handle.place.address, handle.place.label
    stamp = None if files.is_gdal_name(address) else files.stamp(address)
    decoding = _decoding(handle.dataset, number, label, options)
    band = _Band(handle.settled(), number, *decoding, stamp)
    return _describe(handle.dataset, band, label, options, [*notes, *handle.warnings])


def band_labels(address: str, member: str | None) -> dict[int, str]:
    """A label for each band of data, by number: its description if those are distinct, else its number."""
    with opened(Place(address, member)) as handle:
        dataset = handle.dataset
        numbers = [at + 1 for at, kind in enumerate(dataset.colorinterp) if kind != ColorInterp.alpha]
        names = [dataset.descriptions[number - 1] for number in numbers]
    distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(numbers, names if distinct else map(str, numbers), strict=True))


def _read_part(parts: list[str], label: str, options: ReadOptions) -> Raster:
    """One of the rasters in a container, such as HDF4."""
    by_name = {part.rsplit(":", 1)[-1].strip('/"'): part for part in parts}
    if options.variable is None:
        raise UnclearChoice(
            f"{label} holds several rasters. Choose with {opt('variable')}: {', '.join(by_name)}."
        )
    if options.variable not in by_name:
        raise unknown_name("variable", options.variable, by_name)
    driver, rest = by_name[options.variable].split(":", 1)
    return read_gdal(f"{driver.upper()}:{rest}", replace(options, variable=None))


def _choose_band(dataset: Any, label: str, options: ReadOptions) -> tuple[int, list[str]]:
    if options.variable is not None:
        names = [name for name in dataset.descriptions if name]
        if not names:
            raise UnclearChoice(
                f"The bands of {label} have no names. Choose one with {opt('band')}, not {opt('variable')}."
            )
        if options.variable not in names:
            raise unknown_name("band name", options.variable, names)
        return dataset.descriptions.index(options.variable) + 1, []
    if options.band is not None and options.band > dataset.count:
        raise UnclearChoice(
            f"{label} has no band {options.band}. Give {opt('band')} from 1 to {dataset.count}."
        )
    if options.band is None and dataset.count - dataset.colorinterp.count(ColorInterp.alpha) > 1:
        return 1, [FirstBandWarning.of(dataset.count)]
    return options.band or 1, []


def _decoding(
    dataset: Any, number: int, label: str, options: ReadOptions
) -> tuple[Packing, bool, int | None]:
    """The band's packing, whether a mask band applies, and the number of an alpha band that does."""
    at = number - 1
    if "complex" in dataset.dtypes[at]:
        raise InputError(f"{label} holds complex numbers. Write their modulus or real part to a new raster.")
    fills = tuple(fill for fill in (dataset.nodatavals[at], options.nodata) if fill is not None)
    flags = dataset.mask_flag_enums[at]
    masked = not {MaskFlags.all_valid, MaskFlags.alpha} & set(flags) and flags != [MaskFlags.nodata]
    # GDAL itself heeds an alpha band only for some types and band counts, and never beside a nodata value.
    alphas = [i + 1 for i, kind in enumerate(dataset.colorinterp) if kind == ColorInterp.alpha and i != at]
    return (
        Packing(fills, dataset.scales[at] or 1.0, dataset.offsets[at]),
        masked,
        alphas[0] if alphas else None,
    )


def _describe(dataset: Any, band: _Band, label: str, options: ReadOptions, notes: list[str]) -> Raster:
    at, shape = band.number - 1, (dataset.height, dataset.width)
    limits.check_cells(label, shape)
    transform, declared = dataset.transform, dataset.crs or None
    if transform.is_identity and dataset.gcps[0]:
        transform, declared = rasterio.transform.from_gcps(dataset.gcps[0]), dataset.gcps[1] or None
        notes.append("The raster is placed by control points; an affine fit to them was used.")
    if not np.isfinite(transform[:6]).all() or transform.is_degenerate:
        raise InputError(f"{label} has a geotransform that is not finite or gives its cells no area.")
    grid = Grid(shape, tuple(transform[:6]))
    reference, replaced = settle_reference(declared, options.crs)
    float_type = band.packing.float_type(dataset.dtypes[at])
    cells = BLOCK_CELLS * (16 if band.place.streamed else 1)
    block_shape = whole_blocks(shape, dataset.block_shapes[at], cells)
    if math.prod(block_shape) * float_type.itemsize > limits.MAX_BLOCK_BYTES:
        raise InputError(
            f"{label} claims blocks above the limit of 4 GiB. Write it again with -co TILED=YES."
        )
    return Raster(
        grid,
        CachedCells(band, shape, block_shape),
        reference,
        float_type,
        striped=block_shape[1] == shape[1],
        name=dataset.descriptions[at]
        or os.path.splitext(files.base_name(band.place.member or band.place.address))[0],
        value_unit=dataset.units[at] or None,
        scale_offset=(band.packing.scale, band.packing.offset),
        warnings=(*notes, *replaced, *([] if reference.crs else no_crs_warnings(grid))),
    )
