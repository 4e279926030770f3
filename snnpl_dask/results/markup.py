"""Numbers as text, and tables as HTML for a notebook and the report. Every piece of text is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape


def number(value: float, digits: int = 5) -> str:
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
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"
