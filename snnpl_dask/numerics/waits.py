"""Keep count of the time spent waiting for the compiler, and tell listeners of each wait."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[float], None]] = []


class _Waits:
    total, last_end = 0.0, -math.inf


def compile_seconds() -> float:
    """How long this process has waited for kernels to be compiled. Loading one from the cache does not count."""
    return _Waits.total


def note_wait(seconds: float) -> None:
    """Record that a wait, here or on a worker, has just ended, or with 0 that it begins. Overlaps count once."""
    if seconds:
        now = time.perf_counter()
        _Waits.total, _Waits.last_end = _Waits.total + min(seconds, now - _Waits.last_end), now
    for listener in _listeners.copy():
        listener(seconds)


def listen(listener: Callable[[float], None]) -> None:
    """Pass each `note_wait` on to `listener`, on whichever thread."""
    _listeners.append(listener)


@contextmanager
def on_compiling(listener: Callable[[float], None]) -> Iterator[None]:
    listen(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def waiting() -> Iterator[None]:
    """Count the block as a wait for the compiler."""
    started = time.perf_counter()
    try:
        note_wait(0.0)
        yield
    finally:
        note_wait(time.perf_counter() - started)
