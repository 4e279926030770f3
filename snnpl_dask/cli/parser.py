"""An argument parser whose errors are the package's own."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from snnpl_dask.errors import InputError, did_you_mean, unknown_name


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # argparse takes -3.4e38 for an option.
        self._negative_number_matcher = re.compile(r"-(\d|\.\d|inf$)")
        for name in (None, "store"):
            self.register("action", name, _Once)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown_name(action.dest, value, action.choices)

    def refuse(self, unknown: Sequence[str]) -> None:
        """Raise if any argument was left over."""
        for argument in unknown:
            if argument.startswith("--"):
                known = [name for name in self._option_string_actions if name.startswith("--")]
                flag = argument.split("=")[0]
                raise InputError(
                    f"Unknown option {flag!r}. {did_you_mean(flag, known)}See: {self.prog} --help"
                )
        if unknown:
            self.error(f"unexpected argument {unknown[0]!r}")


class _Once(argparse.Action):
    """Stores a flag's value, and refuses a second one that differs: argparse would keep the last in silence."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: Any,
        flag: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest)
        if earlier is not self.default and repr(earlier) != repr(value):
            parser.error(f"{self.option_strings[-1]} takes one value, but was given twice. Keep one of them")
        setattr(namespace, self.dest, value)


class Assignments(argparse.Action):
    """Gathers a repeated NAME=VALUE into a dictionary. `const` converts each value."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        text: Any,
        flag: str | None = None,
    ) -> None:
        name, equals, value = (part.strip() for part in text.partition("="))
        gathered = getattr(namespace, self.dest) or {}
        if not (name and equals):
            parser.error(f"{flag} takes {self.metavar}, not {text!r}")
        if name in gathered:
            parser.error(f"{flag} gives {name} twice")
        try:
            setattr(namespace, self.dest, {**gathered, name: (self.const or str)(value)})
        except ValueError:
            parser.error(f"{flag} {name} needs a number, not {value!r}")
