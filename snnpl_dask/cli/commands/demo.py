"""Simulate a raster and a table of stations, and make a map and a report of each."""

import shlex
from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli.commands import map as map_command
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.errors import log
from snnpl_dask.options import count


def add(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FOLDER", help="where to write (snnpl-demo)")
    parser.add_argument("--cells", type=count, metavar="N", help="of the raster, roughly (2500000)")
    parser.add_argument("--seed", type=int, metavar="N", help="of the simulated data (0)")


def run(options: dict[str, Any]) -> Outcome:
    folder = options.pop("output", "snnpl-demo")
    raster, stations = _fit_raster(folder, options), _map_stations(folder, options.get("seed", 0))
    facts = raster.facts | {"map": stations.facts}
    return Outcome(facts, f"{raster.text}\n\n{stations.text}", max(raster.status, stations.status))


def _map_stations(folder: str, seed: int) -> Outcome:
    """Run `snnpl map` from the very arguments that are shown."""
    from snnpl_dask.demo import write_stations
    from snnpl_dask.io.storage.files import public_address

    table = write_stations(folder, seed)
    arguments = [table, "--resolution", "2km", "-o", f"{table.removesuffix('.csv')}.tif"]
    command = shlex.join(
        ["snnpl", "map", *(public_address(each) if "://" in each else each for each in arguments)]
    )
    log.info("Running %s", command)
    parser = ArgumentParser()
    map_command.add(parser)
    given = {name: value for name, value in vars(parser.parse_args(arguments)).items() if value is not None}
    made = map_command.run(given)
    text = f"A table of stations, mapped by one command:\n$ {command}\n{made.text}"
    return Outcome(made.facts | {"command": command}, text, made.status)


def _fit_raster(folder: str, options: dict[str, Any]) -> Outcome:
    from snnpl_dask.demo import TRUTH, run_demo
    from snnpl_dask.results.markup import number
    from snnpl_dask.results.summary import rows

    fit, record = run_demo(folder, **options)
    scores, report = record["analyses"][0]["scores"], record["analyses"][0]["stages"]["report"]["output"]
    table = [("", "truth", "estimate", "95% interval" if fit.stderr else "")] + [
        (row.name + (row.unit and f" ({row.unit})"), number(TRUTH[row.name]), row.estimate, row.interval)
        for row in rows(fit)
        if row.name in TRUTH
    ]
    lines = [
        "A raster with known parameters, fitted and filled by the pipeline demo.yaml:",
        f"Fitted {fit.n:,} observations and {fit.pairs:,} pairs in {fit.seconds:.2f} s",
        *("  {:<10} {:>6} {:>10}   {}".format(*line).rstrip() for line in table),
        f"Held-out values: RMSE {scores['rmse']:.3f}, and {scores['coverage']:.1%} inside their 95% interval",
        f"Report: {report}",
    ]
    facts = fit.to_dict() | {"truth": TRUTH, "scores": scores, "report": report}
    return Outcome(facts, "\n".join(lines), 0 if record["outcome"] == "done" else 1)
