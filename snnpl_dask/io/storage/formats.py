"""What kind of file an address holds: by its first bytes where they tell, else by its name."""

import os
import re
import zipfile
from dataclasses import dataclass

from snnpl_dask.errors import InputError, unknown_name
from snnpl_dask.io.storage import files, remote

_MAGIC = {
    b"II*\0": "raster",
    b"MM\0*": "raster",
    b"II+\0": "raster",
    b"MM\0+": "raster",
    b"\x0e\x03\x13\x01": "raster",  # HDF4
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF": "netcdf",
    b"LASF": "las",
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "excel",
    b"SQLite format 3": "vector",
    b"PK\x03\x04": "zip",
}
_SUFFIXES = {
    "raster": ".tif .tiff .vrt .asc .hgt .bil .img .jp2 .grd .dem .png .rst .sdat",
    "grib": ".grb .grib .grb1 .grib1 .grb2 .grib2",
    "netcdf": ".nc .nc4",
    "vector": ".shp .gpkg .geojson .json .geojsonl .fgb .gml .kml .gpx",
    "las": ".las .laz",
    "text": ".csv .tsv .txt .xyz .tab",
}
_KINDS = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_TEXT_GRID = re.compile(rb"\s*(ncols\s+\d+\s+nrows\s|north:\s)", re.IGNORECASE)
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)


@dataclass(frozen=True)
class Found:
    kind: str  # raster, grib, netcdf, zarr, store, parquet, vector, las, excel, text, or unknown
    address: str
    member: str | None = None  # of a zip
    parts: tuple[str, ...] = ()  # of a Parquet data set


def identify(located: str) -> Found:
    if files.is_gdal_name(located):
        return Found("raster", located)
    address, member = files.split_archive(located)
    label = files.public_address(address)
    if files.is_folder(address):
        return _identify_folder(address, label)
    remote.forget_content(address)
    if not files.exists(address):
        if files.may_exist(files.extended(address, ".partial")):
            raise InputError(f"{label} is unfinished. Run the command that was writing it again: it resumes.")
    elif not files.is_url(address) and not os.path.isfile(address):
        raise InputError(
            f"{label} is a pipe or a device, and an input is read more than once. Save it to a file."
        )
    head = files.read_bytes(address, 0, 64)
    if not head:
        raise InputError(f"{label} is empty.")
    kind = next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), None)
    if kind == "zip":
        return _identify_zip(address, member, label)
    if kind is None and _TEXT_GRID.match(head):
        kind = "raster"
    if kind is None and _GRIB.match(head):
        kind = "grib"
    name = re.sub(r"\.(gz|bz2|xz)$", "", files.base_name(address).lower())
    return Found(kind or _KINDS.get(name[name.rfind(".") :], "unknown"), address, parts=(address,))


def _identify_folder(address: str, label: str) -> Found:
    root = files.extended(address, "/zarr.json")
    if files.may_exist(root) and b'"snnpl_format_version"' in files.read_bytes(root):
        return Found("store", address)
    if any(files.may_exist(files.extended(address, f"/{name}")) for name in files.ZARR_METADATA):
        return Found("zarr", address)
    if files.exists(f"{address}.partial"):
        raise InputError(f"{label} is unfinished. Run the command that was writing it again: it resumes.")
    if files.exists(f"{address}/hdr.adf"):
        return Found("raster", address)
    if files.suffix(address) == ".gdb":
        return Found("vector", address)
    fs, path = files.filesystem(address)
    with files.reading(address):
        names = [name[len(path) :] for name in fs.find(path, maxdepth=6)]
    parts = [name for name in names if name.endswith((".parquet", ".pq")) and not re.search(r"/[._]", name)]
    if not parts:
        raise InputError(
            f"{label} is a folder, but neither a whole Zarr store nor Parquet files. Name a file."
        )
    parts.sort(key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(12), name))
    return Found("parquet", address, parts=tuple(address + name for name in parts))


def _identify_zip(address: str, member: str | None, label: str) -> Found:
    try:
        with files.reading(address), files.open_binary(address) as file, zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    except zipfile.BadZipFile:
        raise InputError(f"{label} is truncated or damaged: it is not a whole zip file.") from None
    if "xl/workbook.xml" in names:
        return Found("excel", address)
    if "mimetype" in names and "content.xml" in names:
        return Found("vector", address)  # OGR reads OpenDocument sheets
    kinds = {name: _KINDS.get(name[name.rfind(".") :].lower(), "unknown") for name in sorted(names)}
    if member is None:
        notes = (".txt", ".json", ".png")  # beside other data, these describe it
        data = [name for name, kind in kinds.items() if kind != "unknown"]
        data = [name for name in data if not name.lower().endswith(notes)] or data
        if len(data) != 1:
            choices = ", ".join((data or names)[:40])
            raise InputError(f"Name the file to read inside the zip, as {label}/NAME. It holds: {choices}.")
        member = data[0]
    if member not in kinds:
        raise unknown_name("file in the zip", member, names[:100])
    return Found(kinds[member], address, member)
