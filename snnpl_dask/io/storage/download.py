"""Local, unpacked copies of files, for libraries that read nothing else."""

import os
from collections.abc import Sequence

from snnpl_dask.errors import log
from snnpl_dask.io.storage import copies, files, remote
from snnpl_dask.io.storage.archives import is_compressed, open_unpacked


def needs_copy(address: str, member: str | None = None) -> bool:
    """Whether reading may leave a copy."""
    return bool(files.is_url(address) or member or is_compressed(address) or files.suffix(address) == ".zip")


def local_copy(address: str, member: str | None = None, sidecars: Sequence[str] = ()) -> str:
    """A path with the content of a file or of a zip's member, beside those `sidecars` that exist."""
    if not (files.is_url(address) or member or is_compressed(address)):
        return address

    def make(folder: str) -> str:
        found = {suffix: files.may_exist(files.with_suffix(address, suffix)) for suffix in sidecars}
        if hidden := [suffix for suffix, there in found.items() if there is None]:
            log.warning("%s", hidden_sidecars(address, hidden))
        for suffix in filter(found.get, sidecars):
            _copy(files.with_suffix(address, suffix), None, folder)
        return _copy(address, member, folder)

    return copies.held(address, f"unpacked {member}", files.stamp(address, afresh=False), make)


def hidden_sidecars(address: str, endings: Sequence[str]) -> str:
    return (
        f"The server will not say whether there are files beside {files.public_address(address)} "
        f"({', '.join(endings)}). A header, CRS, nodata value or mask that is kept in one was not read."
    )


def _copy(address: str, member: str | None, folder: str) -> str:
    name = os.path.basename(member) if member else files.base_name(address)
    if not member and not is_compressed(address):
        with files.reading(address):
            return remote.fetch(address, folder, name or "file")
    path = os.path.join(folder, os.path.splitext(name)[0] if is_compressed(address) else name)
    with open_unpacked(address, member) as source, open(path, "wb") as copy:
        while block := source.read(2**22):
            with files.writing(path):
                copy.write(block)
    return path
