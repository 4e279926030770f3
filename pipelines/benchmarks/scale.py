"""A billion cells and a hundred million points on two workers of 2 GiB, and how time and memory grow.

    python -m pipelines.benchmarks.scale FOLDER [CASE...]

FOLDER needs 14 GB. Inputs and stores are kept there and used again. Linux only: peaks are read from /proc.
"""

import argparse
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import snnpl_dask as sn
from pipelines.benchmarks import scale_data
from pipelines.benchmarks.measure import report_cost, report_speedup
from pipelines.benchmarks.scale_stage import measure

# By case: the size that is compared with a tenth of itself, and the size that is run on one worker too.
SIZES = {
    "ingest-raster": (10**9, 10**9),
    "fit-raster": (10**9, 10**8),
    "ingest-points": (10**8, 10**8),
    "fit-points": (10**8, 10**7),
    "predict-raster": (10**7, 4 * 10**6),
    "simulate-raster": (10**7, 4 * 10**6),
}
_WARM_UP = {
    "raster": 5 * 10**5,
    "full": 5 * 10**5,
    "points": 4 * 10**6,
}  # enough to load every kernel that the large runs use
_TRUTH = {"raster": scale_data.RASTER_TRUTH, "full": scale_data.FULL_TRUTH, "points": scale_data.POINTS_TRUTH}


def made(folder: Path, kind: str, size: int, suffix: str = "") -> Path:
    """The input, or with a suffix its store or its model."""
    path = folder / f"{kind}-{size:.0e}{suffix or ('.parquet' if kind == 'points' else '.tif')}".replace(
        "+0", ""
    )
    if path.exists():
        return path
    if suffix == ".json":
        sn.fit(made(folder, kind, size, ".zarr")).save(path)
    elif suffix == ".zarr":
        sn.ingest(made(folder, kind, size), path)
    else:
        draft = path.with_stem("draft")
        getattr(scale_data, f"write_{kind}")(draft, size)
        draft.rename(path)
    return path


def _call(folder: Path, case: str, size: int, output: Path, options: dict[str, Any]) -> list[Any]:
    stage, kind = case.split("-")
    path = partial(made, folder, kind, size)
    if stage == "ingest":
        return [stage, [path(), output], options]
    if stage == "fit":
        return [stage, [path() if kind == "full" else path(".zarr")], options]
    # Left to choose, the two sizes would get different simulators.
    own = {"krige_neighbors": 30} if stage == "predict" else {"simulator": "sequential"}
    return [stage, [path(".json")], {"like": path(), "output": output, **own, **options}]


def run_case(
    folder: Path, case: str, size: int, workers: int = 2, memory: str = "2GiB", **options: Any
) -> dict[str, Any]:
    kind, scratch = case.split("-")[1], folder / "scratch"
    shutil.rmtree(scratch, ignore_errors=True)
    warm_up = _call(folder, case, _WARM_UP[kind], scratch / "small.zarr", options)
    facts = measure(warm_up, _call(folder, case, size, scratch / "large.zarr", options), workers, memory)
    written = sum(path.stat().st_size for path in scratch.glob("large.zarr/**/*")) / 2**20
    shutil.rmtree(scratch, ignore_errors=True)
    print(
        "{case} {size:.0e} on {workers}: {seconds:.1f} s; CPU {worker_cpu:.1f} s in workers, {driver_cpu:.2f} s in "
        "the driver and scheduler; {tasks} tasks; peak {worker_mib:.0f} MiB a worker, {driver_mib:.0f} MiB the "
        "driver; {written:.0f} MiB written, {spilled_mib:.0f} MiB spilled".format(
            case=case, size=size, workers=workers, written=written, **facts
        )
    )
    print("   ", ", ".join(f"{step} {seconds:.1f} s" for step, seconds in facts["steps"].items()), flush=True)
    if "params" in facts:
        estimates = (
            f"{name} {facts['params'][name]:.4f} (true {true:g})" for name, true in _TRUTH[kind].items()
        )
        print(f"    n {facts['n']:,}:", ", ".join(estimates), flush=True)
    return facts


def scaling(folder: Path, case: str) -> None:
    most, shared = SIZES[case]
    small, large = run_case(folder, case, most // 10), run_case(folder, case, most)
    report_cost(f"{case}, ten times the data", large["seconds"], small["seconds"], 12)
    for process in ("worker", "driver"):
        report_cost(f"{case}, {process}'s peak", large[f"{process}_mib"], small[f"{process}_mib"], 1.3, "MiB")
    seconds = [[run_case(folder, case, shared, workers)["seconds"] for workers in (2, 1)] for _ in range(3)]
    seconds.sort(key=lambda pair: pair[1] / pair[0])
    print("    speed-ups:", ", ".join(f"{alone / both:.2f}" for both, alone in seconds))
    report_speedup(f"{case}, two workers against one, median", *seconds[1], 1.7)


def spilling(folder: Path) -> None:
    """More pairs than two small workers hold. The estimates should be those of the condensed fit."""
    for evaluation in ("condensed", "pairs"):
        run_case(folder, "fit-raster", 10**8, memory="768MiB", evaluation=evaluation)


def billion(folder: Path) -> None:
    """A billion valid cells through both estimators, straight from the GeoTIFF."""
    run_case(folder, "fit-full", 10**9)
    run_case(folder, "fit-full", 10**9, likelihood="vecchia", evaluation="condensed")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(SIZES)}, spill, billion (all)")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for case in options.cases or [*SIZES, "spill", "billion"]:
        {"spill": spilling, "billion": billion}.get(case, partial(scaling, case=case))(options.folder)


if __name__ == "__main__":
    main()
