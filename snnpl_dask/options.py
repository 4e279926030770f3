"""An option is declared once, as a field. Its keyword, flag, pipeline key, check and help all follow."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, Literal

from snnpl_dask.errors import InputError, check_choice, check_integer, check_number, unknown_name
from snnpl_dask.wording import opt


@dataclass(frozen=True)
class Kind:
    """What an option takes. `check(flag, value)` raises InputError, or gives the value in a plain form.

    `flag` is the option as messages name it, from `opt`.
    """

    annotation: Any
    check: Callable[[str, Any], Any]
    metavar: str | tuple[str, ...] = ""  # a tuple takes that many words
    parse: Callable[[str], Any] = str  # of one word in the shell
    form: Literal["once", "switch", "repeated", "assignments"] = "once"
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Option:
    kind: Kind
    help: str
    default: Any

    @property
    def described(self) -> str:
        """The help, with the default where that is a number or a name."""
        shown = isinstance(self.default, str | int | float) and not isinstance(self.default, bool)
        return f"{self.help} The default is {self.default}." if shown else self.help

    def declared(self) -> Any:
        return field(default=None, metadata={"option": self})


def option(kind: Kind, help: str, default: Any = None) -> Any:
    return Option(kind, help, False if kind.form == "switch" and default is None else default).declared()


def same_as(owner: "type[Options]", name: str, **changes: Any) -> Any:
    """Another class's option, perhaps with another `help` or `default`."""
    return replace(declarations(owner)[name], **changes).declared()


@dataclass(frozen=True, eq=False)
class Options:
    """The base of every set of options.

    Values are checked as they are set, and None means the default. The docstring heads them in `--help`.
    """

    def __post_init__(self) -> None:
        for name, each in declarations(type(self)).items():
            value = each.default if getattr(self, name) is None else getattr(self, name)
            object.__setattr__(self, name, None if value is None else each.kind.check(opt(name), value))
        self.check()

    def check(self) -> None:
        """Refuse values that do not go together."""

    @classmethod
    def named(cls, name: str) -> str:
        """Any option as a message names it. A switch is shown as turned on."""
        declared = declarations(cls).get(name)
        return opt(name, True if declared and declared.kind.form == "switch" else None)

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = {
            name: (getattr(self, name), each.default) for name, each in declarations(type(self)).items()
        }
        return {
            name: value
            for name, (value, default) in values.items()
            if value is not None and not (type(value) is type(default) and value == default)
        }


def declarations(*classes: type[Options]) -> Mapping[str, Option]:
    """The options that some classes declare, by name. Where classes share one, the first describes it."""
    key: Any = classes  # mypy does not always take a class to be hashable
    return _declarations(key)


@cache
def _declarations(classes: tuple[type[Options], ...]) -> Mapping[str, Option]:
    found: dict[str, Option] = {}
    for each in (each for cls in classes for each in fields(cls) if "option" in each.metadata):
        found.setdefault(each.name, each.metadata["option"])
    return found


def split_options(keywords: Mapping[str, Any], *classes: type[Options]) -> list[Any]:
    """Make one instance of each class from keywords. A keyword goes to every class that has it."""
    known = declarations(*classes)
    for name in keywords:
        if name not in known:
            raise unknown_name("option", name, known)
    return [
        cls(**{name: keywords[name] for name in declarations(cls) if name in keywords}) for cls in classes
    ]


def count(text: str) -> int:
    """Parse a whole number, which may be written 2.5e6 or 2_500_000."""
    if text.strip().removeprefix("-").isdecimal():
        return int(text)
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def whole(least: int, most: int | None = None, metavar: str = "N") -> Kind:
    return Kind(int, lambda flag, value: check_integer(flag, value, least, most), metavar, count)


def number(metavar: str) -> Kind:
    return Kind(float, check_number, metavar, float)


def positive(metavar: str) -> Kind:
    def check(flag: str, value: Any) -> float:
        if check_number(flag, value) <= 0:
            raise InputError(f"{flag} is out of range at {value:g}: it must be positive.")
        return float(value)

    return Kind(float, check, metavar, float)


def text(metavar: str) -> Kind:
    return Kind(str, lambda _, value: str(value), metavar)


def unchecked(annotation: Any, metavar: str) -> Kind:
    """The kind of an option that is checked only where it is used, such as a table or a path."""
    return Kind(annotation, lambda _, value: value, metavar)


def one_of(*names: str) -> Kind:
    def check(flag: str, value: Any) -> str:
        check_choice(re.sub("[-_`]+", " ", flag).strip(), value, names)
        return str(value)

    return Kind(Literal[names], check, "|".join(names), choices=names)


def switch(remedy: str = "") -> Kind:
    def check(flag: str, value: Any) -> bool:
        if not (isinstance(value, bool) or (getattr(value, "dtype", None) == "bool" and not value.shape)):
            raise InputError(f"{flag} must be true or false, not {value!r}. {remedy}".strip())
        return bool(value)

    return Kind(bool, check, form="switch")


def _parameter_values(flag: str, value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise InputError(f"{flag} must map parameter names to numbers, not {value!r}.")
    return {name: check_number(name, each) for name, each in value.items()}


PARAMETERS = Kind(Mapping[str, float], _parameter_values, "NAME=V", float, "assignments")
