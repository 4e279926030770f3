"""Run the whole analysis from one file, skipping what is done."""

import datetime
from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome


def add(parser: ArgumentParser) -> None:
    parser.add_argument("pipeline", metavar="PIPELINE.yaml", help="the pipeline file")
    parser.add_argument("--input", metavar="INPUT", help="in place of the file's input")
    parser.add_argument("-o", "--output", metavar="FOLDER", help="in place of the file's output")
    parser.add_argument("--date", type=date, metavar="YYYY-MM-DD", help="for ${date} (today, in UTC)")
    parser.add_argument("--force", action="store_true", help="run stages that are up to date too")
    flags.add_running(parser, tiles=False)


def date(text: str) -> datetime.date:
    return datetime.date.fromisoformat(text)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.io.storage.files import locate
    from snnpl_dask.workflow.plan import read_plan
    from snnpl_dask.workflow.runner import run_plan

    overrides: dict[str, Any] = {
        name: locate(options[name]) for name in ("input", "output") if name in options
    }
    if cluster := {
        name: options[name] for name in ("workers", "memory_limit", "scheduler") if name in options
    }:
        overrides["cluster"] = cluster
    record = run_plan(read_plan(options["pipeline"], options.get("date"), **overrides), options["force"])
    return Outcome(record, describe(record), 0 if record["outcome"] == "done" else 1)


def describe(record: dict[str, Any]) -> str:
    from snnpl_dask.results.summary import number

    lines = []
    for analysis in record["analyses"]:
        ran = [name for name, stage in analysis["stages"].items() if stage["status"] == "ran"]
        state = f"ran {', '.join(ran)}" if ran else "up to date"
        lines.append(f"{analysis['name']}: {state}" + ("" if analysis["converged"] else "; DID NOT CONVERGE"))
        for values in filter(None, [analysis["params"], analysis.get("scores")]):
            lines.append("  " + ", ".join(f"{name} {number(value, 4)}" for name, value in values.items()))
    report = record["analyses"][0]["stages"].get("report")
    if report and len(record["analyses"]) == 1:
        return "\n".join([*lines, f"Report: {report['output']}"])
    return "\n".join([*lines, f"Estimates: {record['settings']['output']}/estimates.csv"])
