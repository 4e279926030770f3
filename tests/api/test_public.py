"""The Python interface as an editor, a type checker and a user see it."""

import doctest
import inspect
import pickle
import subprocess
import sys
import typing
from pathlib import Path

import jedi
import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster

import snnpl_dask as sn
from snnpl_dask.api import stub

ROOT = Path(__file__).resolve().parents[2]
FUNCTIONS = [each for name in sn.__all__ if inspect.isfunction(each := getattr(sn, name))]
METHODS = [sn.Fit.predict, sn.Fit.plot, sn.Fit.save, sn.Variogram.plot]


@pytest.mark.parametrize("function", FUNCTIONS + METHODS, ids=lambda each: each.__qualname__)
def test_each_parameter_is_named_typed_and_documented_and_the_example_runs(function, examples):
    text = inspect.getdoc(function)
    documented = {name for line in text.splitlines() for name in line.split(" : ")[0].split(", ")}
    for name, parameter in inspect.signature(function).parameters.items():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert name == "self" or (name in documented and parameter.annotation is not parameter.empty)
    test = doctest.DocTestParser().get_doctest(text, {"sn": sn}, function.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert attempted and not failed


def test_the_signature_has_the_defaults():
    parameters = inspect.signature(sn.fit).parameters
    assert [parameters[name].default for name in ("trend", "trend_size", "nugget")] == ["none", 500, False]
    assert typing.get_type_hints(sn.fit)["return"] is sn.Fit


def test_the_stub_is_up_to_date():
    assert stub.STUB.read_text(encoding="utf-8") == stub.stub(), "Run: make stub"


def test_mypy_knows_the_keywords_and_the_results(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import snnpl_dask as sn\n"
        "fit: sn.Fit = sn.fit('a.tif', trend='spline', fix={'sill': 1})\n"
        "count: int = sn.predict(fit, fill=True, output='b.tif')['predicted']\n"
        "fit.predict(fill=True).to_netcdf('b.nc')\n"
        "sn.fit('a.tif', trned='spline')\n"
        "sn.validate('a.tif', holdout=0.1)['scroes']\n"
    )
    found = subprocess.run([sys.executable, "-m", "mypy", script], cwd=ROOT, capture_output=True, text=True)
    assert [line.split(":")[1] for line in found.stdout.splitlines() if ": error:" in line] == ["5", "6"]


@pytest.mark.parametrize(("typed", "offered"), [("sn.va", "validate"), ("sn.fit(data, tr", "trend_size=")])
def test_an_editor_completes(typed, offered):
    script = jedi.Script(f"import snnpl_dask as sn\n{typed}", project=jedi.Project(ROOT))
    assert offered in [each.name for each in script.complete()]


def test_dictionaries_have_the_keys_that_their_types_list(examples):
    fit = sn.fit("field.tif")
    Path("p.yaml").write_text("version: 1\ninput: field.tif\noutput: elsewhere\nreport: false\n")
    validated = sn.validate("field.tif", holdout=0.1)
    for kind, result in [
        (sn.Info, sn.info("field.tif")),
        (sn.Ingested, sn.ingest("field.tif", "a.zarr")),
        (sn.Predicted, sn.predict(fit, fill=True, output="a.tif")),
        (sn.Simulated, sn.simulate(fit, like="field.tif", output="b.tif")),
        (sn.Validated, validated),
        (sn.Scores, validated["scores"]),
        (sn.RunRecord, sn.run("p.yaml", output="given", date="2020-01-02")),
    ]:
        assert type(result) is dict
        assert kind.__required_keys__ <= result.keys() <= kind.__annotations__.keys()
    assert sn.load("given/model.json").params == fit.params


def test_help_loads_nothing_numerical():
    code = "import sys; from snnpl_dask.cli.main import build_parser as b; b(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_fit_of_arrays_predicts_from_them_but_does_not_carry_them_away():
    coords = np.random.default_rng(0).uniform(0, 10, (3000, 2))
    data = sn.from_arrays(coords, np.sin(coords).sum(axis=1))
    fit = sn.fit(data, fix={"smoothness": 1, "scale": 3})
    assert fit.predict(at=[[5, 5]]).prediction.item() == pytest.approx(2 * np.sin(5), abs=0.01)
    assert len(pickle.dumps(fit)) < coords.nbytes / 4


def test_a_plot_shows_the_fitted_curve_and_keeps_dollar_signs_as_text(examples):
    fit = sn.fit("stations.csv", fix={"smoothness": 0.5})
    axes = plt.subplots()[1]
    assert fit.plot(axes) is axes
    lags, curve = axes.lines[1].get_data()
    np.testing.assert_allclose(curve, fit.params["sill"] * -np.expm1(-lags / fit.params["scale"]), rtol=1e-8)
    Path("odd.csv").write_text(Path("stations.csv").read_text().replace("value", r"$\nope$"))
    sn.variogram("odd.csv").plot().figure.canvas.draw()
    plt.close("all")


def test_results_have_rio_with_no_import(examples):
    code = "import snnpl_dask as sn; print(sn.fit('field.tif').predict(fill=True).rio.transform().c)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "500000.0\n"


def test_fits_that_fill_a_threaded_cluster_do_not_deadlock(examples):
    path = Path("field.tif").resolve()
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as threads,
        Client(threads) as client,
    ):
        futures = [
            client.submit(lambda p, k: sn.fit(p, tile_size=300, seed=k), path, seed) for seed in range(3)
        ]
        fits = [future.result(timeout=200) for future in futures]
    assert fits[1].params == sn.fit(path, tile_size=300, seed=1).params


def test_a_function_that_names_the_package_goes_to_a_worker_process(examples, cluster):
    path = Path("stations.csv").resolve()
    assert cluster.submit(lambda p: sn.fit(p), path).result(timeout=200).params == pytest.approx(
        sn.fit(path).params
    )
