"""Compile every kernel into the cache, so that no later command waits for that."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli.terminal import Outcome


def add(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--portable",
        action="store_true",
        help="compile for any processor of this architecture, as for an image or a shared folder",
    )


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.warming.compiling import compile_all

    facts = compile_all(options["portable"])
    if not facts["compiled"]:
        return Outcome(facts, f"Every kernel is in {facts['folder']} already.")
    return Outcome(facts, f"Compiled {facts['compiled']:,} kernels into {facts['folder']}")
