"""The text of a pipeline file: plain YAML, and the placeholders in its paths."""

import calendar
import datetime
import os
import re
from typing import Any, ClassVar

import yaml

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import files

_LARGEST = 2**20  # bytes
_PLACEHOLDER = re.compile(r"\$\$\{|\$\{([^}]*)(\}?)")
_VARIABLE = re.compile(r"([A-Za-z_]\w*)(?::-(.*))?")
_DATE = re.compile(r"date(?:([-+]\d{1,5})([dmy]))?")
_SCALARS = {
    "null": r"~|null|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][\d_]*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
}


class _Loader(yaml.SafeLoader):
    """PyYAML alone reads 2.5e6 as text, a column named `no` as false, and lets a repeated key win."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = []
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value!r} is given twice", key.start_mark)
            seen.append(key.value)
        return super().construct_mapping(node, deep)


for _kind, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"(?:{_pattern})$"), None)


def load(path: files.Address) -> Any:
    text, name = files.read_bytes(path, count=_LARGEST), files.public_address(path)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        # The error's own text quotes the line, which may hold credentials.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{name}{line} is not valid YAML: {error.problem}. "
            "Check the indentation, and quote a value that starts with * or holds a brace or a colon."
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{name} is not a pipeline file: it is not YAML text.") from None


def expand(text: str, date: datetime.date) -> str:
    """Fill in ${NAME}, ${NAME:-default}, ${date}, ${date:FORMAT} and ${date-1m:FORMAT}. $${ stands for ${."""

    def fill(match: re.Match[str]) -> str:
        if match[1] is None:
            return "${"
        name, _, form = match[1].partition(":")
        if (day := _DATE.fullmatch(name)) and match[2]:
            return _shifted(date, int(day[1] or 0), day[2]).strftime(form or "%Y-%m-%d")
        variable = _VARIABLE.fullmatch(match[1])
        if variable is None or not match[2]:
            raise InputError(
                "A placeholder is ${NAME}, ${NAME:-default}, ${date}, ${date:FORMAT} or ${date-1m:FORMAT}."
            )
        value = os.environ.get(name) or variable[2]
        if value is None:
            raise InputError(
                f"The environment variable {name} is not set. Set it, or write ${{{name}:-default}}."
            )
        return value

    return _PLACEHOLDER.sub(fill, text)


def _shifted(date: datetime.date, count: int, unit: str | None) -> datetime.date:
    """By days, months or years. A day that the month lacks becomes its last."""
    try:
        if unit == "d":
            return date + datetime.timedelta(days=count)
        year, month = divmod(12 * date.year + date.month - 1 + count * (12 if unit == "y" else 1), 12)
        return datetime.date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))
    except (ValueError, OverflowError):
        raise InputError(f"${{date{count:+}{unit}}} is outside the calendar.") from None
