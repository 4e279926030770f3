"""One writer for an output at a time. A lock never outlives a killed run for long."""

import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage import faults, files

BEAT_SECONDS = 2.0
_SILENT_BEATS = 6  # after which the holder of a lease is taken for dead
_CLAIM = ".claim"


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
    """Take the kernel's lock, which ends with its process. None on a system or a volume that has none."""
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
    """Hold a lease: a file that its holder rewrites at every beat. One that stands still may be taken over."""
    lease, stop = _Lease(lock, output, uuid.uuid4().hex.encode()), threading.Event()

    def beat() -> None:
        while not stop.wait(BEAT_SECONDS):
            with suppress(Exception):  # a missed beat is made up by the next
                lease.check()
                lease.write()

    fs, path = files.filesystem(lock)
    if not files.is_url(lock):
        os.makedirs(os.path.dirname(lock), exist_ok=True)
    elif fs.protocol[0] not in ("s3", "gs", "gcs", "abfs"):
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    lease.take(lease.content() or None)  # an empty file is left by a kernel's lock
    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield lease.check
    finally:
        stop.set()
        heart.join()
        lease.release()


@dataclass(frozen=True)
class _Lease:
    address: str
    output: str
    holder: bytes

    def content(self) -> bytes | None:
        fs, path = files.filesystem(self.address)
        with files.writing(self.output), suppress(FileNotFoundError):
            return bytes(fs.cat_file(path))
        return None

    def check(self) -> None:
        if not (self.content() or b"").startswith(self.holder):
            raise _busy(self.output)

    def write(self) -> None:
        fs, path = files.filesystem(self.address)
        fs.pipe_file(path, self.holder + str(time.time_ns()).encode())

    def release(self) -> None:
        with suppress(Exception):
            self.check()
            fs, path = files.filesystem(self.address)
            fs.rm_file(path)

    def take(self, seen: bytes | None) -> None:
        """Take the lease if it is free, or stays as it was `seen`.

        Only the holder of a claim may do so, and only one run can create that. The claim of a killed run
        is taken over in the same way.
        """
        for _ in range(0 if seen is None else _SILENT_BEATS):
            time.sleep(BEAT_SECONDS)
            if (now := self.content()) is None:
                if self.address.endswith(_CLAIM):
                    raise _busy(self.output)
                break
            if now and now != seen:
                raise _busy(self.output)
        claim = replace(self, address=f"{self.address}{_CLAIM}")
        if not claim.create():
            other = claim.content()
            if other is None:  # another run has just used its claim
                raise _busy(self.output)
            if other != self.holder:  # else this is a retry, and the first request did arrive
                claim.take(other)
        try:
            if self.content() not in (seen, None, b""):
                raise _busy(self.output)
            self.write()
        finally:
            claim.release()

    def create(self) -> bool:
        """Create the lease's file, or return False if it exists."""
        try:
            if files.is_url(self.address):
                fs, path = files.filesystem(self.address)
                fs.pipe_file(path, self.holder, mode="create")
            else:
                with open(self.address, "xb") as file:
                    file.write(self.holder)
        except FileNotFoundError:
            raise InputError(
                f"Cannot write {files.public_address(self.output)}: its bucket does not exist."
            ) from None
        except OSError as error:
            if isinstance(error, FileExistsError) or faults.status_of(error) in (409, 412):
                return False
            raise
        return True
