"""Imports run one way, form no cycle, and are declared."""

import ast
import graphlib
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import snnpl_dask as sn

ROOT = Path(__file__).resolve().parents[1]
# From the bottom up. Those on one line do not import one another.
LAYERS = {
    "snnpl_dask": [
        "version errors units wording",
        "options",
        "numerics",
        "runtime",
        "data",
        "model",
        "io neighbours",
        "conditioning",
        "kriging variography",
        "simulation",
        "estimate",
        "validation",
        "plots",
        "results",
        "settings",
        "observations",
        "targets",
        "modelling",
        "jobs",
        "report warming",
        "workflow",
        "demo",
        "api cli",
        "__main__",
    ],
    "snnpl_dask.io": ["storage", "source", "table", "raster", "tiling", "store", "loading", "output"],
}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): path for path in (ROOT / "snnpl_dask").rglob("*.py")}


def imports_in(text, package):
    """Every module named: at any depth, by either statement, relatively, or in a call of `import_module`."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package.split(".")[: len(package.split(".")) + 1 - node.level] if node.level else []
            module = ".".join([*base, *filter(None, [node.module])])
            for alias in node.names:
                yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in SOURCES else module
        elif isinstance(node, ast.Call) and re.search(r"import_module$|^__import__$", ast.unparse(node.func)):
            yield from (argument.value for argument in node.args[:1] if isinstance(argument, ast.Constant))


IMPORTS = {
    name: set(imports_in(path.read_text(encoding="utf-8"), module_name(path.with_name("__init__.py"))))
    for name, path in SOURCES.items()
}


@pytest.mark.parametrize(
    "line",
    [
        "import snnpl_dask.cli.main as m",
        "from snnpl_dask.cli import main",
        "def late():\n from snnpl_dask.cli.main import main",
        "if TYPE_CHECKING:\n from ..cli import main",
        "importlib.import_module('snnpl_dask.cli.main')",
    ],
)
def test_every_form_of_import_is_seen(line):
    assert list(imports_in(line, "snnpl_dask.data")) == ["snnpl_dask.cli.main"]


@pytest.mark.parametrize("parent", LAYERS)
def test_each_package_imports_only_from_those_below_it(parent):
    rank = {name: at for at, names in enumerate(LAYERS[parent]) for name in names.split()}

    def home(module):
        return module.removeprefix(f"{parent}.").split(".")[0] if module.startswith(f"{parent}.") else None

    upward = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if home(module)
        and home(other) not in (None, home(module))
        and rank[home(other)] >= rank[home(module)]
    ]
    assert upward == []


def test_only_the_stub_writer_imports_the_public_names():
    assert [module for module, others in IMPORTS.items() if "snnpl_dask" in others] == ["snnpl_dask.api.stub"]


def test_numerical_code_touches_no_file():
    numerical = ("conditioning", "kriging", "variography", "simulation", "estimate", "validation")
    found = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if module.partition(".")[2].startswith(numerical) and other.startswith("snnpl_dask.io")
    ]
    assert found == []


def test_no_modules_import_one_another():
    graphlib.TopologicalSorter({name: others & SOURCES.keys() for name, others in IMPORTS.items()}).prepare()


def test_no_package_has_the_name_of_a_public_function():
    assert not {f"snnpl_dask.{name}" for name in sn.__all__} & SOURCES.keys()


def test_what_is_imported_is_declared_and_what_is_required_is_imported():
    def names(requirements):
        return {re.match(r"[\w-]+", each)[0].lower() for each in requirements}

    project, owners = (
        tomllib.loads((ROOT / "pyproject.toml").read_text())["project"],
        packages_distributions(),
    )
    tops = {other.split(".")[0] for others in IMPORTS.values() for other in others}
    used = {owners[top][0].lower() for top in tops - sys.stdlib_module_names - {"snnpl_dask"}}
    required = names(project["dependencies"])
    extras = project["optional-dependencies"]
    optional = names(
        each for extra in extras.keys() - {"test", "docs", "benchmark"} for each in extras[extra]
    )
    assert (used - required - optional, required - used) == (set(), set())
