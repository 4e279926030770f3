import json

import numpy as np
import pytest

import snnpl_dask as sn
from pipelines.studies import run, simulators
from pipelines.studies.scenarios import PARAMETERS, SCENARIOS, fields, locations
from pipelines.studies.shared_graph import FULL, Method, SharedGraph
from pipelines.studies.summary import rmse_ratio, thinning_percent
from pipelines.studies.units import SIZES
from tests.support.dense import matern


def test_the_scales_give_the_papers_practical_ranges():
    for scenario, practical in zip(SCENARIOS, np.repeat([0.15, 0.10, 0.05], 2), strict=True):
        assert matern(practical, scenario.scale, scenario.smoothness) == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize(
    "method", [FULL, Method("fixed", 0.5), Method("bernoulli", 2)], ids=lambda each: each.name
)
@pytest.mark.parametrize("scale_factor", [1, 1e-3], ids=["from the truth", "from far away"])
def test_fits_on_a_shared_graph_equal_whole_fits(method, scale_factor, tmp_path):
    scenario = SIZES["quick"].scenarios[0]
    data, values = locations(scenario), fields(scenario, 0, 2, tmp_path)
    start = scenario.truth | {"scale": scenario.scale * scale_factor}
    for column, found in zip(values.T, SharedGraph(data, 10).fit(values, method, 5, start), strict=True):
        options = {"thinning": method.thinning, "pairs_per_obs": method.budget or None, "seed": 5}
        fit = sn.fit(sn.from_arrays(data.read(0).coords, column), **options)
        assert [found[name] for name in PARAMETERS] == pytest.approx(
            [fit.params[name] for name in PARAMETERS], rel=1e-4
        )


def test_the_statistics_recover_known_variances():
    rng = np.random.default_rng(0)
    by_field = rng.standard_normal((400, 1, 2))
    thinned = by_field + rng.standard_normal((400, 10, 2)) * [1, 0.5]
    for found, expected in (
        (thinning_percent(thinned), [50, 20]),
        (rmse_ratio(thinned, by_field), [2**0.5, 1.25**0.5]),
    ):
        figures, errors = np.transpose(found)
        assert (np.abs(figures - expected) < 3 * errors).all()
        assert (errors < 0.1 * figures).all()


def test_the_quick_size_runs_and_resumes(tmp_path, capsys):
    arguments, folder = ["--size", "quick", "--folder", str(tmp_path)], tmp_path / "quick"
    assert run.main([*arguments, "--seconds", "0"]) == run.UNFINISHED
    (first,) = folder.glob("study*/*/*.json")
    written = first.stat().st_mtime_ns
    assert run.main(arguments) == 0
    assert first.stat().st_mtime_ns == written
    assert capsys.readouterr().out.count("## Study") == 3
    rows = {
        (row["study"], row["simulator"], row["method"]): row
        for row in json.loads((folder / "summary.json").read_text())
    }
    assert {study for study, *_ in rows} == {1, 2, 3}
    assert not any(row["unconverged"] for row in rows.values())
    assert rows[1, "sequential", "full"]["rmse"][3] < 0.1
    assert rows[1, "sequential", "bernoulli-0.5"]["ratio"][3][0] > 1
    assert rows[2, "sequential", "vecchia"]["rmse"][3] < 0.1
    shares = np.array(rows[3, "sequential", "fixed-2"]["thinning_percent"])[:, 0]
    assert shares[0] < 1 < shares[3]


def test_the_smoothness_varies_as_much_as_over_exact_fields():
    data = simulators.square_grid(40)
    # On so small a grid the estimate is skewed, and its logarithm is not.
    exact, *others = (
        np.log(simulators.estimates(data, name, 300)["smoothness"])
        for name in (simulators.DENSE, "circulant", "sequential")
    )
    for found in others:
        assert found.mean() == pytest.approx(exact.mean(), abs=0.25 * exact.std())
        assert found.std() == pytest.approx(exact.std(), rel=0.2)
