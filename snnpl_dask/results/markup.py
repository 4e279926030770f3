"""Numbers as text, and tables as HTML for a notebook and the report. Every piece of text is escaped here."""

import re
from collections.abc import Iterable, Sequence
from html import escape


def number(value: float, digits: int = 5) -> str:
    """A value to so many significant digits, with grouped thousands and no needless exponent."""
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:,.{digits}g}"


def table(cells: Sequence[Sequence[str]], caption: str = "") -> str:
    """The first row is the head. A column that is empty below it is left out."""
    head, *body = cells
    shown = [at for at in range(len(head)) if any(row[at] for row in body)]

    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(row[at])}</{tag}>" for at in shown) + "</tr>"

    title = caption and f'<caption style="caption-side: top"><b>{escape(caption)}</b></caption>'
    rows = "".join(line(row, "td") for row in body)
    return f"<table>{title}<thead>{line(head, 'th')}</thead><tbody>{rows}</tbody></table>"


def bullets(lines: Iterable[str]) -> str:
    """A list, in which lines that begin with a space are a list under the line before them."""
    items: list[tuple[str, list[str]]] = []
    for line in lines:
        if items and line.startswith(" "):
            items[-1][1].append(line.strip())
        else:
            items.append((line, []))
    body = "".join(f"<li>{_whole_flags(line)}{bullets(under) if under else ''}</li>" for line, under in items)
    return f"<ul>{body}</ul>"


def _whole_flags(text: str) -> str:
    """Escaped text in which a browser breaks no flag at its hyphens."""
    return re.sub(
        r"(?<!\S)--[a-z][a-z-]{0,30}", r'<span style="white-space: nowrap">\g<0></span>', escape(text)
    )
