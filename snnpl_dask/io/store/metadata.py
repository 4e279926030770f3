"""The Zarr metadata round our chunks, in the conventions that xarray and rioxarray read."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from snnpl_dask.data.grid import Grid
from snnpl_dask.io.raster.georeference import GRID_MAPPING, grid_axes, grid_mapping_attrs
from snnpl_dask.io.raster.raster import Axes
from snnpl_dask.io.storage.moving import ROOT_METADATA
from snnpl_dask.io.storage.workspace import Put
from snnpl_dask.io.store.chunks import COMPRESSION, chunk_name, write_chunk


class Metadata:
    """Collects the description of a store in `folder`, and writes it when the chunks are there."""

    def __init__(self, put: Put, folder: str) -> None:
        self._put, self._folder = put, folder
        self._documents: dict[str, Any] = {}
        self._group = zarr.create_group(MemoryStore(self._documents), zarr_format=3)

    def declare(
        self,
        name: str,
        sizes: Mapping[str, int],
        chunks: tuple[int, ...],
        dtype: Any,
        attrs: Mapping[str, Any],
    ) -> None:
        self._group.create_array(
            name,
            shape=tuple(sizes.values()),
            chunks=chunks,
            dtype=dtype,
            fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
            compressors=BloscCodec(**COMPRESSION),  # type: ignore[arg-type]
            dimension_names=tuple(sizes) or None,
            attributes={key: value for key, value in attrs.items() if value is not None},
        )

    def add_vector(self, name: str, values: NDArray[Any], attrs: Mapping[str, Any]) -> int:
        self.declare(name, {name: len(values)}, values.shape, values.dtype, attrs)
        return write_chunk(self._put, f"{self._folder}/{chunk_name(name, 0)}", values, values.shape)

    def add(self, dataset: Any) -> None:
        """Add the variables of a small xarray dataset, with their values."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data type")
            dataset.to_zarr(self._group.store, mode="a", zarr_format=3, consolidated=False)

    def add_crs(self, crs: str | None, grid: Grid | None = None) -> None:
        self.declare(GRID_MAPPING, {}, (), "int32", grid_mapping_attrs(crs, grid))

    def add_grid(self, grid: Grid, axes: Axes | None, crs: str | None) -> tuple[dict[str, int], list[int]]:
        """Write a grid's coordinates. Gives its dimensions, and the digests of its axes."""
        self.add_crs(crs, grid)
        axes = axes or grid_axes(grid, crs)
        if axes is None:
            return dict(zip("yx", grid.shape, strict=True)), []
        digests = [self.add_vector(axis.name, axis.values, axis.attrs) for axis in (axes.y, axes.x)]
        return dict(zip((axes.y.name, axes.x.name), grid.shape, strict=True)), digests

    def write(self, attrs: Mapping[str, Any]) -> None:
        self._group.update_attributes(dict(attrs))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self._group.store)
        for name in sorted(self._documents, key=lambda name: name == ROOT_METADATA):
            self._put(f"{self._folder}/{name}", self._documents[name].to_bytes())
