"""Properties that hold for any input, on inputs that Hypothesis makes from a fixed seed."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.metric import choose_metric
from snnpl_dask.data.partition import merge_repeats
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.model.covariances import COVARIANCES
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.neighbours.search import nearest

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


@st.composite
def locations(draw, least=2):
    """Distinct longitudes and latitudes: even, in tight clusters, along a line, or on a lattice with many ties."""
    rng, n = np.random.default_rng(draw(seeds)), draw(st.integers(least, 300))
    kind = draw(st.sampled_from(["even", "clusters", "line", "lattice"]))
    unit = rng.uniform(-1, 1, (n, 2))
    if kind == "clusters":
        unit = 0.9 * unit[rng.integers(min(n, 4), size=n)] + 1e-3 * rng.uniform(-1, 1, (n, 2))
    elif kind == "line":
        unit[:, 1] = 0.3
    elif kind == "lattice":
        unit = np.column_stack(np.divmod(rng.permutation(400)[:n], 20)) / 10.5 - 0.9
    return unit * draw(st.sampled_from([(179, 89), (2, 1)]))


@quick
@given(locations(), locations(), st.integers(1, 40), st.integers(5, 400), st.sampled_from([None, 4326]))
def test_the_search_equals_brute_force(coords, targets, k, tile_size, crs):
    data = sn.from_arrays(coords, np.arange(len(coords)), tile_size=tile_size, crs=crs)
    metric, k = choose_metric(data.source, data.frame), min(k, len(coords))
    distances, found = cdist(metric.embed(targets), metric.embed(coords)), np.full((len(targets), k), -1)
    for batch in nearest(data, metric, targets, k):
        found[batch.rows] = batch.pool.values[batch.index]
    assert all(len(set(row)) == k for row in found.tolist())
    np.testing.assert_allclose(
        np.take_along_axis(distances, found, 1), np.sort(distances)[:, :k], rtol=2e-7, atol=1e-9
    )


@quick
@given(locations(least=40), seeds, st.integers(10, 100), st.sampled_from(["marginal", "vecchia"]))
def test_tiles_and_row_order_change_nothing(coords, seed, tile_size, likelihood):
    rng = np.random.default_rng(seed)
    values, order, at = rng.normal(size=len(coords)), rng.permutation(len(coords)), rng.uniform(-2, 2, (9, 2))
    params = {"mean": 0, "scale": 3, "sill": 1, "smoothness": 0.7, "nugget": 0.1}
    results = []
    for data in (
        sn.from_arrays(coords, values),
        sn.from_arrays(coords[order], values[order], tile_size=tile_size),
    ):
        fit = sn.fit(data, fix=params, seed=seed, likelihood=likelihood)
        results.append(
            [fit.pairs, fit.loglik, *sn.predict(fit, data, at=at, krige_neighbors=7).prediction.values]
        )
    np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-12)


@quick
@given(
    st.lists(st.floats(-1e25, 1e25), min_size=3, max_size=30),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), "parquet"]),
    st.text("abcé ,;\"'#", min_size=1, max_size=8).map("a{}z".format),
)
def test_a_table_comes_back_as_it_was_written(tmp_path_factory, values, form, label):
    folder = tmp_path_factory.mktemp("table")
    frame = pd.DataFrame({"x": np.arange(len(values)) + 0.25, "y": 0.5, "z": values, "label": label})
    path = folder / ("in.parquet" if form == "parquet" else "in.csv")
    if form == "parquet":
        frame.to_parquet(path)
    else:
        frame.to_csv(path, sep=form[0], decimal=form[1], index=False)
    points = sn.open(path, value="z").read(0)
    assert (points.coords[:, 0].tolist(), points.values.tolist()) == (frame.x.tolist(), values)
    sn.simulate(fix={"scale": 1, "sill": 1, "smoothness": 1}, at=path, output=folder / "out.parquet")
    assert pd.read_parquet(folder / "out.parquet").label.tolist() == frame.label.tolist()


@pytest.mark.parametrize("name", COVARIANCES)
@quick
@given(seeds, st.data())
def test_a_covariance_is_positive_definite_in_three_dimensions(name, seed, data):
    family, params = Family.named(name), {}
    for each in sorted(family.covariance.parameters, key=lambda each: each.held_at is not None):
        low, high = each.valid if each.unit == "none" else (0.01, 100)
        low = (
            params["smoothness"] + 1.5 if each.name == "power" else low if each.ends[0] == "[" else low + 0.01
        )
        params[each.name] = data.draw(st.sampled_from([low, high]) | st.floats(low, high), each.name)
    positions = np.random.default_rng(seed).uniform(0, 1, (80, 3))
    positions[:64] = np.indices((4, 4, 4)).reshape(3, -1).T / 4
    lags = (
        cdist(positions, positions)[np.triu_indices(80, 1)] * params["scale"] * data.draw(st.floats(0.1, 8))
    )
    matrix = np.eye(80)
    matrix[np.triu_indices(80, 1)] = 1 - Field(family, family.completed(params)).decorrelation(lags)
    assert (
        np.linalg.eigvalsh(matrix, "U").min() > -1e-9
    )  # the error of Wendland's quadrature, summed over a row


@quick
@given(st.lists(st.tuples(*[st.integers(0, 2)] * 4), min_size=1, max_size=60))
def test_observations_merge_and_hash_by_their_whole_identity(rows):
    table = np.array(rows, float)
    points = Points.of(
        table[:, :2], np.arange(len(rows)), time=table[:, 2], variable=table[:, 3], error=table[:, 0]
    )
    merged = merge_repeats(concatenate([points.take(slice(1)), points.take(slice(1, None))]))
    wanted = pd.Series(points.values).groupby(pd.Series(rows)).mean().to_dict()
    assert dict(zip(map(tuple, merged.identity.tolist()), merged.values, strict=True)) == wanted
    assert len(set(Frame(0, 0, 2, 2, False).hashes(merged.identity, 0, "any").tolist())) == len(merged)
