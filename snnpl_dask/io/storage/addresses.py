"""The spelling of paths and URLs: absolute, free of credentials, and split into file and part."""

import os
import re
from urllib.parse import unquote

from snnpl_dask.errors import InputError

Address = str | os.PathLike[str]

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_GDAL_NAME = re.compile(r"/vsi\w+/|[A-Z][A-Z0-9_]+:(?!//)")
_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_IN_ZIP = re.compile(r"(.+?\.zip)(?:!/?|/)(.+)", re.IGNORECASE)
_VSICURL = re.compile(r"(?:/vsig?zip//?|/)vsicurl(?:(?:_streaming)?/(.+)|\?(?:.*&)?url=([^&]+).*)")


def is_url(address: Address) -> bool:
    text = os.fspath(address)
    return bool(_SCHEME.search(text)) and not text.startswith("file://") and not _GDAL_NAME.match(text)


def is_web(address: str) -> bool:
    return address.lower().startswith(("http://", "https://"))


def is_gdal_name(address: str) -> bool:
    """Whether it is a name that only GDAL understands, such as /vsizip/a.zip/b.tif."""
    return bool(_GDAL_NAME.match(address)) and not os.path.exists(address)


def locate(address: Address) -> str:
    """The address in a form that means the same from any working directory."""
    text = os.fspath(address)
    if not text:
        raise InputError("The file name is empty.")
    if text.startswith("zip://"):  # fsspec writes zip://member::archive, and rasterio zip://archive!member
        member, _, archive = text.removeprefix("zip://").rpartition("::")
        text = f"{archive}/{member}" if member else archive
    if match := _VSICURL.fullmatch(text):
        text = match[1] or unquote(match[2])
        text = text if is_url(text) else f"http://{text}"
    if is_url(text) or is_gdal_name(text):
        return text if split_query(text)[1] else text.rstrip("/")
    if text.startswith("file://"):
        text = text.removeprefix("file://")
        text = text[1:] if os.path.splitdrive(text[1:])[0].endswith(":") else text  # file:///C:/a.tif
    return os.path.abspath(os.path.expanduser(text))


def with_slashes(address: str) -> str:
    """The same address, with the forward slashes that every system takes."""
    return address if is_url(address) else address.replace(os.path.sep, "/")


def split_query(address: str) -> tuple[str, str]:
    place, mark, query = address.partition("?")
    return (place, mark + query) if is_web(address) else (address, "")


def extended(address: str, ending: str) -> str:
    """The address with a longer path, such as a.tif.msk or a.zarr/zarr.json. A URL's query stays last."""
    place, query = split_query(address)
    return (place.rstrip("/") if query else place) + ending + query


def with_suffix(address: str, ending: str) -> str:
    place, query = split_query(address)
    return os.path.splitext(place)[0] + ending + query


def is_within(address: str, folder: str) -> bool:
    """Whether an absolute address is `folder` or lies in it. Windows ignores case."""
    inner, outer = (
        each if is_url(each) else with_slashes(os.path.normcase(each)) for each in (address, folder)
    )
    return f"{inner}/".startswith(f"{outer.rstrip('/')}/")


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
    place, query = split_query(address)
    match = _IN_ZIP.fullmatch(with_slashes(place)) or _IN_ZIP.fullmatch(address)
    if match is None or is_gdal_name(address) or os.path.isdir(match[1]):
        return address, None
    return address[: match.end(1)] + (query if match.end(1) < len(place) else ""), match[2]


def split_layer(address: str) -> tuple[str, str | None]:
    """Split FILE#LAYER into the file and the variable or band that it names, if any."""
    match = re.fullmatch(r"(.+)#([^/#]+)", with_slashes(address))
    return (address[: match.end(1)], match[2]) if match and not os.path.exists(address) else (address, None)
