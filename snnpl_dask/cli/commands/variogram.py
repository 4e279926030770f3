"""Compute the empirical semivariogram."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome


def add(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a store or any readable file")
    parser.add_argument("-o", "--output", metavar="FILE", help="a plot (.png, .svg, .pdf) or a table (.csv)")
    parser.add_argument("--bins", type=int, metavar="N", help="of equal width (15)")
    parser.add_argument("--max-lag", type=float, metavar="H", help="the longest lag (a third of the extent)")
    parser.add_argument(
        "--azimuth", type=float, metavar="A", help="only pairs within 22.5 degrees of A, clockwise from north"
    )
    flags.add_distance(parser)
    flags.add_reading(parser)
    flags.add_trend(parser)
    flags.add_running(parser)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.analysis.variography import variogram
    from snnpl_dask.io.storage.files import refuse_overwrite
    from snnpl_dask.report import variogram_file

    source, output = options.pop("input"), options.pop("output", None)
    if output is not None:
        variogram_file.kind_of(output)
        refuse_overwrite(output, [source, *options.get("covariate", [])])
    result = variogram(source, **options)
    if output is not None:
        variogram_file.save(result, output)
    return Outcome(result.to_dict(), repr(result))
