"""Public files, against counts and means that were computed independently."""

import numpy as np
import pytest

import snnpl_dask as sn

FILES = [
    ("nclimgrid-tavg-189501.tif", {}, 469_758, -3.490396),
    ("tavg-202201-grd-prelim.nc", {}, 469_758, 0.068739),
    ("N00E010-utm.tif", {}, 1_442_273, 376.054567),
    ("etopo1.tif", {}, 65_341, -1887.8951),
    ("tmmx_20190121.nc", {}, 483_879, 275.64063),
    ("reduced.nc", {"variable": "sst"}, 11_752, 12.994084),
    ("bcsd_obs_1999.nc", {"variable": "tas", "index": {"time": 0}}, 2_080, 7.028770),
    ("geomatrix.tif", {}, 400, 126.765),
    ("cog_scale.tif", {}, 65_530, 1000.48978),
    ("cog_rgba.tif", {}, 78_812, 99.803177),
    ("meuse.csv", {"value": "zinc"}, 155, 469.7161),
]


@pytest.mark.parametrize(("name", "options", "n", "mean"), FILES)
def test_each_file_is_read_and_fits(real_data, name, options, n, mean):
    data = sn.open(real_data(name), **options)
    facts = sn.info(data)
    assert facts["n_read"] == n
    assert facts["mean_read"] == pytest.approx(mean, rel=1e-7, abs=5e-7)
    assert facts["n"] == (64_442 if name == "etopo1.tif" else n)
    fit = sn.fit(data)
    assert fit.converged
    assert np.isfinite(list(fit.params.values())).all()


def test_a_raster_of_nodata_is_described_but_not_opened(real_data):
    assert sn.info(real_data("inverted_lat.tif"))["n"] == 0
    with pytest.raises(sn.InputError, match="no valid observation"):
        sn.open(real_data("inverted_lat.tif"))
