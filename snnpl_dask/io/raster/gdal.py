"""Whatever GDAL opens, read by window."""

import math
import os
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from snnpl_dask.data.grid import Grid
from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.raster.blocks import BLOCK_CELLS, Block, CachedCells, whole_blocks
from snnpl_dask.io.raster.raster import Raster, no_crs_warnings
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.crs import settle_reference
from snnpl_dask.io.source.facts import FirstBandWarning
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.packing import Packing
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.download import local_copy

_GDAL_CACHE_BYTES = 32 * 2**20
_IDLE_HANDLES = 8

# A handle serves one thread at a time. It is kept because formats that decode from the start
# (text grids, members of a zip) would otherwise do so again for every block.
_idle: list[tuple[str, Any]] = []
_guard = threading.Lock()


class UnknownFormat(InputError):
    """GDAL does not take the file for a raster."""


def _open(address: str, member: str | None) -> Any:
    if member:  # a compressed member cannot be read from its middle
        address = local_copy(address)
    # A text grid is otherwise rounded to single precision.
    with rasterio.Env(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64"), _quietly():
        if files.scrub(address) != address:  # GDAL repeats names in its messages, so it is not told this one
            return rasterio.open(files.base_name(address), opener=partial(_open_only, address))
        if files.is_url(address):
            fs, path = files.filesystem(address)
            return rasterio.open(path, opener=fs)
        if member:
            return rasterio.open(f"/vsizip/{address}/{member}")
        packed = address.lower().endswith(".gz") and not files.is_gdal_name(address)
        return rasterio.open(f"/vsigzip/{address}" if packed else address)


def _open_only(address: str, name: str, mode: str = "rb") -> Any:
    if name != files.base_name(address):
        raise FileNotFoundError(name)
    return files.open_binary(address)


@contextmanager
def _quietly() -> Iterator[None]:
    """Opens take turns, because the filters of `warnings` are shared by all threads."""
    with _guard, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@dataclass(frozen=True)
class _Band:
    address: str
    member: str | None
    number: int
    packing: Packing
    masked: bool
    alpha: int | None
    stamp: str | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, rows: slice, columns: slice) -> Block:
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        try:
            with rasterio.Env(), self._handle() as dataset:
                values = self.packing.unpack(dataset.read(self.number, window=window))
                if self.masked:
                    values[dataset.read_masks(self.number, window=window) == 0] = np.nan
                if self.alpha:
                    values[dataset.read(self.alpha, window=window) == 0] = np.nan
                return values
        except RasterioError as error:
            raise InputError(
                f"{files.public_address(self.address)} is truncated or damaged near row {rows.start:,} "
                f"({files.scrub(error.__cause__ or error)}). Copy or download it again."
            ) from None

    @contextmanager
    def _handle(self) -> Iterator[Any]:
        with _guard:
            found = next((entry for entry in reversed(_idle) if entry[0] == self.token), None)
            if found:
                _idle.remove(found)
        dataset = found[1] if found else self._reopen()
        if files.is_url(self.address) and not self.member:  # its link to fsspec belongs to one thread
            with dataset:
                yield dataset
            return
        try:
            yield dataset
        finally:
            with _guard:
                _idle.append((self.token, dataset))
                if len(_idle) > _IDLE_HANDLES:
                    _idle.pop(0)[1].close()

    def _reopen(self) -> Any:
        if self.stamp is not None:
            files.check_unchanged(self.address, self.stamp)
        dataset = _open(self.address, self.member)
        limit_gdal_cache(dataset.shape)
        return dataset


def limit_gdal_cache(shape: tuple[int, int]) -> None:
    """By default it grows to 5% of the machine's memory, in every process."""
    if 4 * math.prod(shape) > _GDAL_CACHE_BYTES and "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _GDAL_CACHE_BYTES)


def read_gdal(address: str, options: ReadOptions, member: str | None = None) -> Raster:
    label = files.public_address(address) + (f"/{member}" if member else "")
    options.refuse(("x", "y", "value", "select", "index"), "this raster, whose layers are chosen with --band")
    with rasterio.Env(), _open_or_explain(address, member, label) as dataset:
        if not dataset.count:
            return _read_part(dataset.subdatasets, label, options)
        number, notes = _choose_band(dataset, label, options)
        stamp = None if files.is_gdal_name(address) else files.stamp(address)
        band = _Band(address, member, number, *_decoding(dataset, number, label, options), stamp)
        return _describe(dataset, band, label, options, notes)


def band_labels(address: str, member: str | None) -> dict[int, str]:
    """By number, each band of data: its description where those tell them apart, else its number."""
    with rasterio.Env(), _open_or_explain(address, member, files.public_address(address)) as dataset:
        numbers = [at + 1 for at, kind in enumerate(dataset.colorinterp) if kind != ColorInterp.alpha]
        names = [dataset.descriptions[number - 1] for number in numbers]
    distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(numbers, names if distinct else map(str, numbers), strict=True))


def _open_or_explain(address: str, member: str | None, label: str) -> Any:
    try:
        dataset = _open(address, member)
    except RasterioError as error:
        if "not recognized as" in str(error):
            raise UnknownFormat(f"{label} is not in a format that can be read, or it is damaged.") from None
        raise UnknownFormat(f"{label} is truncated or damaged ({files.scrub(error)}).") from None
    if dataset.driver == "XYZ":  # a table, which GDAL would round to single precision
        dataset.close()
        raise UnknownFormat(f"{label} is a table, not a raster. End its name with .csv.")
    return dataset


def _read_part(parts: list[str], label: str, options: ReadOptions) -> Raster:
    """One of the rasters in a container, such as HDF4."""
    by_name = {part.rsplit(":", 1)[-1].strip('/"'): part for part in parts}
    if options.variable is None:
        raise UnclearChoice(f"{label} holds several rasters. Choose with --variable: {', '.join(by_name)}.")
    if options.variable not in by_name:
        raise unknown_name("variable", options.variable, by_name)
    driver, rest = by_name[options.variable].split(":", 1)
    return read_gdal(f"{driver.upper()}:{rest}", replace(options, variable=None))


def _choose_band(dataset: Any, label: str, options: ReadOptions) -> tuple[int, list[str]]:
    if options.variable is not None:
        names = [name for name in dataset.descriptions if name]
        if not names:
            raise UnclearChoice(
                f"The bands of {label} have no names. Choose one with --band, not --variable."
            )
        if options.variable not in names:
            raise unknown_name("band name", options.variable, names)
        return dataset.descriptions.index(options.variable) + 1, []
    if options.band is not None and options.band > dataset.count:
        raise UnclearChoice(f"{label} has no band {options.band}. Give --band from 1 to {dataset.count}.")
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
    cells = BLOCK_CELLS * (16 if files.is_url(band.address) else 1)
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
        name=dataset.descriptions[at] or os.path.splitext(files.base_name(band.member or band.address))[0],
        value_unit=dataset.units[at] or None,
        scale_offset=(band.packing.scale, band.packing.offset),
        warnings=(*notes, *replaced, *([] if reference.crs else no_crs_warnings(grid))),
    )
