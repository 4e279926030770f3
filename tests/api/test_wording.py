"""Messages name options as flags in the shell, and as keywords in Python and in pipeline files."""

import ast
import json
import re
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.errors import InputError
from snnpl_dask.model.family import COVARIANCES, MARGINALS
from snnpl_dask.options import declarations, text
from snnpl_dask.runtime.run import map_each
from snnpl_dask.settings import jobs
from snnpl_dask.wording import Bare, naming_keywords, not_among, opt

PACKAGE = Path(sn.__file__).parent
KINDS = {name: each.kind for name, each in declarations(*jobs.EVERY).items()} | {"data": text("INPUT")}
FORMS = [
    (("tile_size",), "--tile-size", "`tile_size`"),
    (("trend", "linear"), "--trend linear", 'trend="linear"'),
    (("nugget", True), "--nugget", "nugget=True"),
    (("replicates", 100), "--replicates 100", "replicates=100"),
    (("nodata", Bare("-3.4e+38")), "--nodata=-3.4e+38", "nodata=-3.4e+38"),
    (("resolution", Bare("R")), "--resolution R", "resolution=R"),
    (("time", "DATE"), "--time DATE", 'time="DATE"'),
    (("crs", "EPSG:4326"), "--crs EPSG:4326", 'crs="EPSG:4326"'),
    (("fix", {"scale": 4.5}), "--fix scale=4.5", 'fix={"scale": 4.5}'),
]


@pytest.mark.parametrize(("arguments", "shell", "python"), FORMS)
def test_an_option_is_shown_as_its_reader_writes_it(arguments, shell, python):
    with naming_keywords():
        assert opt(*arguments) == python
    assert opt(*arguments) == shell
    assert not_among([f"Try {shell}.", f"Drop {shell}."], [f"Try {python}."]) == [f"Drop {shell}."]


def test_several_assignments_repeat_the_flag_and_share_a_dictionary():
    assert opt("fix", {"scale": 4, "sill": 1}) == "--fix scale=4 --fix sill=1"
    with naming_keywords():
        assert opt("fix", {"scale": 4, "sill": 1}) == 'fix={"scale": 4, "sill": 1}'


def test_warnings_that_differ_in_a_sign_are_different():
    assert not_among(["Give --nodata=9999."], ["Give nodata=-9999."]) == ["Give --nodata=9999."]


def test_python_names_keywords_and_the_shell_names_flags(examples, capsys):
    with pytest.raises(sn.InputError, match='Use thinning="bernoulli"'):
        sn.fit("stations.csv", lag_power=1)
    assert main(["fit", "stations.csv", "--lag-power", "1"]) == 2
    assert "Use --thinning bernoulli" in capsys.readouterr().err
    assert sn.open("stations.csv", sample=999).warnings[0].startswith("`sample` is 999")
    Path("p.yaml").write_text("version: 1\ninput: stations.csv\noutput: out\nfit: {lag_power: 1}\n")
    assert main(["run", "p.yaml"]) == 2
    assert 'Use thinning="bernoulli"' in capsys.readouterr().err


def test_the_users_own_text_is_left_alone(examples):
    Path("odd.csv").write_text("x,y,a --nugget b,c\n0,0,1.5,2.5\n1,1,2.5,3.5\n")
    with pytest.raises(sn.InputError, match=r"with `value`: .*a --nugget b"):
        sn.open("odd.csv")


def test_a_saved_warning_is_plain_text_and_is_not_repeated_in_the_other_wording(examples):
    arguments = ["--sample", "999", "--fix", "smoothness=0.5", "-o", "model.json"]
    assert main(["fit", "stations.csv", *arguments]) == 0
    assert json.loads(Path("model.json").read_text())["warnings"][0].startswith("--sample is 999")
    data = sn.open("stations.csv", sample=999)
    assert "sample" not in sn.predict("model.json", data, at=[[1, 1]]).attrs.get("warnings", "")


def test_a_stores_warning_is_given_once_whoever_wrote_the_store(examples):
    Path("fill.csv").write_text("x,y,v\n0,0,-9999\n1,0,2.5\n0,1,3.5\n1,2,1.5\n")
    assert main(["ingest", "fill.csv", "-o", "shell.zarr"]) == 0
    for warnings in (sn.open("shell.zarr").warnings, sn.ingest("shell.zarr", "python.zarr")["warnings"]):
        assert sum("nodata=-9999" in each for each in warnings) == 1


def test_tasks_on_threads_and_workers_name_options_as_their_caller_does():
    def refuse(_):
        raise InputError(opt("tile_size"))

    def check():
        with naming_keywords():
            assert map_each(lambda _: opt("nugget", True), range(3)) == ["nugget=True"] * 3
            with pytest.raises(InputError, match="`tile_size`"):
                map_each(refuse, range(3))
        assert map_each(lambda _: opt("nugget", True), range(3)) == ["--nugget"] * 3

    check()
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster, Client(cluster):
        check()


def nodes(node, in_function=False):
    """Every node but docstrings and the help of options, and whether it is inside a function."""
    docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if docstring or (isinstance(node, ast.Call) and ast.unparse(node.func) in ("option", "same_as")):
        return
    yield node, in_function
    if isinstance(node, ast.FunctionDef):  # its defaults are made on import
        yield from nodes(node.args, in_function)
    for child in node.body if isinstance(node, ast.FunctionDef) else ast.iter_child_nodes(node):
        yield from nodes(child, in_function or isinstance(node, ast.FunctionDef | ast.Lambda))


def faults(source):
    for node, in_function in nodes(ast.parse(source)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            for flag in re.findall(r"(?<![^\s(])--([a-z][a-z-]*)", node.value):
                if flag.replace("-", "_") in KINDS:
                    yield f"--{flag} is written out: use opt"
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "opt":
            name, value, *_ = [*(getattr(each, "value", None) for each in node.args), None]
            if not in_function:
                yield f"{ast.unparse(node)} runs on import"
            elif isinstance(name, str) and not is_option(name, value):
                yield f"{ast.unparse(node)} does not exist"


def is_option(name, value):
    if name not in KINDS:
        return False
    choices = {"covariance": COVARIANCES, "marginal": MARGINALS}.get(name, KINDS[name].choices)
    if isinstance(value, str) and choices:
        return value in choices
    return (value is True) == (KINDS[name].form == "switch")


@pytest.mark.parametrize(
    "source",
    [
        "def f(): return f\"Try {opt('trends')}.\"",
        "def f(): return opt('trend', 'cubic')",
        "def f(): return opt('trend', True)",
        "def f(): return 'Try --trend linear.'",
        "def f(flag=opt('mask')): pass",
        "ADVICE = opt('trend')",
    ],
)
def test_a_wrongly_named_option_is_found(source):
    assert len(list(faults(source))) == 1


def test_messages_name_options_that_exist_and_name_them_through_opt():
    found = [
        f"{path.relative_to(PACKAGE)}: {fault}"
        for path in PACKAGE.rglob("*.py")
        if path.relative_to(PACKAGE).parts[0] != "cli" and path.name != "stub.py"  # it runs ruff
        for fault in faults(path.read_text("utf-8"))
    ]
    assert found == []


def test_every_flag_in_help_and_docstrings_exists():
    known = {*KINDS, "json", "help", "version", "cells", "portable"}
    sources = [path for path in PACKAGE.rglob("*.py") if path.name != "stub.py"]
    named = {
        flag for path in sources for flag in re.findall(r"[ \"(]--([a-z][a-z-]*)", path.read_text("utf-8"))
    }
    assert {flag.replace("-", "_") for flag in named} - known == set()
