import os
from pathlib import Path

import pytest

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """Finds a public data file by name, and skips the test when it is absent."""

    def find(name):
        path = Path(os.environ.get("SNNPL_TEST_DATA", DEFAULT_DATA)) / name
        if not path.exists():
            pytest.skip(f"{name} is not in SNNPL_TEST_DATA")
        return path

    return find
