"""Open, describe and ingest data."""

from collections.abc import Mapping
from typing import Any, cast

from numpy.typing import ArrayLike

from snnpl_dask.api.public import public
from snnpl_dask.api.types import Info, Ingested
from snnpl_dask.data.dataset import Data
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.jobs import reading
from snnpl_dask.settings import jobs


@public(*jobs.READ)
def open(input: Any, **options: Any) -> Data:
    """Open observations, to use in several calls without reading them again.

    Parameters
    ----------
    input : str, os.PathLike, xarray object or data frame
        A file, a URL, a store, or an object in memory.
    **options

    Returns
    -------
    Data

    Examples
    --------
    >>> sn.open("stations.csv").n
    400
    """
    return reading.open(input, **options)


@public(*jobs.READ)
def from_arrays(
    coords: ArrayLike, values: ArrayLike, *, covariates: Mapping[str, ArrayLike] | None = None, **options: Any
) -> Data:
    """Make observations from arrays. They are on a plane unless `crs` says otherwise.

    Here `error` may also be an array of shape (n,), or one number. `time` is such an array of dates
    or numbers, and `secondary` may be one of values, with NaN where there is none.

    Parameters
    ----------
    coords : array_like
        One row for each location, with x and y, or longitude and latitude.
    values : array_like
        The value at each location.
    covariates : mapping, optional
        An array of shape (n,) for each name.
    **options

    Returns
    -------
    Data

    Examples
    --------
    >>> sn.from_arrays([[0, 0], [1, 0], [0, 2]], [3.5, 4.0, 2.5]).bounds
    (0.0, 0.0, 1.0, 2.0)
    """
    return reading.from_arrays(coords, values, covariates, **options)


@public(*jobs.READ)
def info(input: Any, **options: Any) -> Info:
    """Say what `open` would read.

    Parameters
    ----------
    input : str, os.PathLike, xarray object or data frame
        Anything that `open` takes.
    **options

    Returns
    -------
    Info
        A dictionary of counts, statistics, bounds and units.

    Examples
    --------
    >>> sn.info("field.tif")["shape"]
    [40, 50]
    """
    return cast(Info, reading.info(input, **options))


@public(*jobs.READ)
def ingest(inputs: Any, output: Address, **options: Any) -> Ingested:
    """Write a tiled Zarr store, which every worker can read quickly. An interrupted call resumes.

    Parameters
    ----------
    inputs : one input or a list of them
        Anything that `open` takes. Several inputs form a mosaic.
    output : str or os.PathLike
        The store to write.
    **options

    Returns
    -------
    Ingested
        A dictionary that says what was written.

    Examples
    --------
    >>> sn.ingest("stations.csv", "stations.zarr")["n"]
    400
    """
    return cast(Ingested, reading.ingest(inputs, output, **options))
