"""Simulate a raster with known parameters, fit it, and write a report."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.options import count


def add(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FOLDER", help="where to write (snnpl-demo)")
    parser.add_argument("--cells", type=count, metavar="N", help="about N cells (2500000)")
    parser.add_argument("--seed", type=int, metavar="N", help="of the simulated field (0)")


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.demo import TRUTH, run_demo
    from snnpl_dask.results.markup import number
    from snnpl_dask.results.summary import rows

    fit, record = run_demo(options.pop("output", "snnpl-demo"), **options)
    scores, report = record["analyses"][0]["scores"], record["analyses"][0]["stages"]["report"]["output"]
    table = [("", "truth", "estimate", "95% interval" if fit.stderr else "")] + [
        (row.name + (row.unit and f" ({row.unit})"), number(TRUTH[row.name]), row.estimate, row.interval)
        for row in rows(fit)
        if row.name in TRUTH
    ]
    lines = [
        f"Fitted {fit.n:,} observations and {fit.pairs:,} pairs in {fit.seconds:.2f} s",
        *("  {:<10} {:>6} {:>10}   {}".format(*line).rstrip() for line in table),
        f"Held-out values: RMSE {scores['rmse']:.3f}, and {scores['coverage']:.1%} inside their 95% interval",
        f"Report: {report}",
    ]
    facts = fit.to_dict() | {"truth": TRUTH, "scores": scores, "report": report}
    return Outcome(facts, "\n".join(lines), 0 if record["outcome"] == "done" else 1)
