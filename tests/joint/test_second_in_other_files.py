"""Which column of a test file, or of other observations, is the second variable."""

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from tests.support.fields import stations

OPTIONS = {"covariance": "exponential", "likelihood": "vecchia", "no_check": True}


def write_tables(folder, first, second, test):
    """The arguments name the column of values in each file."""
    folder.mkdir()
    coords, values = stations(200)
    other = 10 + 3 * values + np.random.default_rng(0).normal(0, 0.5, 200)
    for file, name, column, rows in [
        ("first.csv", first, values, slice(50)),
        ("test.csv", test, values, slice(50, 90)),
        ("second.csv", second, other, slice(90, 200)),
    ]:
        table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], name: column})
        table[rows].to_csv(folder / file, index=False)


def results(folder):
    found = sn.validate(
        folder / "first.csv", test=folder / "test.csv", secondary=str(folder / "second.csv"), **OPTIONS
    )
    fit = sn.fit(folder / "first.csv", secondary=str(folder / "second.csv"), **OPTIONS)
    predicted = sn.predict(fit, folder / "test.csv", at=np.array([[20.0, 30.0], [70.0, 60.0]]))
    return [found["scores"]["rmse"], *predicted.prediction.to_numpy()]


@pytest.mark.parametrize("names", [("value", "value", "value"), ("Zn", "zn", "Zn"), ("a", "value", "value")])
def test_the_first_variables_column_is_not_also_taken_as_the_second(names, tmp_path):
    write_tables(tmp_path / "alike", *names)
    write_tables(tmp_path / "apart", "a", "b", "a")
    assert results(tmp_path / "alike") == pytest.approx(results(tmp_path / "apart"))
