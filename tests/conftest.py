import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

# Threads of BLAS spin while they wait, and the tests' processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")  # a plugin may have loaded NumPy already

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


@pytest.fixture(scope="session")
def two_workers():
    """A cluster of two worker processes. No client is current until a test asks for `cluster`."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit="2GiB",
    ) as local:
        yield local


@pytest.fixture
def cluster(two_workers):
    """A client of `two_workers`, current for this test only."""
    from distributed import Client

    with Client(two_workers.scheduler_address) as client:
        client.wait_for_workers(2, timeout=60)
        yield client
