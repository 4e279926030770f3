"""Kernels still run when a release of Numba changes the undocumented parts that load them."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.errors import TypingError

from snnpl_dask.cli.main import main
from snnpl_dask.data.window import _bounds

# Each changes Numba as a release might, so that Numba itself still works.
MOVED = """
import numba.core.registry
del numba.core.registry.CPUDispatcher
"""
OPTION_REMOVED = """
from numba.core.cpu import CPUTargetOptions
for owner in CPUTargetOptions.__mro__:
    if "_nrt" in vars(owner):
        del owner._nrt
"""
LONGER_KEY = """
from numba.core.codegen import CPUCodegen
key = CPUCodegen.magic_tuple
CPUCodegen.magic_tuple = lambda self: (*key(self), "more")
"""
OTHER_FORMAT = """
from numba.core.compiler import CompileResult
save, load = CompileResult._reduce, CompileResult._rebuild
CompileResult._reduce = lambda self: ("format 2", save(self))
CompileResult._rebuild = staticmethod(lambda context, _, parts: load(context, *parts))
"""

ONE_KERNEL = """
import numpy as np
from snnpl_dask.data.window import Window
print(Window.around(3 * np.eye(2)).east)
"""
COMMAND = """
import sys
from snnpl_dask.cli.main import main
sys.exit(main(sys.argv[1:]))
"""
WARNING = "Kernels will load more slowly"


def run(script, cache, *arguments):
    """On one thread, so that no other process, with Numba unchanged, compiles for this one."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "DASK_NUM_WORKERS": "1"}
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_fit_is_the_same_through_the_public_interface(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 30, (2, 300))
    rows = np.column_stack([x, y, np.sin(x / 3) + np.cos(y / 4) + rng.normal(0, 0.1, 300)])
    np.savetxt(tmp_path / "points.csv", rows, delimiter=",", header="x,y,value", comments="")
    fit = ["fit", str(tmp_path / "points.csv"), "--no-check", "--json"]
    assert main(fit) == 0
    usual = json.loads(capsys.readouterr().out)

    done = run(MOVED + OPTION_REMOVED + COMMAND, tmp_path / "cache", *fit)
    assert done.stderr.count(WARNING) == 1
    assert json.loads(done.stdout)["params"] == pytest.approx(usual["params"], rel=1e-5)
    assert not list((tmp_path / "cache").glob("*/*.nbc")) and list((tmp_path / "cache").rglob("*.nbi"))


@pytest.mark.parametrize("change", [LONGER_KEY, OTHER_FORMAT], ids=["key", "format"])
def test_a_change_that_shows_only_on_loading_falls_back(tmp_path, change):
    first, second = (run(change + ONE_KERNEL, tmp_path) for _ in range(2))
    assert first.stdout == second.stdout == "3.0\n"
    assert WARNING in second.stderr


def test_this_numba_needs_no_fallback_and_a_wrong_argument_causes_none():
    with pytest.raises(TypingError):
        _bounds("text")
    assert type(_bounds.dispatcher).__name__ == "CachedDispatcher"
