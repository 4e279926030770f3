"""Draw random fields from a model."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.analysis.options import jobs
from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome


def add(parser: ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL.json", help="a fitted model; or give --fix")
    flags.add_options(parser, *jobs.SIMULATE, required=["output"])


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.analysis.simulating import simulate

    facts = simulate(**options)
    fields = "1 field" if facts["realizations"] == 1 else f"{facts['realizations']:,} fields"
    text = f"Wrote {fields} at {facts['n']:,} locations to {facts['output']}"
    return Outcome(facts, f"{text} ({facts['simulator']} simulator, seed {facts['seed']}).")
