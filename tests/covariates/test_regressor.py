"""`KrigingRegressor` behaves as scikit-learn expects, and the package imports without scikit-learn."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import snnpl_dask as sn

# Choosing a model for each of the checks' many fits would take a minute.
QUICK = {
    "auto": False,
    "no_check": True,
    "likelihood": "vecchia",
    "fix": {"scale": 1, "sill": 1, "nugget": 0.1},
}


def sample():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((70, 3)), columns=["east", "north", "height"])
    return X, np.sin(3 * X.east) + 2 * X.height + 0.05 * rng.normal(size=70)


def test_it_passes_the_checks_of_scikit_learn():
    check_estimator(sn.KrigingRegressor(covariance="exponential", covariate_effects="shrunk", options=QUICK))


def test_it_predicts_as_auto_does_after_pickling():
    X, y = sample()
    regressor = pickle.loads(pickle.dumps(sn.KrigingRegressor().fit(X[10:], y[10:])))
    mean, sd = regressor.predict(X[:10], return_std=True)
    table = X.set_axis(["x", "y", "height"], axis=1)
    expected = sn.fit(table.assign(value=y)[10:], covariate="height", auto=True).predict(at=table[:10])
    assert mean == pytest.approx(expected.prediction.values, abs=1e-5)
    assert sd**2 == pytest.approx(expected.variance.values, rel=1e-4)
    assert regressor.model_.importance == {"height": 1}


def test_it_is_searched_in_a_pipeline():
    steps = make_pipeline(StandardScaler(), sn.KrigingRegressor(covariance="exponential", options=QUICK))
    grid = {"krigingregressor__krige_neighbors": [1, 30]}
    search = GridSearchCV(steps, grid, cv=3, error_score="raise").fit(*sample())
    assert search.best_params_ == {"krigingregressor__krige_neighbors": 30}
    assert search.best_score_ > 0.9


def test_without_scikit_learn_it_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import snnpl_dask as sn; sn.KrigingRegressor()"
    assert (
        "snnpl-dask[sklearn]"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
