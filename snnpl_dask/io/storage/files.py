"""Local paths and fsspec addresses: reading, fingerprints and writes that are whole or absent."""

import hashlib
import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage import remote
from snnpl_dask.io.storage.addresses import (
    Address,
    extended,
    is_gdal_name,
    is_url,
    is_web,
    is_within,
    locate,
    public_address,
    split_archive,
    split_layer,
    split_query,
    suffix,
    with_slashes,
    with_suffix,
)
from snnpl_dask.io.storage.addresses import (
    base_name as base_name,  # callers use this module for addresses too
)
from snnpl_dask.io.storage.addresses import scrub as scrub
from snnpl_dask.io.storage.faults import Refused, reading, writing
from snnpl_dask.wording import opt

ZARR_METADATA = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")


def filesystem(address: Address) -> tuple[Any, str]:
    """The fsspec filesystem of an address, and the path within it. A remote one retries what may pass."""
    import fsspec

    text = locate(address)
    return remote.filesystem(text) if is_url(text) else (fsspec.filesystem("file"), text)


def exists(address: Address) -> bool:
    """Whether a file exists. False only if it is known to be absent: a server that fails or refuses is an error."""
    text = locate(address)
    if not is_url(text):
        return os.path.exists(text)
    with reading(text):
        try:
            remote.details(text)
        except FileNotFoundError:
            return False
    return True


def may_exist(address: str) -> bool | None:
    """`exists`, for a file that is optional. None if its server refuses absent files too, and so will not say.

    A bucket that may not be listed does that, and so does a signature that is good for one file.
    """
    try:
        return exists(address)
    except Refused:
        place, query = split_query(address)
        folder, _, name = place.rpartition("/")
        try:
            exists(f"{folder}/{name.partition('.')[0]}.{uuid.uuid4().hex[:8]}{query}")
        except Refused:
            return None
        raise


def is_folder(address: Address) -> bool:
    """Whether an address is a folder. On the web a folder has no sure sign, so only a Zarr store counts."""
    text = locate(address)
    if not is_url(text):
        return os.path.isdir(text)
    if is_web(text):
        return _may_be_web_folder(text) and any(
            may_exist(extended(text, f"/{name}")) for name in ZARR_METADATA
        )
    with reading(text):
        try:
            return remote.details(text)["type"] == "directory"
        except FileNotFoundError:
            return False


def _may_be_web_folder(address: str) -> bool:
    if suffix(address) == ".zarr":
        return True
    try:
        with reading(address):
            facts = remote.details(address)
    except (InputError, Refused):
        return True
    return facts["mimetype"] == "text/html" or not facts["size"]


def open_binary(address: Address) -> IO[bytes]:
    text = locate(address)
    with reading(text):
        return remote.open_file(text) if is_url(text) else open(text, "rb")


def read_bytes(address: Address, start: int = 0, count: int | None = None) -> bytes:
    with reading(address):
        if is_url(locate(address)):
            fs, path = filesystem(address)
            whole = start == 0 and count is None
            end = None if count is None else start + count
            return bytes(fs.cat_file(path) if whole else fs.cat_file(path, start=start, end=end))
        with open_binary(address) as file:
            if start:
                file.seek(start)
            return file.read(-1 if count is None else count)


def size(address: Address) -> int | None:
    text = locate(address)
    with reading(text):
        return remote.details(text)["size"] if is_url(text) else os.path.getsize(text)


def stamp(address: Address, afresh: bool = True) -> str:
    """A fingerprint that changes when a file, or anything in a folder, is written again.

    A file whose server gives it no date is read whole. Without `afresh`, the last such reading will do.
    """
    text = split_archive(locate(address))[0]
    if is_gdal_name(text):
        return uuid.uuid4().hex  # nothing is known, so nothing may be taken as unchanged
    with reading(text):
        if is_folder(text):
            facts = _folder_facts(text)
        elif is_url(text):
            facts = remote.version(text, afresh)
        else:
            status = os.stat(text)
            facts = [status.st_size, status.st_mtime_ns]
    return hashlib.blake2b(repr(facts).encode(), digest_size=12).hexdigest()


def check_unchanged(address: str, earlier: str | None) -> None:
    """Raise if an input has changed since it was stamped.

    A task calls this before it reads an input that the driver opened. `earlier` is None if stamping is costly.
    """
    with suppress(InputError):  # it is gone
        if earlier is not None and (stamp(address, afresh=False) == earlier or stamp(address) == earlier):
            return
    name = public_address(address)
    if not ((is_web(address) and is_folder(address)) or exists(address)):
        raise RunError(
            f"A worker cannot see {name}. Put the input where every worker finds it under that name: "
            "on a shared volume or in object storage."
        )
    if earlier is not None:
        raise InputError(f"{name} changed after it was opened. Open it again.")


def _folder_facts(address: str) -> list[Any]:
    root = extended(address, "/zarr.json")
    if may_exist(root) and b'"snnpl_store"' in (metadata := read_bytes(root)):
        return [metadata]  # it holds a digest of every chunk
    if is_web(address):
        return [uuid.uuid4().hex]  # its chunks cannot be listed, so any of them may have changed
    fs, path = filesystem(address)
    return [(name, remote.marks(facts)) for name, facts in sorted(fs.find(path, detail=True).items())]


def is_pattern(address: str) -> bool:
    """Whether an address is a pattern for several files.

    Only a star makes one: a question mark starts a URL's query, and brackets turn up in plain names.
    """
    return "*" in scrub(address) and not os.path.exists(address)


def matching(pattern: str, output: str | None = None) -> dict[str, str]:
    """The address of each file, by its name below the pattern's fixed part. Those in `output` are left out."""
    with reading(pattern):
        fs, path = filesystem(pattern)
        path, pattern = with_slashes(path), with_slashes(pattern)
        root, rest = path[: path.rfind("/", 0, path.index("*")) + 1], path[path.index("*") :]
        literal = re.sub(r"([\[?])", r"[\1]", path.removesuffix(rest))
        found = sorted(name.rstrip("/") for name in fs.glob(literal + rest))
    prefix = pattern[: pattern.rfind("/", 0, pattern.index("*")) + 1]
    relative = [name.removeprefix(root) for name in found if not re.search(r"(^|/)\.", name[len(root) :])]
    if output is not None and is_within(output, prefix):  # earlier results are not new inputs
        relative = [name for name in relative if not is_within(prefix + name, output)]
    if not relative:
        raise InputError(f"No file matches {public_address(pattern)}. Check the pattern.")
    return {name: locate(prefix + name) for name in relative}


def refuse_overwrite(output: Address, inputs: Iterable[Any]) -> None:
    """Raise if writing `output` would change one of `inputs`.

    Those that are not addresses are passed over.
    """
    target = _resolved(output)
    for item in files_behind(inputs):
        source = _resolved(item)
        linked = os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target)
        if linked or is_within(source, target) or is_within(target, source):
            raise InputError(
                f"The output {public_address(output)} would overwrite the input {public_address(item)}. "
                f"Choose another name for {opt('output')}."
            )


def files_behind(inputs: Iterable[Any]) -> Iterator[str]:
    """The files that reading `inputs` opens, with a local VRT's sources and a shapefile's other parts."""
    for item in inputs:
        if isinstance(item, list):  # the steps of a cube
            yield from files_behind(item)
        elif isinstance(item, str | os.PathLike) and os.fspath(item):
            address = split_archive(split_layer(locate(item))[0])[0]
            yield address
            if suffix(address) == ".shp":
                yield from filter(may_exist, (with_suffix(address, part) for part in (".dbf", ".prj")))
            if suffix(address) == ".vrt" and os.path.isfile(address):
                import rasterio

                with suppress(rasterio.RasterioIOError), rasterio.open(address) as dataset:
                    yield from dataset.files


def _resolved(address: Address) -> str:
    text = locate(address)
    return scrub(text) if is_url(text) else os.path.realpath(text)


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
