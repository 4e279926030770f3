"""Counts, trials and censored values in time, against dense expectation propagation and known parameters."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import snnpl_dask as sn

FIELD = {"mean": -0.5, "scale": 0.25, "sill": 1.2, "nugget": 0.0}
KNOWN = {"covariance": "exponential", "no_check": True}
Z = np.linspace(-12, 12, 801)

# Options, the inverse link, and the distribution of a count given its size and its rate.
KINDS = {
    "poisson": (
        {"exposure": "size", "fix": FIELD | {"dispersion": 0.0}},
        np.exp,
        lambda size, rate: stats.poisson(size * rate),
    ),
    "overdispersed": (
        {"exposure": "size", "fix": FIELD | {"dispersion": 0.5}},
        np.exp,
        lambda size, rate: stats.nbinom(2, 2 / (2 + size * rate)),
    ),
    "binomial": ({"trials": "size", "fix": FIELD}, expit, stats.binom),
}


def covariance(a, b):
    return FIELD["sill"] * np.exp(-cdist(a, b) / FIELD["scale"])


def survey(kind, n, most=6, seed=0):
    random, (_, inverse, law) = np.random.default_rng(seed), KINDS[kind]
    coords, sizes = random.random((n, 2)), random.integers(1, most + 1, n)
    z = FIELD["mean"] + np.linalg.cholesky(covariance(coords, coords)) @ random.normal(size=n)
    counts = law(sizes, inverse(z)).rvs(random_state=random)
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": counts, "size": sizes})


def dense_propagation(likelihoods, coords, targets):
    """The field's means and SDs at the targets, by sequential updates. Likelihoods are tabulated at Z."""
    prior, n = covariance(coords, coords), len(coords)
    posterior, precisions, shifts = prior.copy(), np.zeros(n), np.zeros(n)
    for i in list(range(n)) * 6:
        variance = 1 / (1 / posterior[i, i] - precisions[i])
        mean = variance * (posterior[i] @ shifts / posterior[i, i] - shifts[i])
        z = Z - FIELD["mean"]
        masses = likelihoods[i] * np.exp(-((z - mean) ** 2) / (2 * variance))
        centre = np.average(z, weights=masses)
        spread = np.average((z - centre) ** 2, weights=masses)
        change = 1 / spread - 1 / variance - precisions[i]
        precisions[i], shifts[i] = precisions[i] + change, centre / spread - mean / variance
        posterior -= np.outer(posterior[i], posterior[i]) * change / (1 + change * posterior[i, i])
    weights = np.linalg.solve(prior, covariance(coords, targets))
    variances = FIELD["sill"] - np.einsum("ia,ij,ja->a", weights, prior - posterior, weights)
    return FIELD["mean"] + weights.T @ posterior @ shifts, np.sqrt(variances)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_and_log_scores_match_dense_propagation(kind):
    (options, inverse, law), table = KINDS[kind], survey(kind, 170)
    table, test = table[:150], table[150:]

    def likelihoods(rows):
        return law(rows[["size"]].to_numpy(), inverse(Z)).pmf(rows[["value"]].to_numpy())

    targets = test[["x", "y"]].to_numpy()
    means, sds = dense_propagation(likelihoods(table), table[["x", "y"]].to_numpy(), targets)
    fit = sn.fit(table, **options, **KNOWN)
    found = sn.predict(fit, table, at=targets, quantile=[0.1, 0.5], krige_neighbors=150)
    for share in (0.1, 0.5):
        quantiles, wanted = found[f"quantile_{share}"].to_numpy(), means + stats.norm.ppf(share) * sds
        assert (inverse(wanted - 0.02 * sds) < quantiles).all() and (
            quantiles < inverse(wanted + 0.02 * sds)
        ).all()
    masses = stats.norm.pdf(Z, means[:, None], sds[:, None]) * (Z[1] - Z[0])
    assert found.prediction.to_numpy() == pytest.approx(masses @ inverse(Z), rel=0.02)
    scores = sn.validate(table, test=test, krige_neighbors=150, **options, **KNOWN)["scores"]
    assert scores["log_score"] == pytest.approx(
        -np.log((masses * likelihoods(test)).sum(1)).mean(), abs=0.005
    )


def test_known_parameters_are_recovered_and_forecasts_are_calibrated():
    table = survey("overdispersed", 1200, most=30)
    found = sn.validate(table, exposure="size", holdout=0.3, **KNOWN)
    fit = found["fit"]
    assert fit["converged"] and fit["params"]["dispersion"] == pytest.approx(0.5, rel=0.25)
    for name in ("mean", "scale", "sill"):
        assert fit["intervals"][name][0] < FIELD[name] < fit["intervals"][name][1]
    assert 0.93 < found["scores"]["coverage"] < 0.995
    assert stats.chisquare(np.reshape(found["pit"], (5, -1)).sum(axis=1)).pvalue > 0.01


def test_tiles_and_row_order_do_not_matter():
    table, targets = survey("binomial", 900), np.random.default_rng(1).random((30, 2))
    fit = sn.fit(table, **KINDS["binomial"][0], **KNOWN)
    whole = sn.predict(fit, table, at=targets)
    tiled = sn.predict(fit, table.sample(frac=1, random_state=0), at=targets, tile_size=120)
    assert tiled.prediction.to_numpy() == pytest.approx(whole.prediction.to_numpy(), rel=1e-7)
    patched = sn.predict(fit, table, at=targets, krige_neighbors="auto")
    assert patched.prediction.to_numpy() == pytest.approx(whole.prediction.to_numpy(), abs=0.02)


def test_a_pipeline_maps_counts_with_a_covariate(tmp_path):
    survey("poisson", 50).assign(height=np.arange(50) % 7).to_csv(tmp_path / "a.csv", index=False)
    content = {
        "version": 1,
        "input": "a.csv",
        "output": "out",
        "open": {"value": "value", "exposure": "size", "covariate": ["height"]},
        "fit": {"covariance": "exponential"},
        "predict": {"at": "a.csv", "output": "rates.csv"},
        "validate": True,
        "report": False,
    }
    (tmp_path / "pipeline.yaml").write_text(json.dumps(content))
    sn.run(tmp_path / "pipeline.yaml")
    assert "log_score" in json.loads((tmp_path / "out" / "validation.json").read_text())["scores"]
    assert pd.read_csv(tmp_path / "out" / "rates.csv").prediction.min() > 0


def test_repeats_add_up_in_a_file_a_store_and_a_saved_model(tmp_path):
    table, options = survey("binomial", 60), {"marginal": "binomial", "fix": FIELD, **KNOWN}
    single = table.loc[table.index.repeat(table["size"])]
    single = single.assign(value=(single.groupby(level=0).cumcount() < single["value"]).astype(int))
    single[["x", "y", "value"]].to_csv(tmp_path / "single.csv", index=False)
    sn.ingest(tmp_path / "single.csv", tmp_path / "single.zarr", trials=1)
    sn.ingest(tmp_path / "single.zarr", tmp_path / "again.zarr", tile_size=20)
    targets = np.random.default_rng(1).random((5, 2))
    wanted = sn.predict(sn.fit(table, trials="size", **options), table, at=targets).prediction.to_numpy()
    for name in ("single.csv", "single.zarr", "again.zarr"):
        sn.fit(tmp_path / name, **options).save(tmp_path / "model.json")
        assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 4
        assert sn.predict(tmp_path / "model.json", at=targets).prediction.to_numpy() == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("value", "size", "options", "cause"),
    [
        (-1, 2, {"marginal": "counts"}, "cannot be negative"),
        (1.5, 2, {"exposure": "size"}, "whole number"),
        (1, 0, {"exposure": "size"}, "above 0"),
        (3, 2, {"trials": "size"}, "more positives"),
        (1, 2.5, {"trials": "size"}, "whole number"),
        (2, 2, {"marginal": "binomial"}, "more positives"),
    ],
)
def test_an_impossible_count_is_refused_by_its_row(value, size, options, cause, tmp_path):
    (tmp_path / "a.csv").write_text(f"x,y,value,size\n0,0,1,2\n1,0,0,2\n2,1,{value},{size}\n")
    with pytest.raises(sn.InputError, match=f"row 4 .*{cause}"):
        sn.fit(tmp_path / "a.csv", **options)


def test_an_impossible_count_in_open_data_is_refused_by_its_place():
    data = sn.from_arrays(np.array([[0.0, 0], [1, 0], [2, 1]]), np.array([1, 0, 0.5]))
    with pytest.raises(sn.InputError, match=r"at \(2, 1\).*whole number"):
        sn.fit(data, marginal="counts")


def test_auto_takes_presence_as_binomial_and_only_suggests_counts():
    present = sn.fit(survey("binomial", 70, most=1), auto=True)
    assert present.settings["marginal"] == "binomial" and "presence and absence" in str(present)
    counts = sn.fit(survey("poisson", 70), auto=True)
    assert counts.settings["marginal"] != "counts" and "If they are counts" in str(counts)


def test_conditional_fields_of_a_probability_have_the_predicted_mean():
    table, targets = survey("binomial", 80), np.random.default_rng(1).random((6, 2))
    fit = sn.fit(table, **KINDS["binomial"][0], **KNOWN)
    fields = sn.simulate(fit, data=table, at=targets, conditional=True, realizations=400, stack=True)
    fields = fields["value"].to_numpy().reshape(400, -1).T
    assert 0 < fields.min() < fields.max() < 1
    assert fields.mean(axis=1) == pytest.approx(
        sn.predict(fit, table, at=targets).prediction.to_numpy(), abs=0.03
    )


def test_each_value_keeps_its_own_limit(tmp_path):
    random = np.random.default_rng(4)
    coords, targets = random.random((90, 2)), random.random((10, 2))
    z = FIELD["mean"] + np.linalg.cholesky(covariance(coords, coords)) @ random.normal(size=90)
    limits, sides = Z[np.searchsorted(Z, z + random.normal(size=90))] + (Z[1] - Z[0]) / 2, np.zeros(90)
    sides[:] = np.sign(z - limits)
    limits[0], sides[0] = Z[5], 1  # the floor, far below the rest
    cells = [
        f"{'>' if side > 0 else 'ND<'}{np.exp(limit):.12f}" for side, limit in zip(sides, limits, strict=True)
    ]
    pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "value": cells}).to_csv(
        tmp_path / "a.csv", index=False
    )
    sn.ingest(tmp_path / "a.csv", tmp_path / "a.zarr", tile_size=40)
    means, sds = dense_propagation(sides[:, None] * (Z - limits[:, None]) > 0, coords, targets)
    for name in ("a.csv", "a.zarr"):
        fit = sn.fit(tmp_path / name, marginal="censored", fix=FIELD | {"lambda": 0}, **KNOWN)
        found = fit.predict(at=targets, quantile=0.1, krige_neighbors=90)["quantile_0.1"].to_numpy()
        assert (np.abs(np.log(found) - means - stats.norm.ppf(0.1) * sds) < 0.05 * sds).all()


def test_a_store_of_version_4_keeps_its_limits():
    data = sn.open(Path(__file__).parents[1] / "fixtures" / "store-v4-limits.zarr")
    points = data.read(0)
    assert sorted(zip(points.values, points.sides, strict=True)) == [(1, -1), (3, 0), (8, -1), (20, 1)]


def test_auto_maps_rain_with_no_negative_value():
    random = np.random.default_rng(3)
    coords = random.random((90, 2))
    z = np.linalg.cholesky(covariance(coords, coords)) @ random.normal(size=90)
    data = sn.from_arrays(coords, 4 * np.maximum(z - np.median(z), 0))
    fit = sn.fit(data, auto=True, covariance="exponential")
    assert sn.predict(fit, data, at=random.random((300, 2))).prediction.min() >= 0


def test_rain_in_time_is_never_negative_and_a_dry_day_is_dry():
    random = np.random.default_rng(2)
    coords, days = random.random((25, 2)), 12
    z = np.linalg.cholesky(covariance(coords, coords)) @ random.normal(size=(25, days)) + random.normal(
        size=days
    )
    rain = 3 * np.maximum(z, 0) ** 1.5 * (np.arange(days) != 4)
    places = {name: np.repeat(axis, days) for name, axis in zip("xy", coords.T, strict=True)}
    table = pd.DataFrame({**places, "day": np.tile(np.arange(days), 25), "value": rain.ravel()})
    fit = sn.fit(table, time="day", marginal="censored", **KNOWN)
    at = table[["x", "y", "day"]].assign(x=table.x + 0.01)
    found = sn.predict(fit, table, at=at).prediction.to_numpy()
    assert found.min() >= 0 and found[table.day == 4].mean() < 0.1
    assert np.corrcoef(found, table.value)[0, 1] > 0.95


def test_options_for_pairs_still_run_on_values_with_different_limits():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 50, (60, 2)), columns=["x", "y"])
    values = np.exp(np.sin(table.x / 9) + rng.normal(0, 0.3, 60)).round(2)
    table["z"] = ["<2", *(str(each) if each > 0.5 else "<0.5" for each in values[1:])]
    fit = sn.fit(table, marginal="censored", covariance="exponential", pairs_per_obs=5, local="variance")
    assert fit.settings["likelihood"] == "vecchia" and any("no use for" in each for each in fit.warnings)
