"""Every released function, flag and JSON key, with the numbers that its release gave.

A later release may add keys. It may change a number only to correct a wrong result.
"""

import contextlib
import json

import numpy as np
import pytest

import snnpl_dask as sn
from tests.contract import cases
from tests.contract.inputs import write_inputs
from tests.contract.record import RELEASED, flags_of, plain

EXPECTED = json.loads(RELEASED.read_text())
# Maxima so flat that the search's own tolerance, 1e-8 in log-likelihood, leaves the fourth digit open.
FLAT = [
    "snnpl fit vecchia anisotropic",
    "snnpl fit vecchia marginal",
    "snnpl fit secondary",
    "snnpl fit error",
]
FLAGS = {name.split()[-1]: flags for name, flags in EXPECTED.items() if name.startswith("flags of ")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("contract")
    write_inputs(path)
    with contextlib.chdir(path):
        cases.prepare()
    return path


def differences(found, expected, where="", rel=2e-5):
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, item in expected.items():
            yield from differences(found.get(key, "absent"), item, f"{where}/{key}", rel)
    elif where.endswith("/matrix") and np.shape(found) == np.shape(expected) != ():
        # A covariance near zero is a difference of large terms, so it is only as exact as the two variances.
        scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        if not (np.abs(np.subtract(found, expected)) <= rel * scales + 1e-8).all():
            yield f"{where}: {found!r}, and the release gave {expected!r}"
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        for at, (mine, item) in enumerate(zip(found, expected, strict=True)):
            yield from differences(mine, item, f"{where}/{at}", rel)
    # Another processor rounds differently, and an optimiser then stops in a slightly different place.
    elif found != (pytest.approx(expected, rel=rel, abs=1e-8) if isinstance(expected, float) else expected):
        yield f"{where}: {found!r}, and the release gave {expected!r}"


@pytest.mark.parametrize("name", [name for name in EXPECTED if not name.startswith("flags of ")])
def test_a_released_call_gives_what_it_gave(name, folder):
    with contextlib.chdir(folder):
        found = plain(cases.CASES[name]())
    assert list(differences(found, EXPECTED[name], rel=1e-3 if name in FLAT else 2e-5)) == []
    if name in FLAT:
        assert found["json"]["loglik"] == pytest.approx(EXPECTED[name]["json"]["loglik"], abs=2e-7)


def test_every_case_is_recorded():
    assert cases.CASES.keys() <= EXPECTED.keys()


def test_a_changed_number_or_a_lost_key_is_seen():
    assert len(list(differences({"a": [1.001], "new": 0}, {"a": [1.0], "b": None}))) == 2


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags(command):
    assert set(FLAGS[command]) <= set(flags_of(command))


@pytest.mark.parametrize("command", sorted(FLAGS.keys() - {"run", "demo", "compile", "map"}))
def test_each_flag_is_still_a_keyword(command, folder):
    arguments, needed = {
        "info": (["plain.csv"], {}),
        "ingest": (["plain.csv", "keywords.zarr"], {}),
        "fit": (["plain.csv"], {}),
        "predict": (["model.json"], {"at": cases.SPOTS}),
        "validate": (["plain.csv"], {"holdout": 0.1}),
        "variogram": (["plain.csv"], {}),
        "simulate": (["model.json"], {"at": cases.SPOTS}),
    }[command]
    names = {flag[2:].replace("-", "_") for flag in FLAGS[command] if flag.startswith("--")}
    defaults = dict.fromkeys(names - {"help", "json", "output"})
    with contextlib.chdir(folder):
        assert getattr(sn, command)(*arguments, **defaults | needed) is not None


def test_a_running_cluster_is_joined_by_its_address(folder, two_workers):
    with contextlib.chdir(folder):
        found = plain(cases.of_command(f"fit plain.csv --scheduler {two_workers.scheduler_address}"))
    assert list(differences(found, EXPECTED["snnpl fit"])) == []


def test_bad_input_exits_with_two(folder):
    with contextlib.chdir(folder):
        assert cases.snnpl("fit absent.csv --json") == (2, "")
