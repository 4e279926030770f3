"""Choose a model, validate it, and write a map and its report."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs


def add(parser: ArgumentParser) -> None:
    flags.add_input(parser, "a table, a raster or a store")
    flags.add_options(parser, *jobs.MAP, required=["output"])


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.workflow.mapping import make_map

    facts = make_map(options.pop("input"), **options)
    lines = [
        *facts["verdict"],
        *([] if facts["converged"] else ["The fit DID NOT CONVERGE."]),
        f"Map:    {facts['output']} ({facts['predicted']:,} of {facts['n']:,} targets predicted)",
        *(_zone_lines(facts) if "zones" in facts else []),
        f"Model:  {facts['model']}",
        f"Report: {facts['report']}",
    ]
    return Outcome(facts, "\n".join(lines), 0 if facts["converged"] else 1)


def _zone_lines(facts: dict[str, Any]) -> list[str]:
    from snnpl_dask.report.zones import ZoneMeans

    means = ZoneMeans.read(facts["zones"], timed="time_scale" in facts["fit"]["params"])
    return [f"Zones:  {facts['zones']}", *(f"        {line}" for line in means.lines())]
