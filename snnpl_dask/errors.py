"""Errors that users can act on, and the checks that raise them."""

import difflib
import logging
import math
import numbers
from collections.abc import Iterable
from typing import Any

log = logging.getLogger("snnpl_dask")


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy; the command exits with 2."""


class RunError(RuntimeError):
    """The environment failed (disk, cluster, network). The command prints it and exits with 1."""


class UnclearChoice(InputError):
    """A name is missing or unknown. The message lists those to choose from."""


class EstimateWarning(str):
    """A warning about a fit's estimates that does not bear on its predictions. A map leaves it out."""


def did_you_mean(name: object, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(str(name), list(known), n=1, cutoff=0.5)
    return f"Did you mean {nearest[0]!r}? " if nearest else ""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> UnclearChoice:
    """The error for a name outside `known`, with the nearest one suggested."""
    names = [str(each) for each in known]
    return UnclearChoice(
        f"Unknown {kind} {name!r}. {did_you_mean(name, names)}Choose from: {', '.join(names)}."
    )


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    choices = list(known)
    if name not in choices:
        raise unknown_name(kind, name, choices)


def _finite(value: Any) -> bool:
    """Whether a value is a finite real number. It compares, because math.isfinite overflows on a huge integer."""
    return isinstance(value, numbers.Real) and bool(abs(value) < 1e308)  # type: ignore[operator]


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    whole = _finite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or value < least or (most is not None and value > most):
        span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not _finite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def announce(warnings: Iterable[str]) -> list[str]:
    """Log warnings, so that a script which never looks still shows them, and return them as plain strings."""
    texts = list(map(str, warnings))
    for text in texts:
        log.warning("%s", text)
    return texts
