# Written by `make stub` from the declarations of the options. Do not edit it.
import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import matplotlib.axes
import xarray
from numpy.typing import ArrayLike

from snnpl_dask.api.regressor import KrigingRegressor
from snnpl_dask.api.types import Info, Ingested, Mapped, Predicted, RunRecord, Scores, Simulated, Validated
from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError, RunError
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.results.variogram import Variogram

__all__ = [
    "Data",
    "Fit",
    "Info",
    "Ingested",
    "InputError",
    "KrigingRegressor",
    "Mapped",
    "Predicted",
    "RunError",
    "RunRecord",
    "Scores",
    "Simulated",
    "Validated",
    "Variogram",
    "__version__",
    "fit",
    "from_arrays",
    "info",
    "ingest",
    "load",
    "map",
    "open",
    "predict",
    "run",
    "simulate",
    "validate",
    "variogram",
]
__version__: str

def open(
    input: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    seed: int = 0,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Data:
    r"""Open observations, to use in several calls without reading them again.

    Parameters
    ----------
    input : str, os.PathLike, xarray object or data frame
        A file, a URL, a store, or an object in memory.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    seed
        The seed of every random choice. The default is 0.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    Data

    Examples
    --------
    >>> sn.open("stations.csv").n
    400
    """

def from_arrays(
    coords: ArrayLike,
    values: ArrayLike,
    *,
    covariates: Mapping[str, ArrayLike] | None = None,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    seed: int = 0,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Data:
    r"""Make observations from arrays. They are on a plane unless `crs` says otherwise.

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
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    seed
        The seed of every random choice. The default is 0.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    Data

    Examples
    --------
    >>> sn.from_arrays([[0, 0], [1, 0], [0, 2]], [3.5, 4.0, 2.5]).bounds
    (0.0, 0.0, 1.0, 2.0)
    """

def info(
    input: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    seed: int = 0,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Info:
    r"""Say what `open` would read.

    Parameters
    ----------
    input : str, os.PathLike, xarray object or data frame
        Anything that `open` takes.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    seed
        The seed of every random choice. The default is 0.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    Info
        A dictionary of counts, statistics, bounds and units.

    Examples
    --------
    >>> sn.info("field.tif")["shape"]
    [40, 50]
    """

def ingest(
    inputs: Any,
    output: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    seed: int = 0,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Ingested:
    r"""Write a tiled Zarr store, which every worker can read quickly. An interrupted call resumes.

    Parameters
    ----------
    inputs : one input or a list of them
        Anything that `open` takes. Several inputs form a mosaic.
    output : str or os.PathLike
        The store to write.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    seed
        The seed of every random choice. The default is 0.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    Ingested
        A dictionary that says what was written.

    Examples
    --------
    >>> sn.ingest("stations.csv", "stations.zarr")["n"]
    400
    """

def fit(
    data: Any,
    *,
    auto: bool = False,
    covariance: str = "matern",
    anisotropic: bool = False,
    marginal: str = "gaussian",
    censor_below: float | None = None,
    time_model: Literal["persistent", "separable", "gneiting"] | None = None,
    local: Literal["none", "variance", "all"] | None = None,
    parameter_map: str | os.PathLike[str] | None = None,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    nugget: bool = False,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    distance: Literal["chordal", "equirectangular", "planar"] | None = None,
    trend: Literal["none", "linear", "spline"] = "none",
    trend_size: int = 500,
    covariate_effects: Literal["linear", "shrunk", "smooth"] = "linear",
    likelihood: Literal["marginal", "conditional", "vecchia"] = "marginal",
    neighbors: int | None = None,
    pairs_per_obs: float | None = None,
    fraction: float | None = None,
    thinning: Literal["fixed", "bernoulli", "adaptive", "none"] = "fixed",
    lag_power: float = 0.0,
    evaluation: Literal["condensed", "pairs"] | None = None,
    stderr: Literal["none", "bootstrap", "blocks"] = "none",
    replicates: int = 100,
    simulator: Literal["circulant", "sequential", "spectral"] | None = None,
    hold_thinning: bool = False,
    outliers: Literal["keep", "drop"] = "keep",
    no_check: bool = False,
    seed: int = 0,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Fit:
    r"""Estimate a covariance model.

    Parameters
    ----------
    data : Data, str, os.PathLike, xarray object or data frame
        The result of `open`, or anything that `open` takes.
    auto
        Choose whatever the other options leave open, by cross-validation.
    covariance
        The covariance: matern, exponential, spherical, wendland, nested or two-matern. The default is
        matern.
    anisotropic
        Let the range depend on direction, with an azimuth and a ratio.
    marginal
        The distribution of the values: gaussian, log, box-cox, censored, counts, binomial, sinh-arcsinh
        or tukey-h. The default is gaussian.
    censor_below
        The floor of the censored marginal. The default is the detection limit, or the least value.
    time_model : {'persistent', 'separable', 'gneiting'}
        The covariance in space and time. With --time, the default is persistent.
    local : {'none', 'variance', 'all'}
        Let the variance, or all the covariance's parameters, vary from place to place.
    parameter_map
        Write the local parameters here, one band each.
    kriging : {'simple', 'ordinary', 'universal'}
        Record the kind of kriging that predictions use. The default is simple.
    nugget
        Estimate the nugget, which is otherwise 0.
    fix
        Hold a parameter at a value.
    start
        Start the search for a parameter at a value.
    distance : {'chordal', 'equirectangular', 'planar'}
        How distance is measured. The default is chordal for longitude and latitude, and otherwise
        planar.
    trend : {'none', 'linear', 'spline'}
        How the mean changes with location. The default is none.
    trend_size
        The number of basis functions in a spline trend. The default is 500.
    covariate_effects : {'linear', 'shrunk', 'smooth'}
        Free slopes; penalised slopes; or those and a smooth function of the place and the covariates.
        The default is linear.
    likelihood : {'marginal', 'conditional', 'vecchia'}
        One of the two pairwise likelihoods, or Vecchia's. The default is marginal.
    neighbors
        The nearest neighbours of each observation: 10, or 50 with a free nugget, or 30 for Vecchia.
    pairs_per_obs
        The pairs that are kept for each observation. The default is 2.
    fraction
        The same budget, as a share of all the pairs.
    thinning : {'fixed', 'bernoulli', 'adaptive', 'none'}
        How the kept pairs are drawn. The default is fixed.
    lag_power
        Weight Bernoulli thinning by the lag to this power. The default is 0.0.
    evaluation : {'condensed', 'pairs'}
        Sum the likelihood from a small table, where the model allows, or over the pairs themselves.
    stderr : {'none', 'bootstrap', 'blocks'}
        How a pairwise fit finds standard errors. The default is none.
    replicates
        The number of fields that the bootstrap simulates. The default is 100.
    simulator : {'circulant', 'sequential', 'spectral'}
        How fields are simulated. The default is the most accurate that applies.
    hold_thinning
        Bootstrap with the fit's own pairs.
    outliers : {'keep', 'drop'}
        What becomes of the suspects, the values that are far from their neighbours. They are always
        named. The default is keep.
    no_check
        Skip the fit's check of itself, and so never fit again.
    seed
        The seed of every random choice. The default is 0.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = sn.fit("stations.csv", fix={"smoothness": 0.5})
    >>> fit.converged, sorted(fit.params)
    (True, ['mean', 'nugget', 'scale', 'sill', 'smoothness'])
    """

def load(path: str | os.PathLike[str]) -> Fit:
    r"""Read the model that `Fit.save` or ``snnpl fit -o`` wrote.

    Parameters
    ----------
    path : str or os.PathLike
        A local path or a URL.

    Returns
    -------
    Fit

    Examples
    --------
    >>> sn.fit("stations.csv").save("model.json")
    >>> sn.load("model.json").n
    400
    """

class Fit(FittedModel):
    """A fitted model: the result of `fit` and of `load`. Printing it shows the estimates.

    Attributes
    ----------
    loglik : float
        The log-likelihood that was maximised.
    n, pairs : int
        The numbers of observations and of pairs.
    converged : bool
        Whether the optimiser reached a maximum.
    warnings : list of str
        Anything that the analyst should know.
    check : dict or None
        How well the fit predicts a sample of its own data, each value left out in turn.
    candidates : list of dict or None
        With `auto`, the options and score of each model that was tried.
    notes : list of str
        What was chosen or fitted again, and tips.
    suspects : list of dict
        The values that are far from their neighbours, the most unlikely first. Each has `x`, `y`, `value`,
        `expected` and `dropped`, and `row` and `time` where the data has them.
    importance : dict
        Each covariate's share of their effect. The shares add up to 1, or are all 0 if the covariates add nothing.
    """
    @overload
    def predict(
        self,
        data: Any = None,
        *,
        at: Any = None,
        like: Any = None,
        resolution: float | str | None = None,
        bounds: Sequence[float] | None = None,
        mask: Any = None,
        max_distance: float | str | None = None,
        output: None = None,
        x: str | None = None,
        y: str | None = None,
        time: str | Sequence[str] | None = None,
        date_order: Literal["day-first", "month-first"] | None = None,
        crs: Any = None,
        tile_size: int | None = None,
        fill: bool = False,
        holes_only: bool = False,
        zones: Any = None,
        realizations: int = 1000,
        seed: int = 0,
        quantile: float | Sequence[float] | None = None,
        exceed: float | Sequence[float] | None = None,
        noise_free: bool = False,
        dtype: Literal["float32", "float64"] = "float64",
        krige_neighbors: int | Literal["auto"] = 150,
        kriging: Literal["simple", "ordinary", "universal"] | None = None,
        covariate: Any = None,
        value: str | None = None,
        band: int | None = None,
        variable: str | None = None,
        select: Mapping[str, Any] | None = None,
        index: Mapping[str, int] | None = None,
        nodata: float | None = None,
        bbox: Sequence[float] | None = None,
        sample: int | None = None,
        categorical: Any = None,
        error: Any = None,
        secondary: Any = None,
        stations: Any = None,
        exposure: str | int | None = None,
        trials: str | int | None = None,
        workers: int | None = None,
        memory_limit: str | int | None = None,
        scheduler: str | None = None,
    ) -> xarray.Dataset:
        r"""Krige with this model, as `snnpl_dask.predict` does.

        Parameters
        ----------
        data : optional
            The observations to krige from. The default is those that were fitted.
        at
            The targets are the rows of this table.
        like
            The targets are the cells of this raster, or of a table on a lattice.
        resolution
            The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
        bounds
            The outer edges of the new grid. The default is the mask's, or else the data's.
        mask
            Only targets inside these polygons, or this raster's valid cells, get a value.
        max_distance
            Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
            auto.
        output
            Write the result here, tile by tile: .tif, .nc, .zarr, .csv, .gpkg or .parquet.
        x
            The targets' column of x or longitude.
        y
            The targets' column of y or latitude.
        time
            The targets' column or dimension of time. The default is the model's.
        date_order : {'day-first', 'month-first'}
            How to read a date such as 01/07/2020, where no other date settles it.
        crs
            The CRS of the targets, such as EPSG:4326.
        tile_size
            About how many observations a tile holds. The default is 262,144.
        fill
            The targets are the data's nodata cells. Its other cells are kept.
        holes_only
            Fill only the gaps that data encloses, and not those that reach the raster's edge.
        zones
            Give a row for each of these polygons, or each number in this raster: the mean of its targets.
        realizations
            The number of simulated fields behind the uncertainty of a zone's mean. The default is 1000.
        seed
            Of the fields that --zones simulates, and of --sample. The default is 0.
        quantile
            Also give this quantile of each prediction, such as 0.05.
        exceed
            Also give the probability of a value above this one.
        noise_free
            Describe the field itself, without the nugget of a new observation.
        dtype : {'float32', 'float64'}
            The type of a raster's cells. The default is float64.
        krige_neighbors
            The number of observations behind each prediction, or auto for blended patches, which leave no
            seams. The default is 150.
        kriging : {'simple', 'ordinary', 'universal'}
            The mean is known, or is an unknown local constant, or has unknown coefficients. The default is
            the model's choice, or simple.
        covariate
            A raster of one of the model's covariates, for the targets.
        value
            A table's column of values.
        band
            A raster's band, counted from 1.
        variable
            A variable of a NetCDF or Zarr file, a sheet or a layer.
        select
            One step of a dimension, by its label; or the rows of a table that have this in a column.
        index
            One step of a dimension, counted from 0.
        nodata
            A fill value that the file does not declare.
        bbox
            A window in the input's coordinates: west, south, east and north.
        sample
            Use exactly this many observations, chosen at random.
        categorical
            A covariate whose numbers stand for categories, such as soil classes.
        error
            Each observation's known measurement error, as a standard deviation.
        secondary
            A second, correlated variable, observed at the same places or at others.
        stations
            A table of the places, and any other columns, of the stations that the input names by an
            identifier.
        exposure
            What each count is a count of, such as an area or a time. The default is 1 for each.
        trials
            How many were tested for each number of positives. The default is 1.
        workers
            Start this many local worker processes. Without it, threads do the work.
        memory_limit
            The memory of each local worker, such as 2GiB.
        scheduler
            The address of a running Dask cluster to use.

        Returns
        -------
        xarray.Dataset or Predicted
            `prediction` and `variance` at the targets or, with `output`, what was written.

        Examples
        --------
        >>> sn.fit("stations.csv").predict(at=[[20.0, 30.0]]).prediction.shape
        (1,)
        """
    @overload
    def predict(
        self,
        data: Any = None,
        *,
        at: Any = None,
        like: Any = None,
        resolution: float | str | None = None,
        bounds: Sequence[float] | None = None,
        mask: Any = None,
        max_distance: float | str | None = None,
        output: str | os.PathLike[str],
        x: str | None = None,
        y: str | None = None,
        time: str | Sequence[str] | None = None,
        date_order: Literal["day-first", "month-first"] | None = None,
        crs: Any = None,
        tile_size: int | None = None,
        fill: bool = False,
        holes_only: bool = False,
        zones: Any = None,
        realizations: int = 1000,
        seed: int = 0,
        quantile: float | Sequence[float] | None = None,
        exceed: float | Sequence[float] | None = None,
        noise_free: bool = False,
        dtype: Literal["float32", "float64"] = "float64",
        krige_neighbors: int | Literal["auto"] = 150,
        kriging: Literal["simple", "ordinary", "universal"] | None = None,
        covariate: Any = None,
        value: str | None = None,
        band: int | None = None,
        variable: str | None = None,
        select: Mapping[str, Any] | None = None,
        index: Mapping[str, int] | None = None,
        nodata: float | None = None,
        bbox: Sequence[float] | None = None,
        sample: int | None = None,
        categorical: Any = None,
        error: Any = None,
        secondary: Any = None,
        stations: Any = None,
        exposure: str | int | None = None,
        trials: str | int | None = None,
        workers: int | None = None,
        memory_limit: str | int | None = None,
        scheduler: str | None = None,
    ) -> Predicted:
        r"""Krige with this model, as `snnpl_dask.predict` does.

        Parameters
        ----------
        data : optional
            The observations to krige from. The default is those that were fitted.
        at
            The targets are the rows of this table.
        like
            The targets are the cells of this raster, or of a table on a lattice.
        resolution
            The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
        bounds
            The outer edges of the new grid. The default is the mask's, or else the data's.
        mask
            Only targets inside these polygons, or this raster's valid cells, get a value.
        max_distance
            Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
            auto.
        output
            Write the result here, tile by tile: .tif, .nc, .zarr, .csv, .gpkg or .parquet.
        x
            The targets' column of x or longitude.
        y
            The targets' column of y or latitude.
        time
            The targets' column or dimension of time. The default is the model's.
        date_order : {'day-first', 'month-first'}
            How to read a date such as 01/07/2020, where no other date settles it.
        crs
            The CRS of the targets, such as EPSG:4326.
        tile_size
            About how many observations a tile holds. The default is 262,144.
        fill
            The targets are the data's nodata cells. Its other cells are kept.
        holes_only
            Fill only the gaps that data encloses, and not those that reach the raster's edge.
        zones
            Give a row for each of these polygons, or each number in this raster: the mean of its targets.
        realizations
            The number of simulated fields behind the uncertainty of a zone's mean. The default is 1000.
        seed
            Of the fields that --zones simulates, and of --sample. The default is 0.
        quantile
            Also give this quantile of each prediction, such as 0.05.
        exceed
            Also give the probability of a value above this one.
        noise_free
            Describe the field itself, without the nugget of a new observation.
        dtype : {'float32', 'float64'}
            The type of a raster's cells. The default is float64.
        krige_neighbors
            The number of observations behind each prediction, or auto for blended patches, which leave no
            seams. The default is 150.
        kriging : {'simple', 'ordinary', 'universal'}
            The mean is known, or is an unknown local constant, or has unknown coefficients. The default is
            the model's choice, or simple.
        covariate
            A raster of one of the model's covariates, for the targets.
        value
            A table's column of values.
        band
            A raster's band, counted from 1.
        variable
            A variable of a NetCDF or Zarr file, a sheet or a layer.
        select
            One step of a dimension, by its label; or the rows of a table that have this in a column.
        index
            One step of a dimension, counted from 0.
        nodata
            A fill value that the file does not declare.
        bbox
            A window in the input's coordinates: west, south, east and north.
        sample
            Use exactly this many observations, chosen at random.
        categorical
            A covariate whose numbers stand for categories, such as soil classes.
        error
            Each observation's known measurement error, as a standard deviation.
        secondary
            A second, correlated variable, observed at the same places or at others.
        stations
            A table of the places, and any other columns, of the stations that the input names by an
            identifier.
        exposure
            What each count is a count of, such as an area or a time. The default is 1 for each.
        trials
            How many were tested for each number of positives. The default is 1.
        workers
            Start this many local worker processes. Without it, threads do the work.
        memory_limit
            The memory of each local worker, such as 2GiB.
        scheduler
            The address of a running Dask cluster to use.

        Returns
        -------
        xarray.Dataset or Predicted
            `prediction` and `variance` at the targets or, with `output`, what was written.

        Examples
        --------
        >>> sn.fit("stations.csv").predict(at=[[20.0, 30.0]]).prediction.shape
        (1,)
        """
    def parameter_map(self, data: Any = None) -> xarray.Dataset:
        r"""Map the parameters of a model that was fitted with `local`.

        Parameters
        ----------
        data : optional
            The observations that the variance is derived from. The default is those that were fitted.

        Returns
        -------
        xarray.Dataset
            The standard deviation `sd` and each local parameter, on the data's grid or over a table's bounds.

        Examples
        --------
        >>> list(sn.fit("field.tif", local="variance").parameter_map().data_vars)
        ['sd', 'sill', 'nugget']
        """
    def plot(self, ax: matplotlib.axes.Axes | None = None, *, data: Any = None) -> matplotlib.axes.Axes:
        r"""Draw the fitted semivariogram over the empirical one. In time, there is a curve for each time lag.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        data : optional
            The observations to compare with. The default is those that were fitted.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> sn.fit("field.tif").plot().get_xlabel()
        'lag (m)'
        """

@overload
def predict(
    model: Fit | str | os.PathLike[str],
    data: Any = None,
    *,
    at: Any = None,
    like: Any = None,
    resolution: float | str | None = None,
    bounds: Sequence[float] | None = None,
    mask: Any = None,
    max_distance: float | str | None = None,
    output: None = None,
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    crs: Any = None,
    tile_size: int | None = None,
    fill: bool = False,
    holes_only: bool = False,
    zones: Any = None,
    realizations: int = 1000,
    seed: int = 0,
    quantile: float | Sequence[float] | None = None,
    exceed: float | Sequence[float] | None = None,
    noise_free: bool = False,
    dtype: Literal["float32", "float64"] = "float64",
    krige_neighbors: int | Literal["auto"] = 150,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    covariate: Any = None,
    value: str | None = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    categorical: Any = None,
    error: Any = None,
    secondary: Any = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> xarray.Dataset:
    r"""Krige at points, on a grid, or in the data's own gaps.

    Parameters
    ----------
    model : Fit, str or os.PathLike
        A fit, or its file.
    data : optional
        The observations to krige from. The default is the input that the model records.
    at
        The targets are the rows of this table.
    like
        The targets are the cells of this raster, or of a table on a lattice.
    resolution
        The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
    bounds
        The outer edges of the new grid. The default is the mask's, or else the data's.
    mask
        Only targets inside these polygons, or this raster's valid cells, get a value.
    max_distance
        Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
        auto.
    output
        Write the result here, tile by tile: .tif, .nc, .zarr, .csv, .gpkg or .parquet.
    x
        The targets' column of x or longitude.
    y
        The targets' column of y or latitude.
    time
        The targets' column or dimension of time. The default is the model's.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    crs
        The CRS of the targets, such as EPSG:4326.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    fill
        The targets are the data's nodata cells. Its other cells are kept.
    holes_only
        Fill only the gaps that data encloses, and not those that reach the raster's edge.
    zones
        Give a row for each of these polygons, or each number in this raster: the mean of its targets.
    realizations
        The number of simulated fields behind the uncertainty of a zone's mean. The default is 1000.
    seed
        Of the fields that --zones simulates, and of --sample. The default is 0.
    quantile
        Also give this quantile of each prediction, such as 0.05.
    exceed
        Also give the probability of a value above this one.
    noise_free
        Describe the field itself, without the nugget of a new observation.
    dtype : {'float32', 'float64'}
        The type of a raster's cells. The default is float64.
    krige_neighbors
        The number of observations behind each prediction, or auto for blended patches, which leave no
        seams. The default is 150.
    kriging : {'simple', 'ordinary', 'universal'}
        The mean is known, or is an unknown local constant, or has unknown coefficients. The default is
        the model's choice, or simple.
    covariate
        A raster of one of the model's covariates, for the targets.
    value
        A table's column of values.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    secondary
        A second, correlated variable, observed at the same places or at others.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    xarray.Dataset or Predicted
        `prediction` and `variance` at the targets. With `output` they are written there instead, and the
        result is a dictionary that says what was written. `quantile` and `exceed` add variables. With `zones`,
        the results are those of each zone's mean, in each step for a model in time.

    Examples
    --------
    >>> filled = sn.predict(sn.fit("field.tif"), fill=True)
    >>> list(filled.data_vars), filled.rio.crs.to_epsg()
    (['prediction', 'variance'], 32633)
    """

@overload
def predict(
    model: Fit | str | os.PathLike[str],
    data: Any = None,
    *,
    at: Any = None,
    like: Any = None,
    resolution: float | str | None = None,
    bounds: Sequence[float] | None = None,
    mask: Any = None,
    max_distance: float | str | None = None,
    output: str | os.PathLike[str],
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    crs: Any = None,
    tile_size: int | None = None,
    fill: bool = False,
    holes_only: bool = False,
    zones: Any = None,
    realizations: int = 1000,
    seed: int = 0,
    quantile: float | Sequence[float] | None = None,
    exceed: float | Sequence[float] | None = None,
    noise_free: bool = False,
    dtype: Literal["float32", "float64"] = "float64",
    krige_neighbors: int | Literal["auto"] = 150,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    covariate: Any = None,
    value: str | None = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    categorical: Any = None,
    error: Any = None,
    secondary: Any = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Predicted:
    r"""Krige at points, on a grid, or in the data's own gaps.

    Parameters
    ----------
    model : Fit, str or os.PathLike
        A fit, or its file.
    data : optional
        The observations to krige from. The default is the input that the model records.
    at
        The targets are the rows of this table.
    like
        The targets are the cells of this raster, or of a table on a lattice.
    resolution
        The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
    bounds
        The outer edges of the new grid. The default is the mask's, or else the data's.
    mask
        Only targets inside these polygons, or this raster's valid cells, get a value.
    max_distance
        Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
        auto.
    output
        Write the result here, tile by tile: .tif, .nc, .zarr, .csv, .gpkg or .parquet.
    x
        The targets' column of x or longitude.
    y
        The targets' column of y or latitude.
    time
        The targets' column or dimension of time. The default is the model's.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    crs
        The CRS of the targets, such as EPSG:4326.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    fill
        The targets are the data's nodata cells. Its other cells are kept.
    holes_only
        Fill only the gaps that data encloses, and not those that reach the raster's edge.
    zones
        Give a row for each of these polygons, or each number in this raster: the mean of its targets.
    realizations
        The number of simulated fields behind the uncertainty of a zone's mean. The default is 1000.
    seed
        Of the fields that --zones simulates, and of --sample. The default is 0.
    quantile
        Also give this quantile of each prediction, such as 0.05.
    exceed
        Also give the probability of a value above this one.
    noise_free
        Describe the field itself, without the nugget of a new observation.
    dtype : {'float32', 'float64'}
        The type of a raster's cells. The default is float64.
    krige_neighbors
        The number of observations behind each prediction, or auto for blended patches, which leave no
        seams. The default is 150.
    kriging : {'simple', 'ordinary', 'universal'}
        The mean is known, or is an unknown local constant, or has unknown coefficients. The default is
        the model's choice, or simple.
    covariate
        A raster of one of the model's covariates, for the targets.
    value
        A table's column of values.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    secondary
        A second, correlated variable, observed at the same places or at others.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    xarray.Dataset or Predicted
        `prediction` and `variance` at the targets. With `output` they are written there instead, and the
        result is a dictionary that says what was written. `quantile` and `exceed` add variables. With `zones`,
        the results are those of each zone's mean, in each step for a model in time.

    Examples
    --------
    >>> filled = sn.predict(sn.fit("field.tif"), fill=True)
    >>> list(filled.data_vars), filled.rio.crs.to_epsg()
    (['prediction', 'variance'], 32633)
    """

@overload
def simulate(
    model: Fit | str | os.PathLike[str] | None = None,
    data: Any = None,
    *,
    at: Any = None,
    like: Any = None,
    resolution: float | str | None = None,
    bounds: Sequence[float] | None = None,
    mask: Any = None,
    max_distance: float | str | None = None,
    output: None = None,
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    crs: Any = None,
    tile_size: int | None = None,
    fill: bool = False,
    holes_only: bool = False,
    conditional: bool = False,
    seed: int = 0,
    realizations: int = 1,
    stack: bool = False,
    dtype: Literal["float32", "float64"] = "float64",
    noise_free: bool = False,
    krige_neighbors: int | Literal["auto"] = 150,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    covariate: Any = None,
    simulator: Literal["circulant", "sequential", "spectral"] | None = None,
    components: int | None = None,
    fix: Mapping[str, float] | None = None,
    covariance: str | None = None,
    marginal: str | None = None,
    anisotropic: bool | None = None,
    time_model: Literal["persistent", "separable", "gneiting"] | None = None,
    distance: Literal["chordal", "equirectangular", "planar"] | None = None,
    value: str | None = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    categorical: Any = None,
    error: Any = None,
    secondary: Any = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> xarray.Dataset:
    r"""Draw random fields from a model, which with `conditional` honour the observations.

    Parameters
    ----------
    model : Fit, str or os.PathLike, optional
        A fit, or its file. Without one, give the parameters with `fix`.
    data : optional
        The observations that conditional fields honour. The default is the input that the model records.
    at
        The targets are the rows of this table.
    like
        The targets are the cells of this raster, or of a table on a lattice.
    resolution
        The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
    bounds
        The outer edges of the new grid. The default is the mask's, or else the data's.
    mask
        Only targets inside these polygons, or this raster's valid cells, get a value.
    max_distance
        Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
        auto.
    output
        Write the result here, tile by tile: .tif, .nc, .zarr, .csv, .gpkg or .parquet.
    x
        The targets' column of x or longitude.
    y
        The targets' column of y or latitude.
    time
        The targets' column or dimension of time. The default is the model's.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    crs
        The CRS of the targets, such as EPSG:4326.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    fill
        The targets are the data's nodata cells. Its other cells are kept.
    holes_only
        Fill only the gaps that data encloses, and not those that reach the raster's edge.
    conditional
        Draw fields that honour the observations.
    seed
        One seed gives one set of fields. The default is 0.
    realizations
        The number of independent fields. The default is 1.
    stack
        Hold the fields in one variable, along the dimension realization. For .nc and .zarr.
    dtype : {'float32', 'float64'}
        The type of a raster's cells. The default is float64.
    noise_free
        Draw the field itself, without the nugget.
    krige_neighbors
        The number of observations behind each conditional value, or auto. The default is 150.
    kriging : {'simple', 'ordinary', 'universal'}
        The mean is known, or is an unknown local constant, or has unknown coefficients. The default is
        the model's choice, or simple.
    covariate
        A raster of one of the model's covariates, for the targets.
    simulator : {'circulant', 'sequential', 'spectral'}
        How fields are simulated. The default is the most accurate that applies.
    components
        The number of waves in each spectral field. The default is 1,000.
    fix
        A parameter's value, in place of the model's.
    covariance
        The covariance: matern, exponential, spherical, wendland, nested or two-matern.
    marginal
        The distribution of the values: gaussian, log, box-cox, censored, counts, binomial, sinh-arcsinh
        or tukey-h.
    anisotropic
        Let the range depend on direction, with an azimuth and a ratio.
    time_model : {'persistent', 'separable', 'gneiting'}
        The covariance in space and time. With --time, the default is persistent.
    distance : {'chordal', 'equirectangular', 'planar'}
        How distance is measured. The default is chordal for longitude and latitude, and otherwise
        planar.
    value
        A table's column of values.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    secondary
        A second, correlated variable, observed at the same places or at others.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    xarray.Dataset or Simulated
        `value`, or `value_1`, `value_2` and so on for several realisations. With `output` they are written
        there instead, and the result is a dictionary that says what was written.

    Examples
    --------
    >>> sn.simulate(like="field.tif", fix={"scale": 300, "sill": 1, "smoothness": 0.5}).value.shape
    (40, 50)
    >>> sn.simulate(sn.fit("field.tif"), conditional=True, fill=True, realizations=3, stack=True).value.shape
    (3, 40, 50)
    """

@overload
def simulate(
    model: Fit | str | os.PathLike[str] | None = None,
    data: Any = None,
    *,
    at: Any = None,
    like: Any = None,
    resolution: float | str | None = None,
    bounds: Sequence[float] | None = None,
    mask: Any = None,
    max_distance: float | str | None = None,
    output: str | os.PathLike[str],
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    crs: Any = None,
    tile_size: int | None = None,
    fill: bool = False,
    holes_only: bool = False,
    conditional: bool = False,
    seed: int = 0,
    realizations: int = 1,
    stack: bool = False,
    dtype: Literal["float32", "float64"] = "float64",
    noise_free: bool = False,
    krige_neighbors: int | Literal["auto"] = 150,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    covariate: Any = None,
    simulator: Literal["circulant", "sequential", "spectral"] | None = None,
    components: int | None = None,
    fix: Mapping[str, float] | None = None,
    covariance: str | None = None,
    marginal: str | None = None,
    anisotropic: bool | None = None,
    time_model: Literal["persistent", "separable", "gneiting"] | None = None,
    distance: Literal["chordal", "equirectangular", "planar"] | None = None,
    value: str | None = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    categorical: Any = None,
    error: Any = None,
    secondary: Any = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Simulated:
    r"""Draw random fields from a model, which with `conditional` honour the observations.

    Parameters
    ----------
    model : Fit, str or os.PathLike, optional
        A fit, or its file. Without one, give the parameters with `fix`.
    data : optional
        The observations that conditional fields honour. The default is the input that the model records.
    at
        The targets are the rows of this table.
    like
        The targets are the cells of this raster, or of a table on a lattice.
    resolution
        The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
    bounds
        The outer edges of the new grid. The default is the mask's, or else the data's.
    mask
        Only targets inside these polygons, or this raster's valid cells, get a value.
    max_distance
        Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
        auto.
    output
        Write the result here, tile by tile: .tif, .nc, .zarr, .csv, .gpkg or .parquet.
    x
        The targets' column of x or longitude.
    y
        The targets' column of y or latitude.
    time
        The targets' column or dimension of time. The default is the model's.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    crs
        The CRS of the targets, such as EPSG:4326.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    fill
        The targets are the data's nodata cells. Its other cells are kept.
    holes_only
        Fill only the gaps that data encloses, and not those that reach the raster's edge.
    conditional
        Draw fields that honour the observations.
    seed
        One seed gives one set of fields. The default is 0.
    realizations
        The number of independent fields. The default is 1.
    stack
        Hold the fields in one variable, along the dimension realization. For .nc and .zarr.
    dtype : {'float32', 'float64'}
        The type of a raster's cells. The default is float64.
    noise_free
        Draw the field itself, without the nugget.
    krige_neighbors
        The number of observations behind each conditional value, or auto. The default is 150.
    kriging : {'simple', 'ordinary', 'universal'}
        The mean is known, or is an unknown local constant, or has unknown coefficients. The default is
        the model's choice, or simple.
    covariate
        A raster of one of the model's covariates, for the targets.
    simulator : {'circulant', 'sequential', 'spectral'}
        How fields are simulated. The default is the most accurate that applies.
    components
        The number of waves in each spectral field. The default is 1,000.
    fix
        A parameter's value, in place of the model's.
    covariance
        The covariance: matern, exponential, spherical, wendland, nested or two-matern.
    marginal
        The distribution of the values: gaussian, log, box-cox, censored, counts, binomial, sinh-arcsinh
        or tukey-h.
    anisotropic
        Let the range depend on direction, with an azimuth and a ratio.
    time_model : {'persistent', 'separable', 'gneiting'}
        The covariance in space and time. With --time, the default is persistent.
    distance : {'chordal', 'equirectangular', 'planar'}
        How distance is measured. The default is chordal for longitude and latitude, and otherwise
        planar.
    value
        A table's column of values.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    secondary
        A second, correlated variable, observed at the same places or at others.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    xarray.Dataset or Simulated
        `value`, or `value_1`, `value_2` and so on for several realisations. With `output` they are written
        there instead, and the result is a dictionary that says what was written.

    Examples
    --------
    >>> sn.simulate(like="field.tif", fix={"scale": 300, "sill": 1, "smoothness": 0.5}).value.shape
    (40, 50)
    >>> sn.simulate(sn.fit("field.tif"), conditional=True, fill=True, realizations=3, stack=True).value.shape
    (3, 40, 50)
    """

def validate(
    data: Any,
    *,
    holdout: float | None = None,
    test: Any = None,
    folds: int | None = None,
    block_size: float | None = None,
    leave_one_out: bool = False,
    matched: bool = False,
    gaps: bool = False,
    resolution: float | str | None = None,
    bounds: Sequence[float] | None = None,
    like: Any = None,
    at: Any = None,
    fill: bool = False,
    holes_only: bool = False,
    mask: Any = None,
    max_distance: float | str | None = None,
    output: str | os.PathLike[str] | None = None,
    krige_neighbors: int | Literal["auto"] = 150,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    auto: bool = False,
    covariance: str = "matern",
    anisotropic: bool = False,
    marginal: str = "gaussian",
    censor_below: float | None = None,
    time_model: Literal["persistent", "separable", "gneiting"] | None = None,
    local: Literal["none", "variance", "all"] | None = None,
    parameter_map: str | os.PathLike[str] | None = None,
    nugget: bool = False,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    distance: Literal["chordal", "equirectangular", "planar"] | None = None,
    trend: Literal["none", "linear", "spline"] = "none",
    trend_size: int = 500,
    covariate_effects: Literal["linear", "shrunk", "smooth"] = "linear",
    likelihood: Literal["marginal", "conditional", "vecchia"] = "marginal",
    neighbors: int | None = None,
    pairs_per_obs: float | None = None,
    fraction: float | None = None,
    thinning: Literal["fixed", "bernoulli", "adaptive", "none"] = "fixed",
    lag_power: float = 0.0,
    evaluation: Literal["condensed", "pairs"] | None = None,
    stderr: Literal["none", "bootstrap", "blocks"] = "none",
    replicates: int = 100,
    simulator: Literal["circulant", "sequential", "spectral"] | None = None,
    hold_thinning: bool = False,
    outliers: Literal["keep", "drop"] = "keep",
    no_check: bool = False,
    seed: int = 0,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Validated:
    r"""Fit a model, predict values that the fit has not seen, and score the predictions.

    Parameters
    ----------
    data : Data, str, os.PathLike, xarray object or data frame
        The result of `open`, or anything that `open` takes.
    holdout
        Hold out this share of the input at random, such as 0.1.
    test
        Predict these other observations, which are read as the input is.
    folds
        Cross-validate in this many folds, fitting again for each.
    block_size
        Hold out whole squares of this side, in the distance unit. It implies 5 folds.
    leave_one_out
        Fit once, and predict each observation from all the others.
    matched
        Hold values out as far from the data as the targets are. The default targets are those of map.
    gaps
        The same, where the targets are the raster's own gaps.
    resolution
        The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
    bounds
        The outer edges of the new grid. The default is the mask's, or else the data's.
    like
        The targets are the cells of this raster, or of a table on a lattice.
    at
        The targets are the rows of this table.
    fill
        The targets are the data's nodata cells. Its other cells are kept.
    holes_only
        Fill only the gaps that data encloses, and not those that reach the raster's edge.
    mask
        Only targets inside these polygons, or this raster's valid cells, get a value.
    max_distance
        Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
        auto.
    output
        Write each held-out prediction here: .csv or .parquet.
    krige_neighbors
        The number of observations behind each prediction, or auto for blended patches, which leave no
        seams. The default is 150.
    kriging : {'simple', 'ordinary', 'universal'}
        The mean is known, or is an unknown local constant, or has unknown coefficients. The default is
        the model's choice, or simple.
    auto
        Choose whatever the other options leave open, by cross-validation.
    covariance
        The covariance: matern, exponential, spherical, wendland, nested or two-matern. The default is
        matern.
    anisotropic
        Let the range depend on direction, with an azimuth and a ratio.
    marginal
        The distribution of the values: gaussian, log, box-cox, censored, counts, binomial, sinh-arcsinh
        or tukey-h. The default is gaussian.
    censor_below
        The floor of the censored marginal. The default is the detection limit, or the least value.
    time_model : {'persistent', 'separable', 'gneiting'}
        The covariance in space and time. With --time, the default is persistent.
    local : {'none', 'variance', 'all'}
        Let the variance, or all the covariance's parameters, vary from place to place.
    parameter_map
        Write the local parameters here, one band each.
    nugget
        Estimate the nugget, which is otherwise 0.
    fix
        Hold a parameter at a value.
    start
        Start the search for a parameter at a value.
    distance : {'chordal', 'equirectangular', 'planar'}
        How distance is measured. The default is chordal for longitude and latitude, and otherwise
        planar.
    trend : {'none', 'linear', 'spline'}
        How the mean changes with location. The default is none.
    trend_size
        The number of basis functions in a spline trend. The default is 500.
    covariate_effects : {'linear', 'shrunk', 'smooth'}
        Free slopes; penalised slopes; or those and a smooth function of the place and the covariates.
        The default is linear.
    likelihood : {'marginal', 'conditional', 'vecchia'}
        One of the two pairwise likelihoods, or Vecchia's. The default is marginal.
    neighbors
        The nearest neighbours of each observation: 10, or 50 with a free nugget, or 30 for Vecchia.
    pairs_per_obs
        The pairs that are kept for each observation. The default is 2.
    fraction
        The same budget, as a share of all the pairs.
    thinning : {'fixed', 'bernoulli', 'adaptive', 'none'}
        How the kept pairs are drawn. The default is fixed.
    lag_power
        Weight Bernoulli thinning by the lag to this power. The default is 0.0.
    evaluation : {'condensed', 'pairs'}
        Sum the likelihood from a small table, where the model allows, or over the pairs themselves.
    stderr : {'none', 'bootstrap', 'blocks'}
        How a pairwise fit finds standard errors. The default is none.
    replicates
        The number of fields that the bootstrap simulates. The default is 100.
    simulator : {'circulant', 'sequential', 'spectral'}
        How fields are simulated. The default is the most accurate that applies.
    hold_thinning
        Bootstrap with the fit's own pairs.
    outliers : {'keep', 'drop'}
        What becomes of the suspects, the values that are far from their neighbours. They are always
        named. The default is keep.
    no_check
        Skip the fit's check of itself, and so never fit again.
    seed
        The seed of every random choice. The default is 0.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    Validated
        A dictionary with the fit and its `scores`.

    Examples
    --------
    >>> result = sn.validate("field.tif", holdout=0.1)
    >>> 0.9 < result["scores"]["coverage"] < 1
    True
    """

def variogram(
    data: Any,
    *,
    bins: int = 15,
    max_lag: float | None = None,
    max_time_lag: float | None = None,
    azimuth: float | None = None,
    distance: Literal["chordal", "equirectangular", "planar"] | None = None,
    trend: Literal["none", "linear", "spline"] = "none",
    trend_size: int = 500,
    seed: int = 0,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Variogram:
    r"""Compute the classical semivariogram. With a trend or covariates, it is that of the residuals.

    Parameters
    ----------
    data : Data, str, os.PathLike, xarray object or data frame
        The result of `open`, or anything that `open` takes.
    bins
        The number of bins, which have equal widths. The default is 15.
    max_lag
        The longest lag. The default is a third of the data's extent.
    max_time_lag
        With --time, the longest lag in time: in days for dates. The default is six steps.
    azimuth
        Use only pairs within 22.5 degrees of this direction, clockwise from north.
    distance : {'chordal', 'equirectangular', 'planar'}
        How distance is measured. The default is chordal for longitude and latitude, and otherwise
        planar.
    trend : {'none', 'linear', 'spline'}
        How the mean changes with location. The default is none.
    trend_size
        The number of basis functions in a spline trend. The default is 500.
    seed
        The seed of every random choice. The default is 0.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    Variogram

    Examples
    --------
    >>> sn.variogram("stations.csv", bins=4, max_lag=20).upper.tolist()
    [5.0, 10.0, 15.0, 20.0]
    """

@overload
def map(
    input: Any,
    *,
    output: None = None,
    resolution: float | str | None = None,
    bounds: Sequence[float] | None = None,
    like: Any = None,
    at: Any = None,
    fill: bool = False,
    holes_only: bool = False,
    mask: Any = None,
    max_distance: float | str | None = None,
    quantile: float | Sequence[float] | None = None,
    exceed: float | Sequence[float] | None = None,
    noise_free: bool = False,
    dtype: Literal["float32", "float64"] = "float32",
    krige_neighbors: int | Literal["auto"] | None = None,
    zones: Any = None,
    realizations: int = 1000,
    matched: bool = False,
    holdout: float | None = None,
    test: Any = None,
    folds: int | None = None,
    block_size: float | None = None,
    leave_one_out: bool = False,
    gaps: bool = False,
    auto: bool = False,
    covariance: str = "matern",
    anisotropic: bool = False,
    marginal: str = "gaussian",
    censor_below: float | None = None,
    time_model: Literal["persistent", "separable", "gneiting"] | None = None,
    local: Literal["none", "variance", "all"] | None = None,
    parameter_map: str | os.PathLike[str] | None = None,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    nugget: bool = False,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    distance: Literal["chordal", "equirectangular", "planar"] | None = None,
    trend: Literal["none", "linear", "spline"] = "none",
    trend_size: int = 500,
    covariate_effects: Literal["linear", "shrunk", "smooth"] = "linear",
    likelihood: Literal["marginal", "conditional", "vecchia"] = "marginal",
    neighbors: int | None = None,
    pairs_per_obs: float | None = None,
    fraction: float | None = None,
    thinning: Literal["fixed", "bernoulli", "adaptive", "none"] = "fixed",
    lag_power: float = 0.0,
    evaluation: Literal["condensed", "pairs"] | None = None,
    stderr: Literal["none", "bootstrap", "blocks"] = "none",
    replicates: int = 100,
    simulator: Literal["circulant", "sequential", "spectral"] | None = None,
    hold_thinning: bool = False,
    outliers: Literal["keep", "drop"] = "keep",
    no_check: bool = False,
    seed: int = 0,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> xarray.Dataset:
    r"""Choose a model, validate it, and write a map with its model and its report.

    Parameters
    ----------
    input
        Whatever `open` takes, or data that is open already.
    output
        The map: .tif, .nc, .zarr, .csv, .gpkg or .parquet. The model and the report are written beside
        it.
    resolution
        The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
    bounds
        The outer edges of the new grid. The default is the mask's, or else the data's.
    like
        The targets are the cells of this raster, or of a table on a lattice.
    at
        The targets are the rows of this table.
    fill
        The targets are the data's nodata cells. Its other cells are kept.
    holes_only
        Fill only the gaps that data encloses, and not those that reach the raster's edge.
    mask
        Only targets inside these polygons, or this raster's valid cells, get a value.
    max_distance
        Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
        auto.
    quantile
        Also give this quantile of each prediction, such as 0.05.
    exceed
        Also give the probability of a value above this one.
    noise_free
        Describe the field itself, without the nugget of a new observation.
    dtype : {'float32', 'float64'}
        The type of a raster's cells. The default is float32.
    krige_neighbors
        The number of observations behind each prediction, or auto for blended patches, which leave no
        seams. The default is auto for a grid with at least 8 cells for each observation, and otherwise
        150.
    zones
        Also write the map's mean over each of these zones, in a table beside it.
    realizations
        The number of simulated fields behind the uncertainty of a zone's mean. The default is 1000.
    matched
        Hold values out as far from the data as the targets are.
    holdout
        Hold out this share of the input at random, such as 0.1.
    test
        Predict these other observations, which are read as the input is.
    folds
        Cross-validate in this many folds, fitting again for each.
    block_size
        Hold out whole squares of this side, in the distance unit. It implies 5 folds.
    leave_one_out
        Fit once, and predict each observation from all the others.
    gaps
        The same, where the targets are the raster's own gaps.
    auto
        Choose whatever the other options leave open, by cross-validation.
    covariance
        The covariance: matern, exponential, spherical, wendland, nested or two-matern. The default is
        matern.
    anisotropic
        Let the range depend on direction, with an azimuth and a ratio.
    marginal
        The distribution of the values: gaussian, log, box-cox, censored, counts, binomial, sinh-arcsinh
        or tukey-h. The default is gaussian.
    censor_below
        The floor of the censored marginal. The default is the detection limit, or the least value.
    time_model : {'persistent', 'separable', 'gneiting'}
        The covariance in space and time. With --time, the default is persistent.
    local : {'none', 'variance', 'all'}
        Let the variance, or all the covariance's parameters, vary from place to place.
    parameter_map
        Write the local parameters here, one band each.
    kriging : {'simple', 'ordinary', 'universal'}
        Record the kind of kriging that predictions use. The default is simple.
    nugget
        Estimate the nugget, which is otherwise 0.
    fix
        Hold a parameter at a value.
    start
        Start the search for a parameter at a value.
    distance : {'chordal', 'equirectangular', 'planar'}
        How distance is measured. The default is chordal for longitude and latitude, and otherwise
        planar.
    trend : {'none', 'linear', 'spline'}
        How the mean changes with location. The default is none.
    trend_size
        The number of basis functions in a spline trend. The default is 500.
    covariate_effects : {'linear', 'shrunk', 'smooth'}
        Free slopes; penalised slopes; or those and a smooth function of the place and the covariates.
        The default is linear.
    likelihood : {'marginal', 'conditional', 'vecchia'}
        One of the two pairwise likelihoods, or Vecchia's. The default is marginal.
    neighbors
        The nearest neighbours of each observation: 10, or 50 with a free nugget, or 30 for Vecchia.
    pairs_per_obs
        The pairs that are kept for each observation. The default is 2.
    fraction
        The same budget, as a share of all the pairs.
    thinning : {'fixed', 'bernoulli', 'adaptive', 'none'}
        How the kept pairs are drawn. The default is fixed.
    lag_power
        Weight Bernoulli thinning by the lag to this power. The default is 0.0.
    evaluation : {'condensed', 'pairs'}
        Sum the likelihood from a small table, where the model allows, or over the pairs themselves.
    stderr : {'none', 'bootstrap', 'blocks'}
        How a pairwise fit finds standard errors. The default is none.
    replicates
        The number of fields that the bootstrap simulates. The default is 100.
    simulator : {'circulant', 'sequential', 'spectral'}
        How fields are simulated. The default is the most accurate that applies.
    hold_thinning
        Bootstrap with the fit's own pairs.
    outliers : {'keep', 'drop'}
        What becomes of the suspects, the values that are far from their neighbours. They are always
        named. The default is keep.
    no_check
        Skip the fit's check of itself, and so never fit again.
    seed
        The seed of every random choice. The default is 0.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    xarray.Dataset or Mapped
        With `output`: where the three files are, the fit, its scores, and the verdict that opens the report.
        Without it nothing is written, and the result is the map itself, with the verdict among its attributes.

    Examples
    --------
    >>> made = sn.map("stations.csv", resolution=2, output="stations.tif")
    >>> made["report"].endswith("stations.report.html")
    True
    """

@overload
def map(
    input: Any,
    *,
    output: str | os.PathLike[str],
    resolution: float | str | None = None,
    bounds: Sequence[float] | None = None,
    like: Any = None,
    at: Any = None,
    fill: bool = False,
    holes_only: bool = False,
    mask: Any = None,
    max_distance: float | str | None = None,
    quantile: float | Sequence[float] | None = None,
    exceed: float | Sequence[float] | None = None,
    noise_free: bool = False,
    dtype: Literal["float32", "float64"] = "float32",
    krige_neighbors: int | Literal["auto"] | None = None,
    zones: Any = None,
    realizations: int = 1000,
    matched: bool = False,
    holdout: float | None = None,
    test: Any = None,
    folds: int | None = None,
    block_size: float | None = None,
    leave_one_out: bool = False,
    gaps: bool = False,
    auto: bool = False,
    covariance: str = "matern",
    anisotropic: bool = False,
    marginal: str = "gaussian",
    censor_below: float | None = None,
    time_model: Literal["persistent", "separable", "gneiting"] | None = None,
    local: Literal["none", "variance", "all"] | None = None,
    parameter_map: str | os.PathLike[str] | None = None,
    kriging: Literal["simple", "ordinary", "universal"] | None = None,
    nugget: bool = False,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    distance: Literal["chordal", "equirectangular", "planar"] | None = None,
    trend: Literal["none", "linear", "spline"] = "none",
    trend_size: int = 500,
    covariate_effects: Literal["linear", "shrunk", "smooth"] = "linear",
    likelihood: Literal["marginal", "conditional", "vecchia"] = "marginal",
    neighbors: int | None = None,
    pairs_per_obs: float | None = None,
    fraction: float | None = None,
    thinning: Literal["fixed", "bernoulli", "adaptive", "none"] = "fixed",
    lag_power: float = 0.0,
    evaluation: Literal["condensed", "pairs"] | None = None,
    stderr: Literal["none", "bootstrap", "blocks"] = "none",
    replicates: int = 100,
    simulator: Literal["circulant", "sequential", "spectral"] | None = None,
    hold_thinning: bool = False,
    outliers: Literal["keep", "drop"] = "keep",
    no_check: bool = False,
    seed: int = 0,
    x: str | None = None,
    y: str | None = None,
    value: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    index: Mapping[str, int] | None = None,
    nodata: float | None = None,
    bbox: Sequence[float] | None = None,
    sample: int | None = None,
    covariate: Any = None,
    categorical: Any = None,
    error: Any = None,
    time: str | Sequence[str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    secondary: Any = None,
    tile_size: int | None = None,
    stations: Any = None,
    exposure: str | int | None = None,
    trials: str | int | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> Mapped:
    r"""Choose a model, validate it, and write a map with its model and its report.

    Parameters
    ----------
    input
        Whatever `open` takes, or data that is open already.
    output
        The map: .tif, .nc, .zarr, .csv, .gpkg or .parquet. The model and the report are written beside
        it.
    resolution
        The targets are a new grid with cells of this size: in the CRS's unit, or as in 1km, or auto.
    bounds
        The outer edges of the new grid. The default is the mask's, or else the data's.
    like
        The targets are the cells of this raster, or of a table on a lattice.
    at
        The targets are the rows of this table.
    fill
        The targets are the data's nodata cells. Its other cells are kept.
    holes_only
        Fill only the gaps that data encloses, and not those that reach the raster's edge.
    mask
        Only targets inside these polygons, or this raster's valid cells, get a value.
    max_distance
        Only targets this near to an observation get a value: in the model's unit, or as in 50km, or
        auto.
    quantile
        Also give this quantile of each prediction, such as 0.05.
    exceed
        Also give the probability of a value above this one.
    noise_free
        Describe the field itself, without the nugget of a new observation.
    dtype : {'float32', 'float64'}
        The type of a raster's cells. The default is float32.
    krige_neighbors
        The number of observations behind each prediction, or auto for blended patches, which leave no
        seams. The default is auto for a grid with at least 8 cells for each observation, and otherwise
        150.
    zones
        Also write the map's mean over each of these zones, in a table beside it.
    realizations
        The number of simulated fields behind the uncertainty of a zone's mean. The default is 1000.
    matched
        Hold values out as far from the data as the targets are.
    holdout
        Hold out this share of the input at random, such as 0.1.
    test
        Predict these other observations, which are read as the input is.
    folds
        Cross-validate in this many folds, fitting again for each.
    block_size
        Hold out whole squares of this side, in the distance unit. It implies 5 folds.
    leave_one_out
        Fit once, and predict each observation from all the others.
    gaps
        The same, where the targets are the raster's own gaps.
    auto
        Choose whatever the other options leave open, by cross-validation.
    covariance
        The covariance: matern, exponential, spherical, wendland, nested or two-matern. The default is
        matern.
    anisotropic
        Let the range depend on direction, with an azimuth and a ratio.
    marginal
        The distribution of the values: gaussian, log, box-cox, censored, counts, binomial, sinh-arcsinh
        or tukey-h. The default is gaussian.
    censor_below
        The floor of the censored marginal. The default is the detection limit, or the least value.
    time_model : {'persistent', 'separable', 'gneiting'}
        The covariance in space and time. With --time, the default is persistent.
    local : {'none', 'variance', 'all'}
        Let the variance, or all the covariance's parameters, vary from place to place.
    parameter_map
        Write the local parameters here, one band each.
    kriging : {'simple', 'ordinary', 'universal'}
        Record the kind of kriging that predictions use. The default is simple.
    nugget
        Estimate the nugget, which is otherwise 0.
    fix
        Hold a parameter at a value.
    start
        Start the search for a parameter at a value.
    distance : {'chordal', 'equirectangular', 'planar'}
        How distance is measured. The default is chordal for longitude and latitude, and otherwise
        planar.
    trend : {'none', 'linear', 'spline'}
        How the mean changes with location. The default is none.
    trend_size
        The number of basis functions in a spline trend. The default is 500.
    covariate_effects : {'linear', 'shrunk', 'smooth'}
        Free slopes; penalised slopes; or those and a smooth function of the place and the covariates.
        The default is linear.
    likelihood : {'marginal', 'conditional', 'vecchia'}
        One of the two pairwise likelihoods, or Vecchia's. The default is marginal.
    neighbors
        The nearest neighbours of each observation: 10, or 50 with a free nugget, or 30 for Vecchia.
    pairs_per_obs
        The pairs that are kept for each observation. The default is 2.
    fraction
        The same budget, as a share of all the pairs.
    thinning : {'fixed', 'bernoulli', 'adaptive', 'none'}
        How the kept pairs are drawn. The default is fixed.
    lag_power
        Weight Bernoulli thinning by the lag to this power. The default is 0.0.
    evaluation : {'condensed', 'pairs'}
        Sum the likelihood from a small table, where the model allows, or over the pairs themselves.
    stderr : {'none', 'bootstrap', 'blocks'}
        How a pairwise fit finds standard errors. The default is none.
    replicates
        The number of fields that the bootstrap simulates. The default is 100.
    simulator : {'circulant', 'sequential', 'spectral'}
        How fields are simulated. The default is the most accurate that applies.
    hold_thinning
        Bootstrap with the fit's own pairs.
    outliers : {'keep', 'drop'}
        What becomes of the suspects, the values that are far from their neighbours. They are always
        named. The default is keep.
    no_check
        Skip the fit's check of itself, and so never fit again.
    seed
        The seed of every random choice. The default is 0.
    x
        A table's column of x or longitude.
    y
        A table's column of y or latitude.
    value
        A table's column of values.
    crs
        The CRS of the coordinates, such as EPSG:4326.
    band
        A raster's band, counted from 1.
    variable
        A variable of a NetCDF or Zarr file, a sheet or a layer.
    select
        One step of a dimension, by its label; or the rows of a table that have this in a column.
    index
        One step of a dimension, counted from 0.
    nodata
        A fill value that the file does not declare.
    bbox
        A window in the input's coordinates: west, south, east and north.
    sample
        Use exactly this many observations, chosen at random.
    covariate
        A column or a raster on which the mean depends. A column of text holds categories. '*' is every
        other column, and 'FILE#*' every band.
    categorical
        A covariate whose numbers stand for categories, such as soil classes.
    error
        Each observation's known measurement error, as a standard deviation.
    time
        The dimension or the column of time, or several columns as in year,month,day. For a stack of
        dated rasters, or a table with a column for each date, any name for it.
    date_order : {'day-first', 'month-first'}
        How to read a date such as 01/07/2020, where no other date settles it.
    secondary
        A second, correlated variable, observed at the same places or at others.
    tile_size
        About how many observations a tile holds. The default is 262,144.
    stations
        A table of the places, and any other columns, of the stations that the input names by an
        identifier.
    exposure
        What each count is a count of, such as an area or a time. The default is 1 for each.
    trials
        How many were tested for each number of positives. The default is 1.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    xarray.Dataset or Mapped
        With `output`: where the three files are, the fit, its scores, and the verdict that opens the report.
        Without it nothing is written, and the result is the map itself, with the verdict among its attributes.

    Examples
    --------
    >>> made = sn.map("stations.csv", resolution=2, output="stations.tif")
    >>> made["report"].endswith("stations.report.html")
    True
    """

def run(
    pipeline: str | os.PathLike[str],
    *,
    input: str | os.PathLike[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    date: datetime.date | str | None = None,
    force: bool = False,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    scheduler: str | None = None,
) -> RunRecord:
    r"""Run a pipeline file, skipping the stages that are up to date.

    Parameters
    ----------
    pipeline : str or os.PathLike
        The pipeline file.
    input
        Read this in place of the file's input.
    output
        Write here in place of the file's output.
    date
        The date for the file's placeholders. The default is today, in UTC.
    force
        Also run the stages that are up to date.
    workers
        Start this many local worker processes. Without it, threads do the work.
    memory_limit
        The memory of each local worker, such as 2GiB.
    scheduler
        The address of a running Dask cluster to use.

    Returns
    -------
    RunRecord
        The dictionary that the run also saves in its `runs` folder.

    Examples
    --------
    >>> import pathlib
    >>> lines = ["version: 1", "input: field.tif", "output: results", "report: false"]
    >>> _ = pathlib.Path("analysis.yaml").write_text("\n".join(lines))
    >>> sn.run("analysis.yaml")["outcome"]
    'done'
    """
