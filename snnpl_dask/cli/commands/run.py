"""Run the whole analysis from one file, skipping what is done."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs


def add(parser: ArgumentParser) -> None:
    parser.add_argument("pipeline", metavar="PIPELINE.yaml", help="the pipeline file")
    flags.add_options(parser, *jobs.RUN)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.workflow import runner

    record = runner.run(**options)
    return Outcome(record, describe(record), 0 if record["outcome"] == "done" else 1)


def describe(record: dict[str, Any]) -> str:
    from snnpl_dask.results.markup import number

    lines = []
    for analysis in record["analyses"]:
        ran = [name for name, stage in analysis["stages"].items() if stage["status"] == "ran"]
        state = f"ran {', '.join(ran)}" if ran else "up to date"
        lines.append(f"{analysis['name']}: {state}" + ("" if analysis["converged"] else "; DID NOT CONVERGE"))
        for values in filter(None, [analysis["params"], analysis.get("scores")]):
            shown = (
                f"{name} {number(value, 4)}" for name, value in values.items() if not isinstance(value, list)
            )
            lines.append("  " + ", ".join(shown))
    report = record["analyses"][0]["stages"].get("report")
    if "gather" in record:
        lines.append(f"Cube: {record['gather']['output']}")
    if report and len(record["analyses"]) == 1:
        return "\n".join([*lines, f"Report: {report['output']}"])
    return "\n".join([*lines, f"Estimates: {record['settings']['output']}/estimates.csv"])
