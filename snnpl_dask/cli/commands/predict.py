"""Krige at points, on a grid, or in the data's own gaps."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs


def add(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.json", help="written by snnpl fit -o")
    parser.add_argument(
        "--data",
        metavar="INPUT",
        help="Krige from this, not from the data that was fitted. The reading options describe it.",
    )
    flags.add_options(parser, *jobs.PREDICT, required=["output"])


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.jobs.predicting import predict

    facts = predict(options.pop("model"), options.pop("data", None), **options)
    if "zones" in facts:
        means = "mean of 1 zone" if facts["zones"] == 1 else f"means of {facts['zones']:,} zones"
        return Outcome(facts, f"Wrote the {means} to {facts['output']}")
    kept = f" of {facts['n']:,}" if facts["predicted"] < facts["n"] else ""
    return Outcome(facts, f"Predicted {facts['predicted']:,}{kept} targets and wrote {facts['output']}")
