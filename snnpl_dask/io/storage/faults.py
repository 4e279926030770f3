"""Failures of disks and networks: retry those that may pass, and name the cause of the rest."""

import errno
import math
import os
import random
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.client import responses
from itertools import count
from typing import Any, TypeVar

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage.addresses import Address, is_url, is_web, public_address, scrub

Result = TypeVar("Result")

RETRIES = 5
_LEAST_RETRIES = 2  # even of requests that are slow to fail
_PATIENCE = "SNNPL_RETRY_SECONDS"
_PASSING_STATUS = {408, 425, 429, 500, 502, 503, 504, 509, 520, 521, 522, 523, 524}
# By name, because the libraries that define them are optional.
_GARBLED = "HttpProcessingError"  # aiohttp gives an answer that breaks off the status 400
_BROKEN_LINK = {
    _GARBLED,
    "ConnectionError",
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
}
_LIBRARIES = {"botocore", "aiobotocore", "aiohttp", "gcsfs", "google", "azure"}


class Refused(RunError):
    """A server would not grant a request, for want of valid credentials as a rule."""


def patience() -> float:
    """The seconds for which a request is retried."""
    text = os.environ.get(_PATIENCE) or "15"
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise InputError(f"{_PATIENCE} must be a number of seconds, not {text!r}.")


def retried(request: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Make a request that is safe to repeat. The waits double, and add up to about `patience()`."""
    seconds, started = patience(), time.monotonic()
    for failures in count():
        try:
            return request(*arguments, **keywords)
        except Exception as error:
            late = failures >= _LEAST_RETRIES and time.monotonic() - started > seconds
            if late or failures == RETRIES or not _may_pass(error):
                raise
            wait = seconds * 2**failures / (2**RETRIES - 1) * random.uniform(0.8, 1.2)
            time.sleep(max(wait, min(_asked_wait(error), seconds)))
    raise AssertionError


def _causes(error: BaseException | None) -> Iterator[Any]:
    while error is not None:
        yield error
        error = error.__cause__


def _answer(error: BaseException) -> tuple[int | None, str]:
    """The HTTP status behind an error, and the server's own words."""
    if _is_among(error, {_GARBLED}):
        return None, ""
    for cause in _causes(error):
        if isinstance(response := getattr(cause, "response", None), dict):  # of botocore
            said = response.get("Error", {})
            words = "" if str(said.get("Code")).isdigit() else f"{said.get('Code')}: {said.get('Message')}"
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode"), words
        for name in ("status", "status_code", "code") if _is_from_network(cause) else ():
            if isinstance(status := getattr(cause, name, None), int) and status >= 400:
                return status, ""
    return None, ""


def status_of(error: BaseException) -> int | None:
    return _answer(error)[0]


def _is_from_network(error: BaseException) -> bool:
    return type(error).__module__.split(".")[0] in _LIBRARIES


def _may_pass(error: Exception) -> bool:
    if isinstance(error, InputError | RunError):
        return False
    if (status := status_of(error)) is not None:
        return status in _PASSING_STATUS or isinstance(error, TimeoutError)
    if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in _causes(error)):
        return False
    return _is_among(error, _BROKEN_LINK)


def _is_among(error: BaseException, kinds: set[str]) -> bool:
    return any(kind.__name__ in kinds for cause in _causes(error) for kind in type(cause).__mro__)


def _asked_wait(error: Exception) -> float:
    text = str((getattr(error, "headers", None) or {}).get("Retry-After", ""))
    return float(text) if text.isdecimal() else 0.0


def _network_error(error: Exception, verb: str, address: str) -> RunError | None:
    """The error to report for a network failure at a public address. None if the network is not to blame."""
    status, words = _answer(error)
    if not is_url(address) or status in (404, 410):
        return None
    start = f"Cannot {verb} {address}"
    if _is_among(error, {_GARBLED}):
        cause = "the answer broke off"
    elif status is None:
        cause = scrub(error).rstrip(".") or type(error).__name__
    else:
        cause = f"the server answered {status} {responses.get(status, '')}".strip()
        cause += f" ({scrub(words).rstrip('.')})" if words else ""
    if _may_pass(error):
        return RunError(f"{start}, even after retries: {cause}. Run the same command again later.")
    if status in (400, 401, 403) or isinstance(error, PermissionError):
        where = "the address" if is_web(address) else "the environment"
        return Refused(f"{start}: {cause}. The credentials in {where} may be missing, wrong or expired.")
    if type(error).__name__ == "NoCredentialsError":
        return RunError(
            f"{start}: there are no credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or, "
            "for a public bucket, AWS_NO_SIGN_REQUEST=YES."
        )
    return RunError(f"{start}: {cause}.") if status or _is_from_network(error) else None


@contextmanager
def reading(address: Address) -> Iterator[None]:
    """Turn a failure to read into a message. The cause is not chained: it may quote credentials."""
    name = public_address(address)
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        if fault := _network_error(error, "read", name):
            raise fault from None
        if isinstance(error, FileNotFoundError | NotADirectoryError) or status_of(error):
            raise InputError(f"{name} does not exist. Check the path.") from None
        if isinstance(error, IsADirectoryError):
            raise InputError(f"{name} is a folder. Name a file.") from None
        if isinstance(error, PermissionError):
            raise InputError(f"Reading {name} is not permitted. Check its permissions.") from None
        if isinstance(error, OSError):
            raise RunError(f"Cannot read {name}: {scrub(error)}") from None
        raise


@contextmanager
def writing(address: Address) -> Iterator[None]:
    """Turn a failure to write into a message."""
    name = public_address(address)
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        code = getattr(error, "errno", None)
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"Cannot write {name}: the disk is full ({os.strerror(code)}). "
                "Free some space and run the same command again."
            ) from None
        if fault := _network_error(error, "write", name):
            raise fault from None
        if isinstance(error, PermissionError) or code == errno.EROFS:
            raise InputError(f"Writing {name} is not permitted. Choose another place.") from None
        if isinstance(error, NotADirectoryError | FileExistsError):
            raise InputError(f"Cannot write {name}: a part of that path is a file, not a folder.") from None
        if isinstance(error, OSError) or _is_from_network(error):
            raise RunError(f"Cannot write {name}: {scrub(error)}") from None
        raise
