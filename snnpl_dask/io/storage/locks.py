"""One writer for an output at a time. A lock never outlives a killed run for long."""

import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage import files

BEAT_SECONDS = 2.0
_SILENT_BEATS = 6  # after which the holder of a lease is taken for dead


def _busy(output: str) -> RunError:
    return RunError(
        f"Another run is writing {files.public_address(output)}. Wait for it to end, "
        "or choose another output."
    )


@contextmanager
def locked(lock: str, output: str) -> Iterator[Callable[[], None]]:
    """Hold the file `lock`. What is yielded raises if the lock has been lost."""
    descriptor = None if files.is_url(lock) else _flock(lock, output)
    if descriptor is None:
        with _leased(lock, output) as check:
            yield check
        return
    try:
        yield lambda: None
    finally:
        with suppress(OSError):
            os.unlink(lock)
        os.close(descriptor)


def _flock(lock: str, output: str) -> int | None:
    """The kernel's lock, which ends with its process; None on a system or a volume that has none."""
    try:
        import fcntl
    except ImportError:
        return None
    while True:
        os.makedirs(os.path.dirname(lock), exist_ok=True)
        descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), os.stat(lock)):
                return descriptor
        except BlockingIOError:
            os.close(descriptor)
            raise _busy(output) from None
        except FileNotFoundError:
            pass  # the last holder removed the file as it ended
        except OSError:
            os.close(descriptor)
            return None
        os.close(descriptor)


@contextmanager
def _leased(lock: str, output: str) -> Iterator[Callable[[], None]]:
    """An object that its holder rewrites at every beat. One that stands still may be taken over."""
    fs, path = files.filesystem(lock)
    name, stop = uuid.uuid4().hex.encode(), threading.Event()

    def content() -> bytes:
        try:
            return bytes(fs.cat_file(path))
        except FileNotFoundError:
            return b""

    def check() -> None:
        if not content().startswith(name):
            raise _busy(output)

    def beat() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(Exception):  # a missed beat is made up by the next
                check()
                fs.pipe_file(path, name + str(time.time_ns()).encode())

    seen = content()
    for _ in range(_SILENT_BEATS if seen else 0):
        time.sleep(BEAT_SECONDS)
        if content() not in (seen, b""):
            raise _busy(output)
    if not files.is_url(lock) or fs.protocol[0] not in ("s3", "gs", "gcs", "abfs"):
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    try:
        fs.pipe_file(path, name, mode="overwrite" if seen or not files.is_url(lock) else "create")
    except FileExistsError:
        raise _busy(output) from None
    except FileNotFoundError:
        raise InputError(f"Cannot write {files.public_address(output)}: its bucket does not exist.") from None
    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield check
    finally:
        stop.set()
        heart.join()
        with suppress(Exception):
            check()
            fs.rm_file(path)
