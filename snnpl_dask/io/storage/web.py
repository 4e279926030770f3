"""HTTP for fsspec, whose own filesystem reports every failure as "not found" and counts on ranges."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import aiohttp
from fsspec.implementations.http import HTTPFileSystem

VALIDATORS = ("ETag", "Last-Modified", "Content-MD5", "Digest")
_PAST_THE_END = 416
_PARTIAL = 206


class WebFileSystem(HTTPFileSystem):
    def __init__(self, client_kwargs: dict[str, Any] | None = None, **options: Any) -> None:
        # By default a request may take five minutes in all, which a large file needs and a dead link does not.
        timeout = aiohttp.ClientTimeout(sock_connect=15, sock_read=60)
        super().__init__(client_kwargs={"timeout": timeout, **(client_kwargs or {})}, **options)

    @asynccontextmanager
    async def _ask(self, url: str, span: str | None) -> AsyncIterator[aiohttp.ClientResponse]:
        ranged = {} if span is None else {"Range": f"bytes={span}", "Accept-Encoding": "identity"}
        options = self.kwargs | {"headers": {**self.kwargs.get("headers", {}), **ranged}}
        async with (await self.set_session()).get(self.encode_url(url), **options) as response:
            if response.status in (404, 410):
                raise FileNotFoundError(url)
            if response.status != _PAST_THE_END:
                response.raise_for_status()
            yield response

    async def _info(self, url: str, **_: Any) -> dict[str, Any]:
        """One byte is asked for: a signed URL may not allow HEAD, and only trying shows that ranges work."""
        async with self._ask(url, "0-0") as response:
            headers, size = response.headers, response.content_length
            if response.status == _PARTIAL:
                total = headers.get("Content-Range", "").rpartition("/")[2]
                size = int(total) if total.isdecimal() else None
                await response.read()  # so that the connection can be used again
            if headers.get("Content-Encoding", "identity") != "identity":
                size = None
            return {
                "name": url,
                "type": "file",
                "size": 0 if response.status == _PAST_THE_END else size,
                "partial": response.status == _PARTIAL and size is not None,
                "mimetype": response.content_type,
                **{key: headers[key] for key in VALIDATORS if key in headers},
            }

    async def _cat_file(self, url: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        first = start or 0
        if first == end:
            return b""
        span = None if not first and end is None else f"{first}-{'' if end is None else end - 1}"
        async with self._ask(url, span) as response:
            if response.status == _PAST_THE_END:
                return b""
            if response.status == _PARTIAL or span is None:
                return await response.read()
            content, passed = bytearray(), 0  # the server is sending the whole file
            while (end is None or passed < end) and (block := await response.content.read(2**20)):
                content += block[max(first - passed, 0) : None if end is None else end - passed]
                passed += len(block)
            return bytes(content)
