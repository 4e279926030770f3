"""What shortens a command's wait for its imports and, on a first run, for the compiler."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from snnpl_dask.errors import log

_NEEDS_SOLVERS = ("map", "fit", "predict", "validate", "run", "demo")
_WORTH_LOGGING = 5.0  # seconds of compiling; a terminal is told at once


@contextmanager
def starting_quickly(command: str, interactive: bool) -> Iterator[None]:
    # Imports make a million objects that live to the end, and the collector would go through them again and again.
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, *thresholds[1:])
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        with _compiling(command, interactive):
            yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _compiling(command: str, interactive: bool) -> Iterator[None]:
    from snnpl_dask.numerics import waits
    from snnpl_dask.warming.compiling import compiling_ahead

    before, told = waits.compile_seconds(), False

    def tell(_: float) -> None:
        nonlocal told
        if not told and (interactive or waits.compile_seconds() - before > _WORTH_LOGGING):
            told = True
            log.info("First run: compiling, once. `snnpl compile` does this for every command.")

    with waits.on_compiling(tell), ExitStack() as stack:
        if command in _NEEDS_SOLVERS:
            stack.enter_context(compiling_ahead())
        yield
