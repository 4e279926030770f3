"""Flags from the declarations of the options. Each has the name of its Python keyword."""

from argparse import Action, ArgumentParser, Namespace
from collections.abc import Collection
from typing import Any

from snnpl_dask.cli.parser import Assignments
from snnpl_dask.options import Option, Options, declarations
from snnpl_dask.wording import flag_of


def add_options(parser: ArgumentParser, *classes: type[Options], required: Collection[str] = ()) -> None:
    """Add a flag for each option. One that is not given stays None, so the default is applied in one place."""
    added: set[str] = set()
    for cls in classes:
        group = parser.add_argument_group(cls.__doc__)
        for name, each in declarations(cls).items():
            if name not in added:
                added.add(name)
                flags = ["-o"] * (name == "output") + [flag_of(name)]
                group.add_argument(*flags, required=name in required, help=_help(each), **_settings(each))


def add_input(parser: ArgumentParser, help: str) -> None:
    parser.add_argument(
        "input",
        nargs="+",
        action=_OneOrSeveral,
        metavar="INPUT",
        help=f"{help}; with --time, several dated files",
    )


class _OneOrSeveral(Action):
    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, option_string: str | None = None
    ) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else values)


def _help(option: Option) -> str:
    repeatable = " Repeatable." if option.kind.form in ("repeated", "assignments") else ""
    return f"{option.described}{repeatable}".replace("%", "%%")


def _settings(option: Option) -> dict[str, Any]:
    kind = option.kind
    if kind.form == "switch":
        return {"action": "store_true", "default": None}
    if kind.form == "assignments":
        return {"action": Assignments, "const": kind.parse, "metavar": kind.metavar}
    words = len(kind.metavar) if isinstance(kind.metavar, tuple) else None
    action = "append" if kind.form == "repeated" else "store"
    return {"action": action, "type": kind.parse, "nargs": words, "metavar": kind.metavar}
