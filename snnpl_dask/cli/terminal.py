"""What a command prints: its outcome on standard output, progress and warnings on standard error."""

import json
import logging
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import log
from snnpl_dask.runtime import progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_CLEAR_LINE = "\r\x1b[K"


@dataclass(frozen=True)
class Outcome:
    facts: dict[str, Any]  # for --json
    text: str
    status: int = 0


def printable(text: str) -> str:
    """Escape control characters: names come from users' files, and must not drive the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def show(outcome: Outcome, as_json: bool) -> None:
    text = json.dumps(outcome.facts, indent=1) if as_json else printable(outcome.text)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


class _Reporter(logging.Handler):
    """Prints log records, and one line of progress on a terminal. Elsewhere log lines carry the time instead."""

    def __init__(self) -> None:
        super().__init__()
        self.interactive, self._shown_at = sys.stderr.isatty(), 0.0

    def emit(self, record: logging.LogRecord) -> None:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        prefix = (
            _CLEAR_LINE
            if self.interactive
            else time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime(record.created))
        )
        print(f"{prefix}{label}{printable(record.getMessage())}", file=sys.stderr, flush=True)

    def advance(self, stage: str, done: int, total: int) -> None:
        if self.interactive and (done in (0, total) or time.monotonic() - self._shown_at > 0.1):
            self._shown_at = time.monotonic()
            steps = f"[{'#' * (20 * done // total):<20}] {done:,}/{total:,}" if total else f"step {done + 1}"
            print(f"{_CLEAR_LINE}{stage} {steps}", end="", file=sys.stderr, flush=True)


@contextmanager
def reporting() -> Iterator[None]:
    reporter, level = _Reporter(), log.level
    log.addHandler(reporter)
    log.setLevel(logging.INFO)
    try:
        with progress.listening(reporter.advance):
            yield
    finally:
        log.removeHandler(reporter)
        log.setLevel(level)
        if reporter.interactive:
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
