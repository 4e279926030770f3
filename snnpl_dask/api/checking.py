"""Look at data, and score a model on it."""

from typing import Any, cast

from snnpl_dask.api.public import public
from snnpl_dask.api.types import Validated
from snnpl_dask.jobs import validating, variography
from snnpl_dask.results.variogram import Variogram
from snnpl_dask.settings import jobs


@public(*jobs.VARIOGRAM)
def variogram(data: Any, **options: Any) -> Variogram:
    """Compute the classical semivariogram. With a trend or covariates, it is that of the residuals.

    Parameters
    ----------
    data : Data, str, os.PathLike, xarray object or data frame
        The result of `open`, or anything that `open` takes.
    **options

    Returns
    -------
    Variogram

    Examples
    --------
    >>> sn.variogram("stations.csv", bins=4, max_lag=20).upper.tolist()
    [5.0, 10.0, 15.0, 20.0]
    """
    return variography.variogram(data, **options)


@public(*jobs.VALIDATE)
def validate(data: Any, **options: Any) -> Validated:
    """Fit a model, predict values that the fit has not seen, and score the predictions.

    Parameters
    ----------
    data : Data, str, os.PathLike, xarray object or data frame
        The result of `open`, or anything that `open` takes.
    **options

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
    return cast(Validated, validating.validate(data, **options).to_dict())
