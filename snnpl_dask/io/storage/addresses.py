"""The spelling of paths and URLs: absolute, free of credentials, and split into file and part."""

import os
import re

from snnpl_dask.errors import InputError

Address = str | os.PathLike[str]

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_GDAL_NAME = re.compile(r"/vsi\w+/|[A-Z][A-Z0-9_]+:(?!//)")
_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_IN_ZIP = re.compile(r"(.+?\.zip)(?:!/?|/)(.+)", re.IGNORECASE)


def is_url(address: Address) -> bool:
    text = os.fspath(address)
    return bool(_SCHEME.search(text)) and not text.startswith("file://")


def is_gdal_name(address: str) -> bool:
    """A name that only GDAL understands, such as /vsizip/a.zip/b.tif."""
    return bool(_GDAL_NAME.match(address)) and not os.path.exists(address)


def locate(address: Address) -> str:
    """The address in a form that means the same from any working directory."""
    text = os.fspath(address)
    if not text:
        raise InputError("The file name is empty.")
    if text.startswith("zip://"):  # fsspec writes zip://member::archive, and rasterio zip://archive!member
        member, _, archive = text.removeprefix("zip://").rpartition("::")
        text = f"{archive}/{member}" if member else archive
    if is_url(text) or is_gdal_name(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def scrub(text: object) -> str:
    """Text with the user, password and query taken out of every URL in it."""
    return _QUERY.sub(r"\1", _USER.sub("", str(text)))


def public_address(address: Address) -> str:
    """The absolute address, safe to print and to record."""
    return scrub(locate(address))


def base_name(address: Address) -> str:
    return os.path.basename(public_address(address).split("::")[0])


def suffix(address: Address) -> str:
    return os.path.splitext(base_name(address))[1].lower()


def split_archive(address: str) -> tuple[str, str | None]:
    """The file itself and, for a.zip/b.tif, the member inside it."""
    match = _IN_ZIP.fullmatch(address)
    if match is None or is_gdal_name(address) or os.path.isdir(match[1]):
        return address, None
    return match[1], match[2]


def split_layer(address: str) -> tuple[str, str | None]:
    """FILE#LAYER names a variable or a band of a file."""
    match = re.fullmatch(r"(.+)#([^/#]+)", address)
    return (match[1], match[2]) if match and not os.path.exists(address) else (address, None)
