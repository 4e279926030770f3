"""The command, in a process of its own that gets a signal part-way through a stage."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
DONE_FIRST = 3


def sort_on_disk(patch):
    """Treat a small table as one that is too large for memory."""
    from snnpl_dask.io import tiling
    from snnpl_dask.io.store import spill

    patch(tiling, "MEMORY_ROWS", 100)
    patch(spill, "RUN_ROWS", 400)


def stopped(stage, name, *arguments):
    """Run the command, stop it in `stage`, and see that it leaves no process behind."""
    command = [sys.executable, "-m", __name__, stage, name, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True, **pipes) as process:
        try:
            output, errors = process.communicate(timeout=300)
            children = list(map(int, output.split()))
            assert len(children) >= 2, errors
            deadline = time.monotonic() + 30
            while any(map(_alive, children)):
                assert time.monotonic() < deadline, "a worker outlived its driver"
                time.sleep(0.05)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, errors


def _alive(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE


def _main(stage, name, *arguments):
    from snnpl_dask.cli.main import main
    from snnpl_dask.io.storage import journal
    from snnpl_dask.runtime import progress

    def report(now, done, total=0):
        if now == stage and DONE_FIRST <= done < total:
            print(*(child.pid for child in psutil.Process().children()), flush=True)
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if name == "SIGINT" else os.kill)(os.getpid(), signal.Signals[name])

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits it ignored
    progress.report = report
    sort_on_disk(setattr)
    if name == "SIGKILL":  # there is no chance to save anything afterwards
        journal.PAGE_SECONDS = 0
    return main(arguments)


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]
