"""Compute the empirical semivariogram."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs


def add(parser: ArgumentParser) -> None:
    flags.add_input(parser, "a store or any readable file")
    parser.add_argument("-o", "--output", metavar="FILE", help="a plot (.png, .svg, .pdf) or a table (.csv)")
    flags.add_options(parser, *jobs.VARIOGRAM)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.io.storage.files import refuse_overwrite
    from snnpl_dask.jobs.variography import variogram
    from snnpl_dask.results.variogram import kind_of, save

    source, output = options.pop("input"), options.pop("output", None)
    if output is not None:
        kind_of(output)
        refuse_overwrite(output, [source, *options.get("covariate", [])])
    result = variogram(source, **options)
    if output is not None:
        save(result, output)
    return Outcome(result.to_dict(), repr(result))
