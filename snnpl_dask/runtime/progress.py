"""Progress of the running stage, for whoever listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, int, int], None]  # stage, steps done, steps in all (0 when unknown)

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(stage: str | None, done: int, total: int = 0) -> None:
    listener = _listener.get()
    if listener is not None and stage is not None:
        listener(stage, done, total)
