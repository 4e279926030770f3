"""Start or join a Dask cluster for the length of one call."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from snnpl_dask.errors import InputError, RunError, check_integer


@dataclass(frozen=True)
class ClusterOptions:
    workers: int | None = None
    memory_limit: str | int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_integer("workers", self.workers, 1, 1024)
            if self.scheduler is not None:
                raise InputError("Give --workers to start a cluster or --scheduler to join one, not both.")
        elif self.memory_limit is not None:
            raise InputError("--memory-limit is the limit of each local worker: give --workers too.")


@contextmanager
def connected(options: ClusterOptions) -> Iterator[None]:
    """Make the cluster that the options ask for current. With none asked for, change nothing."""
    if options.workers is None and options.scheduler is None:
        yield
        return
    from distributed import Client, LocalCluster

    if options.scheduler is not None:
        try:
            client = Client(options.scheduler, timeout=10)
        except OSError as error:
            raise RunError(f"No Dask scheduler answers at {options.scheduler}.") from error
        with client:
            yield
        return
    with (
        LocalCluster(
            n_workers=options.workers,
            threads_per_worker=1,
            memory_limit=options.memory_limit or "auto",
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
        ) as cluster,
        Client(cluster),
    ):
        yield
