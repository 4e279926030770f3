"""The `snnpl` command. Nothing numerical is imported until a command runs."""

import pkgutil
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from snnpl_dask.cli import commands, terminal
from snnpl_dask.cli.parser import Parser
from snnpl_dask.errors import InputError, RunError
from snnpl_dask.version import VERSION

_ORDER = ("info", "ingest", "fit", "predict", "validate", "variogram", "simulate", "run", "demo")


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
    """Exit status: 0 done, 2 bad input or usage, 1 anything else."""
    try:
        options, unknown = build_parser().parse_known_args(arguments)
        given = {name: value for name, value in vars(options).items() if value is not None}
        given.pop("parser").refuse(unknown)
        del given["command"]
        run, as_json = given.pop("run"), given.pop("json")
        signal.signal(signal.SIGTERM, _interrupt)
        with terminal.reporting():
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
    except BrokenPipeError:
        return 1


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt  # so that SIGTERM, like Ctrl-C, closes the cluster and drops unfinished files


def _fail(message: object, status: int) -> int:
    print(f"snnpl: error: {terminal.printable(str(message))}", file=sys.stderr)
    return status
