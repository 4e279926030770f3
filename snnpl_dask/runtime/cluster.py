"""Start or join a Dask cluster for the length of one call."""

import logging
import numbers
import re
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.options import Options, option, unchecked, whole
from snnpl_dask.wording import opt

_LEAST_MEMORY = 2**29  # the libraries alone take most of this
_ADDRESS = re.compile(r"(?:[a-z]+://)?(?:\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})|inproc://\S+")
_CONNECT_WAIT = "distributed.comm.timeouts.connect"


@dataclass(frozen=True)
class ClusterOptions(Options):
    """Running"""

    workers: int | None = option(
        whole(1, 1024), "Start this many local worker processes. Without it, threads do the work."
    )
    memory_limit: str | int | None = option(
        unchecked(str | int, "SIZE"), "The memory of each local worker, such as 2GiB."
    )
    scheduler: str | None = option(unchecked(str, "ADDRESS"), "The address of a running Dask cluster to use.")

    def check(self) -> None:
        if self.workers is not None:
            if self.scheduler is not None:
                raise InputError(
                    f"Give {opt('workers')} to start a cluster or {opt('scheduler')} to join one, not both."
                )
        elif self.memory_limit is not None:
            raise InputError(
                f"{opt('memory_limit')} is the limit of each local worker: give {opt('workers')} too."
            )
        if self.memory_limit is not None:
            _memory_bytes(self.memory_limit)
        if self.scheduler is not None:
            match = _ADDRESS.fullmatch(self.scheduler) if isinstance(self.scheduler, str) else None
            if match is None or not 0 < int(match[1] or 1) < 2**16:
                raise InputError(
                    f"{opt('scheduler')} must be an address such as tcp://host:8786 or tls://host:8786."
                )


def _memory_bytes(limit: object) -> int:
    from dask.utils import parse_bytes

    size = 0
    if isinstance(limit, str | numbers.Real):
        with suppress(ValueError, OverflowError):
            size = parse_bytes(str(limit))
    if size < _LEAST_MEMORY:
        raise InputError(
            f"{opt('memory_limit')} must be a size of at least 512MiB, such as 2GiB, not {limit!r}."
        )
    return size


@contextmanager
def connected(options: ClusterOptions) -> Iterator[None]:
    """Make the cluster that the options ask for current. With none asked for, change nothing."""
    if options.workers is None and options.scheduler is None:
        yield
        return
    import dask
    from distributed import Client

    from snnpl_dask.runtime.local_cluster import local_cluster
    from snnpl_dask.runtime.remote import WORKER_WAIT
    from snnpl_dask.runtime.tasks import on_worker

    if on_worker():  # a task does its work in line
        yield
        return

    with ExitStack() as stack:
        stack.enter_context(_dask_silenced())
        stack.enter_context(dask.config.set({WORKER_WAIT: dask.config.get(WORKER_WAIT, None) or "60s"}))
        if options.workers is None:
            client = _join(str(options.scheduler))
        else:
            limit = None if options.memory_limit is None else _memory_bytes(options.memory_limit)
            client = Client(stack.enter_context(local_cluster(int(options.workers), limit)))
        stack.callback(_leave, client)
        yield


def _join(address: str) -> Any:
    """Connect to a scheduler. TLS comes from Dask's configuration, such as DASK_DISTRIBUTED__COMM__TLS__*."""
    import dask
    from distributed import Client

    from snnpl_dask.runtime.dask_internals import is_default

    try:
        return Client(address, timeout="10s" if is_default(_CONNECT_WAIT) else dask.config.get(_CONNECT_WAIT))
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        cause = error.__cause__ or error
        if isinstance(cause, ssl.SSLError | FileNotFoundError | PermissionError) or re.search(
            "TLS|SSL|encryption", str(cause)
        ):
            raise RunError(
                f"No secure connection to the Dask scheduler at {address}: {cause}. Use a tls:// address, "
                "and check the certificates that the DASK_DISTRIBUTED__COMM__TLS__* variables name."
            ) from None
        if not isinstance(error, OSError):
            raise InputError(f"Cannot use the scheduler address {address}: {error}") from None
        raise RunError(
            f"No Dask scheduler answers at {address}. Check the address, that the scheduler is running, "
            "and whether it needs tls:// and a certificate."
        ) from None


def _leave(client: Any) -> None:
    with suppress(OSError):  # the scheduler may be gone, and that has been reported
        client.close(timeout=2)


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Silence Dask, which logs tracebacks of failures that it recovers from or that become our one message."""
    if logging.getLogger("distributed").level == logging.DEBUG:
        yield
        return
    names = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
