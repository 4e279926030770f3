import json
from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from tests.support import reference

ROUGH = [str(reference.FIELDS), "--value", "rough"]


def brute_force(positions, values, edges, keep=slice(None)):
    lags, halves = pdist(positions)[keep], pdist(values[:, None], "sqeuclidean")[keep] / 2
    inside = [(lags > low) & (lags <= high) for low, high in pairwise(edges)]
    return [each.sum() for each in inside], [halves[each].mean() for each in inside]


@pytest.mark.parametrize("tile_size", [None, 150])
def test_matches_gstat(tile_size):
    expected = reference.table("variogram.csv")
    found = sn.variogram(reference.FIELDS, value="rough", bins=15, max_lag=30, tile_size=tile_size)
    assert found.pairs.tolist() == expected["pairs"].tolist()
    for name in ("lower", "upper", "lag", "semivariance"):
        np.testing.assert_allclose(getattr(found, name), expected[name], rtol=1e-12)


def test_chordal_lags_over_the_whole_sphere():
    rng = np.random.default_rng(0)
    lon, lat, values = rng.uniform(-np.pi, np.pi, 700), np.arcsin(rng.uniform(-1, 1, 700)), rng.random(700)
    positions = 6371.0088 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    data = sn.from_arrays(np.degrees(np.column_stack([lon, lat])), values, crs="EPSG:4326")
    found = sn.variogram(data, bins=4, max_lag=2000)
    pairs, semivariance = brute_force(positions, values, np.linspace(0, 2000, 5))
    assert (found.pairs.tolist(), found.distance_unit) == (pairs, "km")
    np.testing.assert_allclose(found.semivariance, semivariance)


def test_a_lag_on_an_edge_belongs_to_the_lower_bin_whatever_the_rounding():
    cells = np.indices((20, 20)).reshape(2, -1).T.astype(float)
    values = np.random.default_rng(0).random(400)
    found = sn.variogram(sn.from_arrays(0.1 * cells + 7.3, values), bins=5, max_lag=0.5)
    assert found.pairs.tolist() == brute_force(cells, values, range(6))[0]


def test_one_direction():
    coords, values = (part[:600] for part in reference.field("rough"))
    first, second = np.triu_indices(600, 1)
    azimuths = np.degrees(np.arctan2(*(coords[first] - coords[second]).T))
    keep = np.abs((azimuths - 170 + 90) % 180 - 90) < 22.5
    found = sn.variogram(sn.from_arrays(coords, values), bins=3, max_lag=30, azimuth=170)
    pairs, semivariance = brute_force(coords, values, [0, 10, 20, 30], keep)
    assert found.pairs.tolist() == pairs
    np.testing.assert_allclose(found.semivariance, semivariance)


def test_residuals_of_a_plane_and_a_covariate():
    coords, values = reference.field("rough")
    height = np.random.default_rng(0).random(len(values))
    values = values + 3 * height + coords @ [0.2, -0.1]
    design = np.column_stack([np.ones(len(values)), height, coords])
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    data = sn.from_arrays(coords, values, covariates={"height": height}, tile_size=500)
    found = sn.variogram(data, trend="linear", bins=3, max_lag=30)
    np.testing.assert_allclose(found.semivariance, brute_force(coords, residuals, [0, 10, 20, 30])[1])


def test_a_spline_takes_out_a_curved_trend():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 100, (2000, 2))
    data = sn.from_arrays(coords, 20 * np.sin(coords[:, 0] / 25) + rng.standard_normal(2000))
    assert sn.variogram(data).semivariance[-1] > 50
    np.testing.assert_allclose(sn.variogram(data, trend="spline", trend_size=60).semivariance, 1, atol=0.1)


def test_empty_bins_are_left_out_with_a_warning():
    found = sn.variogram(sn.from_arrays([[0, 0], [1, 0], [10, 0]], [0, 2, 6]), bins=5, max_lag=10)
    assert (found.lag.tolist(), found.semivariance.tolist()) == ([1, 9.5], [2, 13])
    assert "3 of the 5 bins" in found.warnings[0]


def test_command_writes_json_a_table_and_a_picture(tmp_path, capsys):
    assert main(["variogram", *ROUGH, "--max-lag", "30", "--json", "-o", str(tmp_path / "v.csv")]) == 0
    printed, table = (
        json.loads(capsys.readouterr().out),
        np.genfromtxt(tmp_path / "v.csv", delimiter=",", names=True),
    )
    for name in ("lag", "semivariance", "pairs"):
        assert printed[name] == table[name].tolist() == pytest.approx(reference.table("variogram.csv")[name])
    name = r"$\oops$ 温度"
    (tmp_path / "odd.csv").write_text(f"x,y,{name}\n0,0,1\n1,0,2\n9,0,4\n", encoding="utf-8")
    assert main(["variogram", str(tmp_path / "odd.csv"), "-o", str(tmp_path / "v.png")]) == 0
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--bins", "0"], "bins must be"),
        (["--max-lag", "-1"], "must be positive"),
        (["--max-lag", "1e-9"], "Raise --max-lag"),
        (["--trend", "splin"], "Did you mean 'spline'"),
        (["--sample", "1"], "needs pairs"),
        (["-o", "v.doc"], ".png"),
        (["-o", str(reference.FIELDS)], "would overwrite"),
    ],
)
def test_bad_input(arguments, cause, capsys):
    assert main(["variogram", *ROUGH, *arguments]) == 2
    assert cause in capsys.readouterr().err
