"""Krige at points, on a raster's grid, or in the data's own gaps."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome


def add(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.json", help="written by snnpl fit -o")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help=".csv, .parquet, .tif, .nc or .zarr"
    )
    where = parser.add_argument_group(
        "targets", "Choose one. --x, --y, --crs and --covariate describe them; other reading options, --data."
    ).add_argument
    where("--at", metavar="POINTS", help="the rows of a table")
    where("--like", metavar="RASTER", help="every cell of a raster's grid")
    where("--fill", action="store_true", default=None, help="the data's nodata cells; the others are kept")
    parser.add_argument("--data", metavar="INPUT", help="krige from this, not from the data that was fitted")
    flags.add_kriging(parser)
    flags.add_reading(parser)
    flags.add_running(parser)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.analysis.predicting import predict

    facts = predict(options.pop("model"), options.pop("data", None), **options)
    kept = f" of {facts['n']:,}" if facts["predicted"] < facts["n"] else ""
    return Outcome(facts, f"Predicted {facts['predicted']:,}{kept} targets and wrote {facts['output']}")
