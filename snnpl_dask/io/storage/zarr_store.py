"""A Zarr store at any address, for xarray to read. A chunk that cannot be fetched is never taken for fill."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import files

_METADATA = (*files.ZARR_METADATA, ".zattrs")


def zarr_store(address: str) -> Any:
    return RemoteStore(address) if files.is_url(address) else address


class RemoteStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, address: str) -> None:
        super().__init__(read_only=True)
        self._address = address

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other._address == self._address

    def __repr__(self) -> str:
        return files.public_address(self._address)

    def _at(self, key: str) -> str:
        return files.extended(self._address, f"/{key}")

    def _read(self, key: str, span: ByteRequest | None) -> bytes | None:
        address = self._at(key)
        try:
            if span is None:
                return files.read_bytes(address)
            if isinstance(span, RangeByteRequest):
                return files.read_bytes(address, span.start, span.end - span.start)
            if isinstance(span, OffsetByteRequest):
                return files.read_bytes(address, span.offset)
            return files.read_bytes(address, max((files.size(address) or 0) - span.suffix, 0))[-span.suffix :]
        except InputError:
            return None
        except files.Refused:
            # Zarr asks for the metadata of both its formats, so some of it is always absent.
            if key.endswith(_METADATA) and not files.may_exist(address) and self._is_readable():
                return None
            raise

    def _is_readable(self) -> bool:
        """Whether the store's metadata can still be seen. Expired credentials make every file look absent."""
        return any(files.may_exist(self._at(name)) for name in files.ZARR_METADATA)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.to_thread(self._read, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(files.exists, self._at(key))

    def _names(self, prefix: str) -> list[str]:
        folder = self._at(f"{prefix.strip('/')}/".lstrip("/"))
        fs, path = files.filesystem(folder)
        try:
            with files.reading(folder):
                entries = fs.ls(f"{path}/" if path == folder[:-1] else path, detail=False)
        except (InputError, files.Refused):
            if not files.is_web(folder):
                raise
            entries = []
        if not entries and files.is_web(folder):
            raise InputError(
                f"{self!r} has no consolidated metadata, and its server does not list folders. "
                "Run zarr.consolidate_metadata on the store, or download it."
            )
        names = {entry.rstrip("/").rpartition("/")[2] for entry in entries}
        return sorted(name for name in names if "?" not in name)  # an index page links to its other orders

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._names, prefix):
            yield name

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError("Reading needs no list of chunks.")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()
