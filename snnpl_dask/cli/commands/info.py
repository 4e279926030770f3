"""Say what would be read."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs
from snnpl_dask.units import readable_unit


def add(parser: ArgumentParser) -> None:
    flags.add_input(parser, "a store or any readable file")
    flags.add_options(parser, *jobs.READ)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.jobs.reading import info

    facts = info(options.pop("input"), **options)
    shown = {name: value for name, value in facts.items() if value not in (None, []) and name != "warnings"}
    if "value_unit" in shown:
        shown["value_unit"] = readable_unit(shown["value_unit"]) or shown["value_unit"]
    if facts["n_read"] == facts["n"]:
        shown = {name: value for name, value in shown.items() if not name.endswith("_read")}
    return Outcome(
        facts, "\n".join(f"{name.replace('_', ' '):<14} {_text(value)}" for name, value in shown.items())
    )


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(each)}" for name, each in value.items() if each is not None)
    if isinstance(value, list):
        return "  ".join(map(_text, value))
    return (
        f"{value:,}" if isinstance(value, int) else f"{value:.9g}" if isinstance(value, float) else str(value)
    )
