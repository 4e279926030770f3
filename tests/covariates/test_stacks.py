"""One entry can name every band of a raster, or every other column of a table."""

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr

import snnpl_dask as sn


@pytest.fixture
def survey(tmp_path):
    rng, axis = np.random.default_rng(0), np.arange(20) + 0.5
    first, second = rng.normal(size=(2, 20, 20))
    bands = np.array([first, np.ones((20, 20)), first, second, first - 2 * second])
    stack = xr.DataArray(bands, {"band": range(1, 6), "y": axis[::-1], "x": axis}).rio.write_crs(32633)
    stack.rio.to_raster(tmp_path / "stack.tif")
    stack.assign_coords(band=list("abcde")).to_dataset("band").to_netcdf(tmp_path / "stack.nc")
    rows, columns = np.divmod(rng.permutation(400)[:120], 20)
    values = 2 * first[rows, columns] + np.sin(columns / 3) + 0.1 * rng.normal(size=120)
    table = pd.DataFrame({"x": axis[columns], "y": axis[::-1][rows], "value": values})
    table.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(("name", "layers"), [("stack.tif", "14"), ("stack.nc", "ad")])
def test_a_stack_maps_as_its_useful_layers_do(survey, name, layers):
    options = {"crs": "EPSG:32633", "nugget": True, "covariance": "exponential"}
    every = sn.fit(survey / "rows.csv", covariate=f"{survey / name}#*", **options)
    two = sn.fit(survey / "rows.csv", covariate=[f"{survey / name}#{each}" for each in layers], **options)
    assert len(every.coefficients) == 5
    assert sum("its coefficient is 0" in warning for warning in every.warnings) == 3
    every.save(survey / "model.json")
    found = sn.predict(survey / "model.json", like=survey / "stack.tif", covariate=f"{survey / name}#*")
    expected = two.predict(like=survey / "stack.tif")
    assert found.prediction.values == pytest.approx(expected.prediction.values, abs=1e-3)


def test_a_pipeline_takes_a_stack(survey):
    (survey / "run.yaml").write_text(
        "version: 1\ninput: rows.csv\nreport: false\noutput: out\nopen: {crs: 'EPSG:32633', covariate: 'stack.tif#*'}\n"
        "fit: {covariate_effects: shrunk, nugget: true, fix: {stack_4: 0}}\npredict: {like: stack.tif}\n"
    )
    sn.run(survey / "run.yaml")
    slopes = sn.load(next(survey.glob("out/**/model.json"))).coefficients
    assert slopes["stack_1"] + slopes["stack_3"] + slopes["stack_5"] == pytest.approx(2, abs=0.1)


def test_a_star_takes_numbers_and_categories_and_counts_rows_that_lack_one(survey):
    table = pd.read_csv(survey / "rows.csv")
    table = table.assign(id=range(120), height=table.x**2, soil=["clay", "sand"] * 60, empty=np.nan)
    table["surveyor"] = [f"team {at % 90}" for at in range(120)]
    table.loc[:2, "height"] = np.nan
    table.to_csv(survey / "wide.csv", index=False)
    sn.ingest(survey / "wide.csv", survey / "wide.zarr", covariate="*")
    for input in (survey / "wide.zarr", sn.open(table, covariate="*"), table, survey / "wide.csv"):
        data = sn.open(input, covariate="*")
        assert (data.n, data.source.covariate_names) == (117, ("height", "soil=sand"))
    assert "3 rows with a missing covariate were dropped." in data.warnings
    assert any("'id', 'empty', 'surveyor'" in warning for warning in data.warnings)
    with pytest.raises(sn.InputError, match="other columns of a table"):
        sn.open(survey / "stack.tif", covariate="*")
