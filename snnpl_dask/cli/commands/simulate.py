"""Draw random fields from a model, which may honour its data."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs


def add(parser: ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", metavar="MODEL.json", help="a fitted model; or give --fix")
    parser.add_argument(
        "--data",
        metavar="INPUT",
        help="Honour this, not the data that was fitted. The reading options describe it.",
    )
    flags.add_options(parser, *jobs.SIMULATE, required=["output"])


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.jobs.simulating import simulate

    facts = simulate(**options)
    kind = "conditional field" if facts["conditional"] else "field"
    fields = f"1 {kind}" if facts["realizations"] == 1 else f"{facts['realizations']:,} {kind}s"
    text = f"Wrote {fields} at {facts['n']:,} locations to {facts['output']}"
    return Outcome(facts, f"{text} ({facts['simulator']} simulator, seed {facts['seed']}).")
