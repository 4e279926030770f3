"""Draw random fields from a model."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome


def add(parser: ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL.json", help="a fitted model; or give --fix")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help=".tif, .nc, .zarr, .csv or .parquet"
    )
    add = parser.add_argument_group("where").add_argument
    add("--at", metavar="POINTS", help="a table of locations")
    add("--like", metavar="RASTER", help="every cell of this raster's grid")
    add("--x", metavar="COLUMN", help="the table's column of x or longitude")
    add("--y", metavar="COLUMN", help="the table's column of y or latitude")
    add("--crs", help="the CRS of those locations, such as EPSG:4326")
    add = parser.add_argument_group("simulation").add_argument
    add("--seed", type=int, metavar="N", help="one seed gives one set of fields (0)")
    add("--realizations", type=flags.count, metavar="N", help="independent fields (1)")
    add("--simulator", metavar="NAME", help="circulant, sequential or spectral (the first that applies)")
    add("--components", type=flags.count, metavar="L", help="spectral only: waves in each field (1000)")
    flags.add_model(parser)
    flags.add_running(parser)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.analysis.simulating import simulate

    facts = simulate(**options)
    fields = "1 field" if facts["realizations"] == 1 else f"{facts['realizations']:,} fields"
    text = f"Wrote {fields} at {facts['n']:,} locations to {facts['output']}"
    return Outcome(facts, f"{text} ({facts['simulator']} simulator, seed {facts['seed']}).")
