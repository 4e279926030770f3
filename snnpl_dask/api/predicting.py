"""Predict and simulate from a model."""

from typing import Any

import xarray

from snnpl_dask.api.fitting import Fit
from snnpl_dask.api.public import public
from snnpl_dask.api.types import Predicted, Simulated
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.jobs import predicting
from snnpl_dask.settings import jobs


@public(*jobs.PREDICT)
def predict(model: Fit | Address, data: Any = None, **options: Any) -> xarray.Dataset | Predicted:
    """Krige at points, on a grid, or in the data's own gaps.

    Parameters
    ----------
    model : Fit, str or os.PathLike
        A fit, or its file.
    data : optional
        The observations to krige from. The default is the input that the model records.
    **options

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
    return predicting.predict(model, data, **options)


@public(*jobs.SIMULATE)
def simulate(
    model: Fit | Address | None = None, data: Any = None, **options: Any
) -> xarray.Dataset | Simulated:
    """Draw random fields from a model, which with `conditional` honour the observations.

    Parameters
    ----------
    model : Fit, str or os.PathLike, optional
        A fit, or its file. Without one, give the parameters with `fix`.
    data : optional
        The observations that conditional fields honour. The default is the input that the model records.
    **options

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
    from snnpl_dask.jobs import simulating

    return simulating.simulate(model, data, **options)
