"""Kriging as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snnpl_dask.api.fitting import fit
from snnpl_dask.api.reading import from_arrays
from snnpl_dask.data.dataset import Data
from snnpl_dask.io.source.extras import require
from snnpl_dask.numerics.arrays import Floats

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:  # the name must still import, for `from snnpl_dask import *` and for `help`

    class RegressorMixin:  # type: ignore[no-redef]
        pass

    class BaseEstimator:  # type: ignore[no-redef]
        pass


class KrigingRegressor(RegressorMixin, BaseEstimator):
    """Kriging as a scikit-learn estimator, which chooses its model as ``fit(auto=True)`` does.

    The first two columns of `X` are x and y, or longitude and latitude. Any others are covariates. It needs
    scikit-learn: ``pip install 'snnpl-dask[sklearn]'``.

    Parameters
    ----------
    crs : str, optional
        The CRS of the coordinates, such as "EPSG:4326". The default is a plane.
    covariance, marginal, covariate_effects : str, optional
        As in `fit`. Each is chosen by cross-validation unless it is given.
    krige_neighbors : int or "auto", optional
        As in `predict`.
    seed : int
        The seed of every random choice.
    options : mapping, optional
        Any other keywords of `fit`, such as ``{"auto": False, "nugget": True}``.

    Attributes
    ----------
    model_ : Fit or None
        The fitted model, or None if the values were all the same.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.read_csv("stations.csv")
    >>> X, y = table.iloc[:, :2], table.iloc[:, 2]
    >>> mean, sd = sn.KrigingRegressor().fit(X[5:], y[5:]).predict(X[:5], return_std=True)
    >>> mean.shape, sd.shape
    ((5,), (5,))
    """

    def __init__(
        self,
        *,
        crs: str | None = None,
        covariance: str | None = None,
        marginal: str | None = None,
        covariate_effects: str | None = None,
        krige_neighbors: int | str | None = None,
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        require("sklearn", "sklearn", "KrigingRegressor")
        self.crs = crs
        self.covariance = covariance
        self.marginal = marginal
        self.covariate_effects = covariate_effects
        self.krige_neighbors = krige_neighbors
        self.seed = seed
        self.options = options

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Choose and fit a model, and keep the observations to krige from."""
        least = {"ensure_min_features": 2, "ensure_min_samples": 2}
        self.X_train_, values = validate_data(
            self, X, y, dtype=np.float64, copy=True, y_numeric=True, **least
        )
        self.y_train_ = np.array(values, np.float64)
        own = {name: getattr(self, name) for name in ("covariance", "marginal", "covariate_effects", "seed")}
        options = {"auto": True, **own, **(self.options or {})}
        self.model_ = fit(self._observations(), **options) if np.ptp(self.y_train_) else None
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predict at the rows of `X`. With `return_std`, also give the standard deviation of a new value there."""
        check_is_fitted(self, "model_")
        rows = validate_data(self, X, dtype=np.float64, reset=False)
        if self.model_ is None:
            mean, variance = np.full(len(rows), self.y_train_[0]), np.zeros(len(rows))
        else:
            targets = pd.DataFrame(rows, columns=["x", "y", *self._covariates])
            found: Any = self.model_.predict(
                self._observations(),
                at=targets,
                x="x",
                y="y",
                krige_neighbors=self.krige_neighbors,
                dtype="float64",
            )
            mean, variance = (np.asarray(found[name]) for name in ("prediction", "variance"))
        return (mean, np.sqrt(variance)) if return_std else mean

    @property
    def _covariates(self) -> list[str]:
        """The covariates' names: those of a frame's columns, unless one could be taken for a coordinate or a file."""
        names = [str(name) for name in getattr(self, "feature_names_in_", [])[2:]]
        if names and all(name.isidentifier() and name.lower() not in ("x", "y", "value") for name in names):
            return names
        return [f"column_{at}" for at in range(2, self.n_features_in_)]

    def _observations(self) -> Data:
        covariates = dict(zip(self._covariates, self.X_train_.T[2:], strict=True))
        return from_arrays(self.X_train_[:, :2], self.y_train_, covariates=covariates, crs=self.crs)
