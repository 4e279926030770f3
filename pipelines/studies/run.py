"""Run the paper's simulation studies. Run it again to go on; exit status 3 means that work remains.

python -m pipelines.studies.run [--size quick] [--study 1] [--seconds 600]
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from pipelines.studies.summary import summarise
from pipelines.studies.tables import markdown
from pipelines.studies.units import SIZES, units
from snnpl_dask.runtime.run import one_blas_thread

UNFINISHED = 3


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--study", type=int, choices=(1, 2, 3), action="append", help="all by default")
    parser.add_argument("--folder", type=Path, default=Path("out/studies"), help="the full size needs 2 GB")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="start nothing after this long")
    options = parser.parse_args(arguments)
    folder, started = options.folder / options.size, time.monotonic()
    chosen = [
        unit for unit in units(SIZES[options.size], folder) if unit.study in (options.study or (1, 2, 3))
    ]
    pending = [unit for unit in chosen if not unit.path.exists()]
    with one_blas_thread():
        for done, unit in enumerate(pending, start=1):
            unit.run()
            if done < len(pending) and time.monotonic() - started > options.seconds:
                print(f"{len(pending) - done:,} of {len(chosen):,} units remain.", file=sys.stderr)
                return UNFINISHED
    summary = summarise(chosen)
    (folder / "summary.json").write_text("[\n" + ",\n".join(map(json.dumps, summary)) + "\n]\n")
    print(markdown(summary))
    return 0


if __name__ == "__main__":
    sys.exit(main())
