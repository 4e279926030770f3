"""Fit a model, and hold it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from snnpl_dask.api.public import public
from snnpl_dask.api.types import Predicted
from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import InputError
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.jobs import fitting, predicting
from snnpl_dask.modelling.outliers import as_mapped
from snnpl_dask.observations import of_model
from snnpl_dask.results import summary
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.results.fitted_model import load as load_model
from snnpl_dask.settings import jobs
from snnpl_dask.wording import opt

if TYPE_CHECKING:
    import matplotlib.axes
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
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

    _in_memory: Data | None = None  # what was fitted, where no file holds it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_in_memory": None}  # a model stays small wherever it is sent

    def __repr__(self) -> str:
        return summary.describe(self)

    def _repr_html_(self) -> str:
        return summary.fit_card(self)

    @public(*jobs.PREDICT)
    def predict(self, data: Any = None, **options: Any) -> "xarray.Dataset | Predicted":
        """Krige with this model, as `snnpl_dask.predict` does.

        Parameters
        ----------
        data : optional
            The observations to krige from. The default is those that were fitted.
        **options

        Returns
        -------
        xarray.Dataset or Predicted
            `prediction` and `variance` at the targets or, with `output`, what was written.

        Examples
        --------
        >>> sn.fit("stations.csv").predict(at=[[20.0, 30.0]]).prediction.shape
        (1,)
        """
        return predicting.predict(self, self._in_memory if data is None else data, **options)

    @public()
    def parameter_map(self, data: Any = None) -> "xarray.Dataset":
        """Map the parameters of a model that was fitted with `local`.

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
        from snnpl_dask.jobs import parameter_map

        if self.model.local is None:
            raise InputError(
                "This model is the same everywhere. "
                f"Fit it with {opt('local', 'variance')} or {opt('local', 'all')}."
            )
        return parameter_map.dataset(self, of_model.data_for(self, self._in_memory if data is None else data))

    @public()
    def plot(self, ax: "matplotlib.axes.Axes | None" = None, *, data: Any = None) -> "matplotlib.axes.Axes":
        """Draw the fitted semivariogram over the empirical one. In time, there is a curve for each time lag.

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
        from snnpl_dask.plots import fit_charts, style

        observations = of_model.data_for(self, self._in_memory if data is None else data)
        with style.users_axes(ax) as axes:
            comparison = fit_charts.Comparison.of(as_mapped(self, observations), self.model)
            if self.model.clock is None:
                fit_charts.plot_variogram(axes, comparison, False)
            else:
                fit_charts.plot_time_lags(axes, comparison)
        return axes


@public(*jobs.FIT)
def fit(data: Any, **options: Any) -> Fit:
    """Estimate a covariance model.

    Parameters
    ----------
    data : Data, str, os.PathLike, xarray object or data frame
        The result of `open`, or anything that `open` takes.
    **options

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = sn.fit("stations.csv", fix={"smoothness": 0.5})
    >>> fit.converged, sorted(fit.params)
    (True, ['mean', 'nugget', 'scale', 'sill', 'smoothness'])
    """
    result, observations = fitting.fit(data, **options)
    return Fit(**vars(result), _in_memory=None if observations.origin else observations)


@public()
def load(path: Address) -> Fit:
    """Read the model that `Fit.save` or ``snnpl fit -o`` wrote.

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
    return Fit(**vars(load_model(path)))
