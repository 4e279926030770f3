"""Opening a file with GDAL: locally, in an archive or at a URL. A failure is reported with its real cause."""

import os
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.raster.opener import Opener
from snnpl_dask.io.source import limits
from snnpl_dask.io.storage import faults, files
from snnpl_dask.io.storage.archives import is_compressed, open_unpacked
from snnpl_dask.io.storage.download import hidden_sidecars, local_copy

_SETTINGS = {
    # A text grid is otherwise rounded to single precision.
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
    # These two short cuts do not notice that a file is truncated.
    "GDAL_ONE_BIG_READ": "NO",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    # Dask supplies the threads, and an opener serves only the one that made it.
    "VRT_NUM_THREADS": "1",
}
_GDAL_NETWORK = re.compile(r"/vsi(curl|s3|gs|az|adls|oss|swift|webhdfs|hdfs)(_streaming)?[/?]|^https?://")
_HDF4 = b"\x0e\x03\x13\x01"
_PCRASTER_HEADER = 256

_turns = threading.Lock()


class UnknownFormat(InputError):
    """GDAL does not take the file for a raster."""


@dataclass(frozen=True, eq=False)
class Place:
    """Where a raster is and how to open it, in a form that can be sent to workers."""

    address: str
    member: str | None = None  # of a zip
    span: tuple[int, int] | None = None  # the offset and length of a GRIB message
    settings: Mapping[str, str] = field(default_factory=dict)
    sidecars: Mapping[str, bool | None] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return files.public_address(self.address) + (f"/{self.member}" if self.member else "")

    @property
    def streamed(self) -> bool:
        """Whether it is read over the network. What cannot be read from its middle is copied instead."""
        return files.is_url(self.address) and not (self.member or self.span or is_compressed(self.address))

    def environment(self) -> Any:
        retries = {  # for the addresses that GDAL fetches itself
            "GDAL_HTTP_MAX_RETRY": str(faults.RETRIES),
            "GDAL_HTTP_RETRY_DELAY": f"{faults.patience() / 2**faults.RETRIES:f}",
        }
        unset = {name: value for name, value in retries.items() if name not in os.environ}
        return rasterio.Env(**{**_SETTINGS, **unset, **self.settings})

    def local_name(self) -> str:
        if self.span:
            return "/vsisubfile/{}_{},{}".format(*self.span, local_copy(self.address, self.member))
        if files.is_gdal_name(self.address):
            return self.address
        if self.member:
            return f"/vsizip/{local_copy(self.address)}/{self.member}"
        if files.suffix(self.address) == ".gz" and not files.is_url(self.address):
            return f"/vsigzip/{self.address}"
        return local_copy(self.address)


class Handle:
    """An open GDAL dataset. Use it inside its place's `environment`, from one thread at a time."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self._opener = Opener(place.address, place.sidecars) if place.streamed else None
        self.dataset: Any = None

    def open(self) -> "Handle":
        name = self._opener.name if self._opener else self.place.local_name()
        try:
            # Opens take turns, because the filters of `warnings` are shared by all threads.
            with self.watching(), _turns, warnings.catch_warnings():
                warnings.simplefilter("ignore", NotGeoreferencedWarning)
                self.dataset = rasterio.open(name, opener=self._opener)
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        if self.dataset is not None:
            self.dataset.close()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Raise a failure of the network as what it is. Any RasterioError that passes is the file's fault."""
        try:
            if self._opener is None:
                yield
            else:
                with self._opener.watching():
                    yield
        except RasterioError as error:
            if self._fetched_by_gdal():
                cause = files.scrub(error.__cause__ or error)
                raise RunError(f"GDAL cannot read {self.place.label} over the network: {cause}") from None
            raise

    def _fetched_by_gdal(self) -> bool:
        names = [self.place.address] if files.is_gdal_name(self.place.address) else []
        if self.dataset is not None and self.dataset.driver == "VRT":
            names += self.dataset.files
        return any(map(_GDAL_NETWORK.search, names))

    def read_whole(self, number: int) -> Any:
        limits.check_cells(self.place.label, self.dataset.shape)
        try:
            return self.dataset.read(number)
        except RasterioError as error:
            raise InputError(
                f"{self.place.label} is truncated or damaged ({files.scrub(error.__cause__ or error)})."
            ) from None

    def settled(self) -> Place:
        """The place, with what has been learnt of its sidecars."""
        return replace(self.place, sidecars=dict(self._opener.seen)) if self._opener else self.place

    @property
    def warnings(self) -> list[str]:
        hidden = self._opener.hidden if self._opener else []
        return [hidden_sidecars(self.place.address, hidden)] if hidden else []


@contextmanager
def opened(place: Place) -> Iterator[Handle]:
    """Open a file for the first time, and check that it is whole."""
    with place.environment():
        handle = Handle(place)
        try:
            handle.open()
        except RasterioError as error:
            raise _unreadable(place, error, handle.warnings) from None
        try:
            with handle.watching():
                if handle.dataset.driver == "XYZ":  # a table, which GDAL would round to single precision
                    raise UnknownFormat(f"{place.label} is a table, not a raster. End its name with .csv.")
                _check_whole(handle.dataset, place)
                yield handle
        finally:
            handle.close()


def _unreadable(place: Place, error: Exception, notes: list[str]) -> InputError:
    if _is_file(place):
        with open_unpacked(place.address, place.member) as file:
            if file.read(len(_HDF4)) == _HDF4:
                return InputError(
                    f"{place.label} is an HDF4 file, which this build of GDAL cannot open. Convert it to NetCDF "
                    "with h4tonccf, or to GeoTIFF with a gdal_translate that has HDF4 (libgdal-hdf4 on conda-forge)."
                )
    if "not recognized as" in str(error):
        cause = "is not in a format that can be read, or it is damaged."
    else:
        cause = f"is truncated or damaged ({files.scrub(error)})."
    return UnknownFormat(" ".join([place.label, cause, *notes]))


def _is_file(place: Place) -> bool:
    return not files.is_gdal_name(place.address) and not files.is_folder(place.address)


def _check_whole(dataset: Any, place: Place) -> None:
    """Refuse a truncated ENVI or PCRaster file, whose lost end GDAL would read as data."""
    if dataset.driver == "VRT":
        for part in dataset.files[1:]:
            if files.suffix(part) not in (".tif", ".tiff", ".vrt") and os.path.isfile(part):
                with suppress(UnknownFormat), opened(Place(part)):  # it may be bare cells with no header
                    pass
    if dataset.driver not in ("ENVI", "PCRaster") or not _is_file(place):
        return
    header = dataset.tags(ns="ENVI")
    offset = header.get("header_offset", "").strip() if dataset.driver == "ENVI" else str(_PCRASTER_HEADER)
    cells = dataset.height * dataset.width * sum(np.dtype(kind).itemsize for kind in dataset.dtypes)
    needed = cells + (int(offset) if offset.isdecimal() else 0)
    found = _unpacked_size(place, header.get("file_compression", "0").strip() != "0")
    if found < needed:
        raise InputError(
            f"{place.label} is truncated: it has {found:,} of the {needed:,} bytes that its header describes. "
            "Copy or download it again."
        )


def _unpacked_size(place: Place, compressed: bool) -> int:
    if place.member and not compressed:
        with zipfile.ZipFile(local_copy(place.address)) as archive:
            return archive.getinfo(place.member).file_size
    if compressed or is_compressed(place.address):
        address = local_copy(place.address, place.member) if place.member else place.address
        with open_unpacked(address) as file:
            return sum(map(len, iter(lambda: file.read(2**22), b"")))
    with files.open_binary(place.address) as file:
        return file.seek(0, os.SEEK_END)
