"""Write the tiled Zarr store."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs


def add(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="one file, or several that form a mosaic")
    parser.add_argument("-o", "--output", required=True, metavar="STORE.zarr", help="the store to write")
    flags.add_options(parser, *jobs.READ)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.jobs.reading import ingest

    facts = ingest(options.pop("inputs"), options.pop("output"), **options)
    resumed = f" ({facts['resumed']:,} were done already)" if facts["resumed"] else ""
    return Outcome(
        facts, f"Wrote {facts['store']}: {facts['n']:,} observations in {facts['tiles']:,} tiles{resumed}"
    )
