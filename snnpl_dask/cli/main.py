"""The `snnpl` command. Nothing numerical is imported until a command runs."""

import atexit
import errno
import logging
import os
import pkgutil
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from snnpl_dask.cli import commands, terminal
from snnpl_dask.cli.parser import Parser
from snnpl_dask.cli.startup import starting_quickly
from snnpl_dask.errors import InputError, RunError
from snnpl_dask.version import VERSION

_ORDER = (
    "map",
    "info",
    "ingest",
    "fit",
    "predict",
    "validate",
    "variogram",
    "simulate",
    "run",
    "demo",
    "compile",
)


def build_parser() -> Parser:
    parser = Parser(prog="snnpl", description="Spatial covariance models and kriging for very large data.")
    parser.add_argument("--version", action="version", version=f"snnpl-dask {VERSION}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in sorted((module.name for module in pkgutil.iter_modules(commands.__path__)), key=_ORDER.index):
        module = import_module(f"{commands.__name__}.{name}")
        command = choices.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add(command)
        command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        command.set_defaults(run=module.run, parser=command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 done, 2 bad input or usage, 1 anything else."""
    try:
        options, unknown = build_parser().parse_known_args(arguments)
        given = {name: value for name, value in vars(options).items() if value is not None}
        given.pop("parser").refuse(unknown)
        command, run, as_json = given.pop("command"), given.pop("run"), given.pop("json")
        with _stopping_cleanly(), terminal.reporting(), starting_quickly(command, sys.stderr.isatty()):
            outcome = run(given)
        terminal.show(outcome, as_json)
        return outcome.status
    except InputError as error:
        return _fail(error, 2)
    except RunError as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail("Out of memory. Use a smaller --tile-size, or fewer --workers.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted. Run the same command again to go on.", 1)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT):
            raise
        _drop_output()
        return (
            1 if error.errno == errno.EPIPE else _fail("The disk is full. Free some space and run again.", 1)
        )


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Make SIGTERM, like Ctrl-C, close the cluster and save what is done. A second signal ends the process."""
    signals = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) != signal.SIG_IGN]
    signals = signals if threading.current_thread() is threading.main_thread() else []
    interrupted = False

    def interrupt(*_: Any) -> None:
        nonlocal interrupted
        interrupted = True
        for each in signals:
            signal.signal(each, signal.SIG_DFL)
        raise KeyboardInterrupt

    before = {each: signal.signal(each, interrupt) for each in signals}
    try:
        yield
    except Exception:
        if interrupted:  # compiled code and imports turn the interrupt into errors of their own
            raise KeyboardInterrupt from None
        raise
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


def _drop_output() -> None:
    """Discard what standard output has refused, which Python would try to write again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: object, status: int) -> int:
    atexit.register(logging.disable)  # a cluster that was cut short complains as it is collected
    print(f"snnpl: error: {terminal.printable(str(message))}", file=sys.stderr)
    return status
