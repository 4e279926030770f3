"""Name an option in a message as its reader would write it: a flag in the shell, a keyword in Python.

A message calls `opt` as it is made, so it is plain text from then on, in errors, results and files alike.
Make it inside a function: a text made on import would always name flags.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

_keywords = ContextVar("keywords", default=False)
_WORD = re.compile(r"-?\d+|[^\W_]+")


class Bare(str):
    """A value that Python's form shows without quotes: a placeholder such as R, or a formatted number."""


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def opt(name: str, value: Any = None) -> str:
    """An option, alone or with a value, in the wording of the current caller.

    opt("tile_size")          --tile-size       `tile_size`
    opt("trend", "linear")    --trend linear    trend="linear"
    opt("nugget", True)       --nugget          nugget=True
    opt("fix", {"sill": 1})   --fix sill=1      fix={"sill": 1}
    """
    if _keywords.get():
        return f"`{name}`" if value is None else f"{name}={_in_python(value)}"
    if value is None or value is True:
        return flag_of(name)
    if isinstance(value, Mapping):
        return " ".join(f"{flag_of(name)} {key}={each}" for key, each in value.items())
    # A fill such as -3.4e+38 would be taken for a flag if it were a word of its own.
    return f"{flag_of(name)}{'=' if name == 'nodata' else ' '}{value}"


def _in_python(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f'"{key}": {_in_python(each)}' for key, each in value.items()) + "}"
    return f'"{value}"' if isinstance(value, str) and not isinstance(value, Bare) else str(value)


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Make the messages of this block name keywords. Elsewhere they name flags."""
    token = _keywords.set(True)
    try:
        yield
    finally:
        _keywords.reset(token)


def in_this_wording(work: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a task so that it names options as its caller does, on any thread or worker."""
    return partial(_with_keywords, work) if _keywords.get() else work


def _with_keywords(work: Callable[[Any], Any], item: Any) -> Any:
    with naming_keywords():
        return work(item)


def not_among(messages: Iterable[str], known: Iterable[str]) -> list[str]:
    """The messages that are not in `known`, which may be from a file that was written in the other wording."""

    def words(message: str) -> tuple[str, ...]:
        return tuple(_WORD.findall(message.replace("=True", "")))

    seen = set(map(words, known))
    return [each for each in messages if words(each) not in seen]
