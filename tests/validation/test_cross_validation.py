"""Folds, squares, gaps and leave-one-out, with their baselines and their file."""

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.validation.scores import CoverageByKey
from tests.support.fields import raster, stations

COORDS, VALUES = stations(203)
DATA = sn.from_arrays(COORDS, VALUES)


def with_rows(tmp_path, data, **options):
    result = sn.validate(data, output=tmp_path / "rows.parquet", krige_neighbors=20, **options)
    return result, pd.read_parquet(tmp_path / "rows.parquet")


def test_each_fold_is_predicted_by_a_fit_to_the_others(tmp_path):
    result, rows = with_rows(tmp_path, DATA, folds=4, no_check=True)
    assert rows.observed.tolist() == VALUES.tolist() and sorted(rows.fold.value_counts()) == [50, 51, 51, 51]
    held = (rows.fold == 2).to_numpy()
    alone = sn.fit(sn.from_arrays(COORDS[~held], VALUES[~held]), no_check=True).predict(
        at=COORDS[held], krige_neighbors=20
    )
    np.testing.assert_allclose(rows.prediction[held], alone.prediction, atol=1e-6)
    others = rows.fold.map({fold: VALUES[rows.fold != fold].mean() for fold in range(1, 5)})
    for scores, predicted in [
        (result["scores"], rows.prediction),
        (result["baselines"]["idw"], rows.idw),
        (result["baselines"]["mean"], others),
    ]:
        errors = VALUES - predicted
        assert (scores["rmse"], scores["mae"]) == pytest.approx(
            (np.sqrt(np.mean(errors**2)), errors.abs().mean())
        )
    assert result["scores"]["coverage_50"] == np.mean(
        (VALUES - rows.prediction).abs() < 0.67449 * rows.variance**0.5
    )
    assert (result["n_test"], result["fit"]["n"]) == (203, 203)


def test_whole_squares_are_held_out_together(tmp_path):
    result, rows = with_rows(tmp_path, DATA, block_size=25)
    squares = rows.groupby([(rows.x - rows.x.min()) // 25, (rows.y - rows.y.min()) // 25]).fold
    assert (squares.nunique() == 1).all() and rows.fold.nunique() == 5 and result["n_test"] == 203
    assert result["scores"]["rmse"] > 1.2 * sn.validate(DATA, folds=5)["scores"]["rmse"]


@pytest.mark.parametrize("options", [{"folds": 3}, {"block_size": 30}, {"leave_one_out": True}])
def test_tiles_change_no_score(options):
    first, second = (
        sn.validate(DATA, tile_size=size, krige_neighbors=15, **options)["scores"] for size in (25, None)
    )
    np.testing.assert_allclose(np.hstack(list(first.values())), np.hstack(list(second.values())), rtol=1e-5)


def test_fifths_are_equal_groups_by_roughness():
    sizes = np.random.default_rng(0).permutation(1.1 ** np.arange(100))
    covered = (sizes < 1.1**79.5) & (sizes > 1.1**4.5)
    parts = [CoverageByKey.by_size(sizes[rows], covered[rows]) for rows in (slice(30), slice(30, None))]
    assert (parts[0] + parts[1]).in_groups(5) == pytest.approx([0.75, 1, 1, 1, 0])


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (DATA, {"folds": 3, "leave_one_out": True}, "exactly one"),
        (DATA, {"folds": 500}, "too few for 500 folds"),
        (DATA, {"block_size": 1000}, "every observation in one fold"),
        (DATA, {"gaps": True}, "needs a raster"),
        (None, {"gaps": True}, "it has none"),
        (DATA, {"folds": 2, "output": "a.tif"}, "are a table"),
    ],
)
def test_bad_options(data, options, cause):
    with pytest.raises(sn.InputError, match=cause):
        sn.validate(data or raster((20, 20)), **options)


def test_the_command_prints_baselines_and_keeps_its_input(tmp_path, capsys):
    path = tmp_path / "in.csv"
    pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "value": VALUES}).to_csv(path, index=False)
    assert main(["validate", str(path), "--leave-one-out", "-o", str(path)]) == 2
    assert main(["validate", str(path), "--leave-one-out", "-o", str(tmp_path / "out.csv")]) == 0
    assert (
        "RMSE of inverse distance" in capsys.readouterr().out
        and len(pd.read_csv(tmp_path / "out.csv")) == 203
    )
