"""One layer of a labelled array, read by window from a file or from memory."""

import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.source.lazy import compute_part
from snnpl_dask.io.source.packing import Packing
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.download import local_copy

# The NetCDF and HDF5 libraries serve one thread at a time.
NETCDF_LOCK = threading.RLock()


class Container(Protocol):
    def open(self) -> AbstractContextManager[xr.Dataset]: ...


@dataclass(frozen=True, eq=False)
class InMemory:
    dataset: xr.Dataset

    def open(self) -> AbstractContextManager[xr.Dataset]:
        return nullcontext(self.dataset)


@dataclass(frozen=True)
class InFile:
    """A labelled dataset in a file, which is closed between reads: an open HDF5 file could not be rewritten."""

    address: str
    kind: str
    member: str | None = None
    group: str | None = None
    stamp: str | None = None

    @contextmanager
    def open(self) -> Iterator[xr.Dataset]:
        files.check_unchanged(self.address, self.stamp)
        with NETCDF_LOCK if self.kind == "netcdf" else nullcontext(), self._as_damage():
            with NETCDF_LOCK, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                dataset = xr.open_dataset(self._path(), group=self.group, cache=False, **self._keywords)
            with dataset:
                yield dataset

    def groups(self) -> dict[str, xr.Dataset]:
        with NETCDF_LOCK, self._as_damage():
            groups = xr.open_groups(self._path(), **self._keywords)
            for group in groups.values():
                group.close()
        return groups

    @property
    def _keywords(self) -> dict[str, Any]:
        engine = "netcdf4" if self.kind == "netcdf" else "zarr"
        return {"engine": engine, "mask_and_scale": False, "decode_times": False, "decode_timedelta": False}

    def _path(self) -> Any:
        if self.kind == "zarr":
            from snnpl_dask.io.storage.zarr_store import zarr_store

            return zarr_store(self.address)
        require("netCDF4", "netcdf", "Reading NetCDF")
        return local_copy(self.address, self.member)

    @contextmanager
    def _as_damage(self) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError):
            raise
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise InputError(
                f"{files.public_address(self.address)} is truncated, damaged or not a labelled array "
                f"({files.scrub(error)[:200]})."
            ) from None

    def check_whole(self) -> None:
        """Refuse a truncated file.

        The library reads the lost end of a classic NetCDF file as zeros. SciPy's reader notices.
        """
        if self.kind != "netcdf" or files.read_bytes(self._path(), 0, 3) != b"CDF":
            return
        path = self._path()
        with self.open() as dataset:
            whole = os.path.getsize(path) >= sum(
                v.nbytes for v in dataset.variables.values() if v.dtype.kind in "iuf"
            )
        if whole and os.path.getsize(path) < 2**31 and files.read_bytes(path, 3, 1) != b"\x05":
            from scipy.io import netcdf_file

            with warnings.catch_warnings(), open(path, "rb") as file:
                warnings.simplefilter("ignore")
                try:
                    netcdf_file(file, mmap=True).close()
                except (ValueError, TypeError, IndexError):
                    whole = False
        if not whole:
            raise InputError(f"{files.public_address(self.address)} is truncated. Copy or download it again.")


@dataclass(frozen=True, eq=False)
class Layer:
    """A variable at fixed positions along all its dimensions but `dims`."""

    container: Container
    name: Any
    dims: tuple[Any, ...]
    positions: Mapping[Any, int]
    packing: Packing

    def __call__(self, *window: slice) -> NDArray[Any]:
        """Read a window as physical values. A dimension that the variable lacks has length one."""
        with self.container.open() as dataset:
            indexers = {**self.positions, **dict(zip(self.dims, window, strict=True))}
            part = dataset.variables[self.name].isel(indexers, missing_dims="ignore")
            with (
                NETCDF_LOCK if part.chunks is None and isinstance(self.container, InMemory) else nullcontext()
            ):
                stored = part.to_numpy() if part.chunks is None else np.asarray(compute_part(part.data))
        return self.packing.unpack(xr.Variable(part.dims, stored).set_dims(self.dims).to_numpy())
