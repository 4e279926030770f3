"""Local paths and fsspec addresses: reading, fingerprints and writes that are whole or absent."""

import errno
import hashlib
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage.addresses import (
    Address,
    is_gdal_name,
    is_url,
    locate,
    public_address,
    scrub,
    split_archive,
    split_layer,
    suffix,
)
from snnpl_dask.io.storage.addresses import (
    base_name as base_name,  # callers use this module for addresses too
)

_EXTRAS = {"s3": "'snnpl-dask[s3]'", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}
# Another process may be writing, so no listing is remembered. By default every read would fetch 50 MiB.
_S3_SETTINGS = {"use_listings_cache": False, "default_block_size": 5 * 2**20}
_VERSION_KEYS = ("size", "ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "created")


def filesystem(address: Address) -> tuple[Any, str]:
    """The fsspec filesystem of an address, and the path within it."""
    import fsspec

    text = locate(address)
    if not is_url(text):
        return fsspec.filesystem("file"), text
    scheme = text.split("::")[-1].split("://")[0]
    try:
        return fsspec.url_to_fs(text, **(_S3_SETTINGS if text.startswith("s3://") else {}))
    except ImportError as error:
        remedy = f"pip install {_EXTRAS[scheme]}" if scheme in _EXTRAS else str(error)
        raise InputError(f"{scheme}:// addresses need a package that is not installed: {remedy}") from None
    except ValueError as error:
        raise InputError(f"Cannot use the address {scrub(text)}: {scrub(error)}.") from None


def _is_remote_failure(error: Exception) -> bool:
    return type(error).__module__.split(".")[0] in {"botocore", "aiobotocore", "aiohttp", "gcsfs", "azure"}


@contextmanager
def reading(address: Address) -> Iterator[None]:
    """Turn a failure to read into a message. The cause is not chained: it may quote credentials."""
    name = public_address(address)
    try:
        yield
    except (FileNotFoundError, NotADirectoryError) as error:
        if error.__cause__ is not None and isinstance(error.__cause__, OSError) and is_url(address):
            raise RunError(f"Cannot reach {name}: {scrub(error.__cause__)}") from None
        raise InputError(f"{name} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a folder. Name a file.") from None
    except PermissionError:
        remedy = "the credentials in the environment" if is_url(address) else "its permissions"
        raise InputError(f"Reading {name} is not permitted. Check {remedy}.") from None
    except Exception as error:
        if isinstance(error, OSError) or _is_remote_failure(error):
            raise RunError(f"Cannot read {name}: {scrub(error)}") from None
        raise


@contextmanager
def writing(address: Address) -> Iterator[None]:
    """Turn a failure to write into a message."""
    name = public_address(address)
    try:
        yield
    except Exception as error:
        code = getattr(error, "errno", None)
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"Cannot write {name}: the disk is full ({os.strerror(code)}). "
                "Free some space and run the same command again."
            ) from None
        if isinstance(error, PermissionError) or code == errno.EROFS:
            raise InputError(f"Writing {name} is not permitted. Choose another place.") from None
        if isinstance(error, NotADirectoryError | FileExistsError):
            raise InputError(f"Cannot write {name}: a part of that path is a file, not a folder.") from None
        if isinstance(error, OSError) or _is_remote_failure(error):
            raise RunError(f"Cannot write {name}: {scrub(error)}") from None
        raise


def exists(address: Address) -> bool:
    if not is_url(address):
        return os.path.exists(locate(address))
    with reading(address):
        fs, path = filesystem(address)
        return bool(fs.exists(path))


def is_folder(address: Address) -> bool:
    if not is_url(address):
        return os.path.isdir(locate(address))
    with reading(address):
        fs, path = filesystem(address)
        return not path.startswith("http") and bool(fs.isdir(path))


def open_binary(address: Address) -> IO[bytes]:
    with reading(address):
        if not is_url(address):
            return open(locate(address), "rb")
        fs, path = filesystem(address)
        return fs.open(path, "rb")


def read_bytes(address: Address, start: int = 0, count: int | None = None) -> bytes:
    with reading(address):
        if is_url(address) and (count is None or not locate(address).startswith("http")):
            fs, path = filesystem(address)
            whole = start == 0 and count is None
            end = None if count is None else start + count
            return bytes(fs.cat_file(path) if whole else fs.cat_file(path, start=start, end=end))
        with open_binary(address) as file:
            if start:
                file.seek(start)
            return file.read(-1 if count is None else count)


def size(address: Address) -> int | None:
    with reading(address):
        fs, path = filesystem(address)
        return fs.size(path)


def stamp(address: Address) -> str:
    """A fingerprint that changes when a file, or anything in a folder, is written again."""
    text = split_archive(locate(address))[0]
    if is_gdal_name(text):
        return uuid.uuid4().hex  # nothing is known, so nothing may be taken as unchanged
    with reading(text):
        if is_folder(text):
            facts = _folder_facts(text)
        elif is_url(text):
            fs, path = filesystem(text)
            facts = _version(fs.info(path))
        else:
            status = os.stat(text)
            facts = [status.st_size, status.st_mtime_ns]
    return hashlib.blake2b(repr(facts).encode(), digest_size=12).hexdigest()


def check_unchanged(address: str, earlier: str | None) -> None:
    """For a task that is about to read an input that the driver opened, and stamped unless that is costly."""
    name = public_address(address)
    if not exists(address):
        raise RunError(
            f"A worker cannot see {name}. Put the input where every worker finds it under that name: "
            "on a shared volume or in object storage."
        )
    if earlier is not None and stamp(address) != earlier:
        raise InputError(f"{name} changed after it was opened. Open it again.")


def _version(details: dict[str, Any]) -> list[Any]:
    keys = ("size", "mtime") if "ino" in details else _VERSION_KEYS
    return [str(details.get(key)) for key in keys]


def _folder_facts(address: str) -> list[Any]:
    root = f"{address}/zarr.json"
    if exists(root) and b'"snnpl_store"' in (metadata := read_bytes(root)):
        return [metadata]  # it holds a digest of every chunk
    fs, path = filesystem(address)
    return [(name, _version(details)) for name, details in sorted(fs.find(path, detail=True).items())]


def refuse_overwrite(output: Address, inputs: Iterable[Any]) -> None:
    """Raise if writing `output` would change one of `inputs`.

    Those that are not addresses are passed over.
    """
    target = _resolved(output)
    for item in files_behind(inputs):
        source = _resolved(item)
        linked = os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target)
        if linked or f"{source}/".startswith(f"{target}/") or target.startswith(f"{source}/"):
            raise InputError(
                f"The output {public_address(output)} would overwrite the input {public_address(item)}. "
                "Choose another name for --output."
            )


def files_behind(inputs: Iterable[Any]) -> Iterator[str]:
    """The files that reading `inputs` opens, with a local VRT's sources and a shapefile's other parts."""
    for item in inputs:
        if isinstance(item, str | os.PathLike) and os.fspath(item):
            address = split_archive(split_layer(locate(item))[0])[0]
            yield address
            if suffix(address) == ".shp":
                yield from filter(exists, (address[:-4] + part for part in (".dbf", ".prj")))
            if suffix(address) == ".vrt" and os.path.isfile(address):
                import rasterio

                with suppress(rasterio.RasterioIOError), rasterio.open(address) as dataset:
                    yield from dataset.files


def _resolved(address: Address) -> str:
    return public_address(address) if is_url(address) else os.path.realpath(locate(address))


@contextmanager
def atomic_path(address: Address) -> Iterator[Path]:
    """A local path to write. It takes the place of `address` when the block ends without an error."""
    text = locate(address)
    with writing(text):
        if is_url(text):
            fs, path = filesystem(text)
            with tempfile.TemporaryDirectory(prefix="snnpl-") as folder:
                draft = Path(folder, f"draft{suffix(text)}")
                yield draft
                fs.put_file(str(draft), path)
            return
        final = Path(os.path.realpath(text))
        if final.is_dir():
            raise InputError(f"The output {text} is a folder. Name a file.")
        if final.exists() and not final.is_file():  # a device or a pipe must not be replaced
            yield final
            return
        final.parent.mkdir(parents=True, exist_ok=True)
        draft = final.with_name(f".{final.stem[:100]}.{uuid.uuid4().hex[:8]}.partial{final.suffix}")
        try:
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            os.replace(draft, final)
        finally:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def atomic_write(address: Address) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `address` when the block ends without an error."""
    with atomic_path(address) as path, open(path, "wb") as file:
        yield file
