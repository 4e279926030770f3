"""`snnpl compile`, and the compiling that a first run does."""

import ast
import inspect
import json
import os
import pkgutil
import subprocess
import sys
from importlib import import_module
from types import SimpleNamespace

import pytest

import snnpl_dask
from snnpl_dask.cli.main import main
from snnpl_dask.conditioning.shared import solve
from snnpl_dask.estimate.vecchia.kernel import conditional_terms
from snnpl_dask.numerics import kernel_cache, waits
from snnpl_dask.numerics.jit import Kernel
from snnpl_dask.warming import compiling, exercises
from tests.support.fields import CASES


def called_from_python():
    """The kernels that the package names anywhere outside a kernel."""
    for found in pkgutil.walk_packages(snnpl_dask.__path__, "snnpl_dask."):
        names = vars(module := import_module(found.name))
        for statement in ast.parse(inspect.getsource(module)).body:
            if isinstance(names.get(getattr(statement, "name", None)), Kernel):
                continue
            plain = [node.value for node in ast.walk(statement) if getattr(node, "attr", None) == "py_func"]
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and node not in plain:
                    yield names.get(node.id)
                elif isinstance(node, ast.Attribute) and inspect.ismodule(names.get(ast.unparse(node.value))):
                    yield vars(names[node.value.id]).get(node.attr)


REACHED = """
import json, logging
from snnpl_dask.numerics.jit import Kernel
from snnpl_dask.warming.exercises import EXERCISES
from tests.numerics.test_compile import called_from_python

for exercise in EXERCISES.values():
    exercise()
kernels = {each for each in called_from_python() if isinstance(each, Kernel)}
counts = {kernel: len(kernel.dispatcher.signatures) if kernel.dispatcher else 0 for kernel in kernels}
print(json.dumps({f"{kernel.__module__}.{kernel.__name__}": count for kernel, count in counts.items()}))
"""


def test_the_exercises_reach_every_kernel_and_the_solvers_have_two_forms():
    forms = json.loads(subprocess.check_output([sys.executable, "-c", REACHED]))
    assert len(forms) > 40 and [name for name, count in forms.items() if not count] == []
    # One is for joint models. With more, what a first run compiles ahead is not what it goes on to call.
    assert {forms[f"{kernel.__module__}.{kernel.__name__}"] for kernel in (solve, conditional_terms)} == {2}


def test_the_command_runs_exercises_and_reports_one_that_fails(monkeypatch, capsys):
    monkeypatch.setattr(exercises, "EXERCISES", dict.fromkeys(compiling._AHEAD))
    assert main(["compile", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["folder"] == str(kernel_cache.writable_folder())
    monkeypatch.setattr(exercises, "EXERCISES", {"unknown": None})
    assert main(["compile"]) == 1
    assert "Compiling failed: KeyError" in capsys.readouterr().err


PROBE = """
import numpy as np
from snnpl_dask.cli import startup, terminal
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.waits import compile_seconds

with terminal.reporting(), startup.starting_quickly("info", interactive=True):
    print(Window.around(np.eye(2)).east, compile_seconds() > 0)
"""


def probe(folder, script=PROBE, **settings):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)} | settings
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    east, waited = done.stdout.split()
    assert east == "1.0" and done.stderr.count("compiling, once") == (waited == "True")
    return waited == "True"


@pytest.mark.parametrize("processor", kernel_cache.portable_processors())
def test_portable_kernels_serve_this_processor(tmp_path, processor):
    assert probe(tmp_path, NUMBA_CPU_NAME=processor, NUMBA_CPU_FEATURES="")
    assert not probe(tmp_path)


def test_a_cache_that_is_damaged_or_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    arguments = {"folder": tmp_path / "file", "XDG_CACHE_HOME": str(tmp_path)}
    assert probe(**arguments)
    (kept,) = (tmp_path / "snnpl_dask").iterdir()
    kept.write_bytes(kept.read_bytes()[:100])
    assert [probe(**arguments), probe(**arguments)] == [True, False]


ON_WORKERS = """
import time
import numpy as np
from snnpl_dask.cli import startup, terminal
from snnpl_dask.data.window import Window
from snnpl_dask.numerics.waits import compile_seconds
from snnpl_dask.runtime import run
from snnpl_dask.runtime.cluster import ClusterOptions, connected

with terminal.reporting(), startup.starting_quickly("info", interactive=True), connected(ClusterOptions(workers=1)):
    (east,), deadline = run.map_each(lambda coords: Window.around(coords).east, [np.eye(2)]), time.time() + 30
    while not compile_seconds() and time.time() < deadline:  # the news travels apart from the result
        time.sleep(0.05)
    print(east, compile_seconds() > 0)
"""


def test_the_command_hears_when_a_worker_compiles(tmp_path):
    assert probe(tmp_path, ON_WORKERS)


def test_waits_that_overlap_count_once(monkeypatch):
    clock = iter([10.0, 10.5, 20.0])
    monkeypatch.setattr(waits, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    monkeypatch.setattr(waits, "_Waits", SimpleNamespace(total=0.0, last_end=0.0))
    for seconds in (0.0, 3.0, 3.25, 2.0):
        waits.note_wait(seconds)
    assert waits.compile_seconds() == 5.5


SMALL_FIT = """
import json, sys
from snnpl_dask.numerics.jit import Kernel
from snnpl_dask.cli.main import main

main(["fit", sys.argv[1]])
own = [module for name, module in sys.modules.items() if name.startswith("snnpl_dask")]
kernels = {each for module in own for each in vars(module).values() if isinstance(each, Kernel)}
forms = [f"{each.__module__}{form}" for each in kernels if each.dispatcher for form in each.dispatcher.signatures]
print(json.dumps([list(sys.modules), forms]))
"""


def test_a_small_table_needs_no_large_library_and_no_kernel_of_time():
    printed = subprocess.check_output([sys.executable, "-c", SMALL_FIT, CASES / "noisy-train.csv"])
    modules, forms = json.loads(printed.splitlines()[-1])
    unwanted = "pandas xarray zarr cftime rasterio pyproj distributed dask.array scipy.optimize scipy.linalg"
    assert not {*unwanted.split(), "snnpl_dask.estimate.joint"} & set(modules)
    assert len(forms) > 10 and not [form for form in forms if "joint" in form.lower()]
