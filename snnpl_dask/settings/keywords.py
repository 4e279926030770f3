"""Messages name flags. In Python and in a pipeline file, the same options are keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from snnpl_dask.errors import InputError, RunError, wording
from snnpl_dask.options import Kind, declarations, text
from snnpl_dask.settings import jobs

_KINDS = {name: each.kind for name, each in declarations(*jobs.EVERY).items()} | {"data": text("INPUT")}
# A quoted name is the user's own text, and so is a dash inside a word or a path.
_FLAG = re.compile(
    r"""(?<!\w)'[^']*'|(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?![\w/]|\.\w)(?:([ =])(?!--)([^\s,;()]*[^\s,;().:]))?"""
)
_NUMBER = re.compile(r"-?\d[\d.e+-]*")
_PLACEHOLDER = re.compile(r"[A-Z][A-Z_]*")


def as_keywords(message: str) -> str:
    """`--trend linear` becomes `trend="linear"`, and `--nugget` becomes `nugget=True`. A bare flag is a bare name."""

    def rewrite(match: re.Match[str]) -> str:
        name, gap, word = (match[1] or "").replace("-", "_"), match[2] or "", match[3] or ""
        if name not in _KINDS:
            return match[0]
        kind, rest = _KINDS[name], gap + word
        if kind.form == "switch" and word != "must":
            return f"{name}=True{rest}"
        value = _value(name, kind, word, gap == "=")
        return f"`{name}`{rest}" if value is None else f"{name}={value}"

    return _FLAG.sub(rewrite, message)


def _value(name: str, kind: Kind, word: str, joined: bool) -> str | None:
    """The word after a flag as Python, or None if it only goes on with the sentence."""
    if kind.form == "assignments":
        key, equals, value = word.partition("=")
        return f'{{"{key}": {_literal(value)}}}' if equals else None
    known = word in kind.choices or word.startswith("EPSG:") or word in _names(name)
    return (
        _literal(word) if known or joined or _NUMBER.fullmatch(word) or _PLACEHOLDER.fullmatch(word) else None
    )


def _names(name: str) -> list[str]:
    """The choices that the model registers, where an option does not list them."""
    if name not in ("covariance", "marginal"):
        return []
    from snnpl_dask.model.family import COVARIANCES, MARGINALS

    return [*COVARIANCES, *MARGINALS]


def _literal(word: str) -> str:
    return word if _NUMBER.fullmatch(word) or _PLACEHOLDER.fullmatch(word) else f'"{word}"'


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Errors and warnings of the block name keywords."""
    token = wording.set(as_keywords)
    try:
        yield
    except (InputError, RunError) as error:
        error.args = (as_keywords(str(error)),)
        raise
    finally:
        wording.reset(token)
