"""Options that several commands share. Each has the name of its Python keyword, and that keyword's default."""

from argparse import ArgumentParser

from snnpl_dask.cli.parser import Assignments


def add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--x", metavar="COLUMN", help="a table's column of x or longitude")
    add("--y", metavar="COLUMN", help="a table's column of y or latitude")
    add("--value", metavar="COLUMN", help="a table's column of values")
    add("--crs", help="the CRS of the coordinates, such as EPSG:4326")
    add("--band", type=int, metavar="N", help="a raster's band, from 1")
    add("--variable", metavar="NAME", help="a variable of a NetCDF or Zarr file")
    add("--select", action=Assignments, metavar="DIM=LABEL", help="one step of a dimension, by label")
    add("--index", action=Assignments, const=int, metavar="DIM=N", help="one step of a dimension, from 0")
    add("--nodata", type=float, metavar="V", help="a fill value that the file does not declare")
    add(
        "--bbox",
        type=float,
        nargs=4,
        metavar=("W", "S", "E", "N"),
        help="a window in the input's coordinates",
    )
    add("--sample", type=count, metavar="N", help="exactly N observations at random")
    add(
        "--covariate",
        action="append",
        metavar="NAME_OR_RASTER",
        help="a column or raster for the mean; repeatable",
    )
    add("--seed", type=int, metavar="N", help="of every random choice (0)")


def add_running(parser: ArgumentParser, tiles: bool = True) -> None:
    add = parser.add_argument_group("running").add_argument
    if tiles:
        add("--tile-size", type=count, metavar="N", help="about N observations a tile (262144)")
    add("--workers", type=int, metavar="N", help="start N local worker processes (threads otherwise)")
    add("--memory-limit", metavar="SIZE", help="of each local worker, such as 2GiB")
    add("--scheduler", metavar="ADDRESS", help="use an existing Dask cluster")


def add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--covariance", metavar="NAME", help="matern (default), wendland or nested")
    add("--anisotropic", action="store_true", default=None, help="add azimuth and ratio")
    add("--marginal", metavar="NAME", help="gaussian (default), sinh-arcsinh or tukey-h")
    add("--fix", action=Assignments, const=float, metavar="NAME=V", help="a parameter's value; repeatable")
    add_distance(parser)


def add_distance(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--distance",
        metavar="NAME",
        help="chordal (default for longitude and latitude), equirectangular or planar",
    )


def add_trend(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("trend").add_argument
    add("--trend", metavar="NAME", help="none (default: a constant mean), linear or spline")
    add("--trend-size", type=count, metavar="N", help="basis functions of the spline (500)")


def add_fitting(parser: ArgumentParser) -> None:
    add_model(parser)
    add_trend(parser)
    add = parser.add_argument_group("estimation").add_argument
    add("--likelihood", metavar="NAME", help="marginal (default), conditional or vecchia")
    add(
        "--neighbors", type=int, metavar="M", help="nearest neighbours (10; 50 with --nugget; 30 for vecchia)"
    )
    add("--pairs-per-obs", type=float, metavar="K", help="pairs kept for each observation (2)")
    add("--fraction", type=float, metavar="P", help="the same budget, as a share of all the pairs")
    add("--thinning", metavar="NAME", help="fixed (default), bernoulli or none")
    add("--lag-power", type=float, metavar="Q", help="bernoulli only: weight each pair by lag^Q (0)")
    add("--nugget", action="store_true", default=None, help="estimate the nugget (otherwise 0)")
    add("--start", action=Assignments, const=float, metavar="NAME=V", help="a starting value; repeatable")
    add("--evaluation", metavar="NAME", help="condensed (default where the model allows) or pairs")
    add("--stderr", metavar="NAME", help="standard errors: bootstrap or blocks")
    add("--replicates", type=count, metavar="B", help="simulated fields of the bootstrap (100)")
    add(
        "--simulator",
        metavar="NAME",
        help="of the bootstrap: circulant, sequential or spectral (the most accurate)",
    )
    add("--hold-thinning", action="store_true", default=None, help="bootstrap with the fit's own pairs")


def add_kriging(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--krige-neighbors", type=int, metavar="K", help="observations behind each prediction (150)"
    )


def count(text: str) -> int:
    """A whole number, which may be written 2.5e6 or 2_500_000."""
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)
