"""Files behind a URL. Every request goes through `faults.retried`."""

import hashlib
import io
import os
import tempfile
from functools import partial
from typing import IO, Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import copies
from snnpl_dask.io.storage.addresses import is_web, scrub
from snnpl_dask.io.storage.faults import reading, retried, status_of

_EXTRAS = {
    "s3": "'snnpl-dask[s3]'",
    "http": "'snnpl-dask[http]'",
    "https": "'snnpl-dask[http]'",
    "gs": "gcsfs",
    "gcs": "gcsfs",
    "az": "adlfs",
    "abfs": "adlfs",
}
_VERSION_KEYS = ("size", "ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "created")

_digests: dict[str, str] = {}  # of files that have no other mark of their version


class _Retrying:
    """An fsspec filesystem whose methods are retried."""

    def __init__(self, fs: Any) -> None:
        self._fs = fs

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._fs, name)
        return partial(retried, member) if callable(member) else member


def filesystem(address: str) -> tuple[Any, str]:
    import fsspec

    scheme = address.split("::")[-1].split("://")[0]
    try:
        if is_web(address):
            from snnpl_dask.io.storage.web import WebFileSystem

            return _Retrying(WebFileSystem()), address
        on_s3 = address.startswith(("s3://", "s3a://"))
        fs, path = fsspec.url_to_fs(address, **(_s3_settings() if on_s3 else {}))
    except ImportError as error:
        remedy = f"pip install {_EXTRAS[scheme]}" if scheme in _EXTRAS else str(error)
        raise InputError(f"{scheme}:// addresses need a package that is not installed: {remedy}") from None
    except ValueError as error:
        raise InputError(f"Cannot use the address {scrub(address)}: {scrub(error)}.") from None
    if on_s3:
        fs.retries = 1  # botocore retries too, and three nested loops would take minutes to give up
    return _Retrying(fs), path


def _s3_settings() -> dict[str, Any]:
    """The settings of the S3 filesystem.

    Another process may be writing, so no listing is remembered. By default every read would fetch 50 MiB.
    """
    settings = {"use_listings_cache": False, "default_block_size": 5 * 2**20}
    if os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1"):
        settings["anon"] = True
    if os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester":
        settings["requester_pays"] = True
    return settings


def details(address: str) -> dict[str, Any]:
    fs, path = filesystem(address)
    try:
        return fs.info(path)
    except OSError as error:
        if status_of(error) in (400, 403):  # an answer to HEAD has no body, and so gives no reason
            fs.cat_file(path, start=0, end=1)
        raise


def marks(facts: dict[str, Any]) -> list[Any]:
    """Those of a file's details that change when it is written."""
    return [str(facts.get(key)) for key in (("size", "mtime") if "ino" in facts else _VERSION_KEYS)]


def version(address: str, afresh: bool) -> list[Any]:
    facts = details(address)
    if not is_web(address):
        return marks(facts)
    from snnpl_dask.io.storage.web import VALIDATORS

    if known := [facts[key] for key in VALIDATORS if key in facts]:
        return [facts["size"], *known]
    digest = None if afresh else _digests.get(address)
    if digest is None:
        with (
            tempfile.TemporaryDirectory(prefix="snnpl-") as folder,
            open(fetch(address, folder), "rb") as file,
        ):
            digest = _digests[address] = hashlib.file_digest(file, "blake2b").hexdigest()
    return [digest]


def forget_content(address: str) -> None:
    _digests.pop(address, None)


def fetch(address: str, folder: str, name: str = "file") -> str:
    """Download a whole file, and give its path."""
    fs, path = filesystem(address)
    fs.get_file(path, local := os.path.join(folder, name))
    return local


def open_file(address: str) -> IO[bytes]:
    """Open a remote file for reading at any position. From a server that ignores ranges, that takes a copy."""
    fs, path = filesystem(address)
    if not is_web(address):
        file = fs.open(path, "rb")
    elif (facts := details(address))["partial"]:
        file = fs.open(path, "rb", size=facts["size"], cache_type="readahead")
    else:
        return open(copies.held(address, "bytes", version(address, False), partial(fetch, address)), "rb")
    return io.BufferedReader(_RemoteFile(address, file))


class _RemoteFile(io.RawIOBase):
    """A remote file whose reads fail with a RunError, which no parser takes for damage as it would an OSError."""

    def __init__(self, address: str, file: Any) -> None:
        self._address, self._file = address, file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except ValueError as error:  # before the start, for which a local file raises this
            raise OSError(str(error)) from None

    def readinto(self, buffer: Any) -> int:
        content = self._read(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def readall(self) -> bytes:
        return self._read(-1)

    def _read(self, count: int) -> bytes:
        position = self._file.tell()

        def request() -> bytes:
            self._file.seek(position)
            return self._file.read(count)

        with reading(self._address):
            return retried(request)

    def close(self) -> None:
        self._file.close()
        super().close()
