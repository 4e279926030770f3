"""Results as HTML, for a notebook and the report. Every piece of text is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from snnpl_dask.results import summary

if TYPE_CHECKING:
    from snnpl_dask.results.fit import Fit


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


def estimate_cells(fit: "Fit") -> list[list[str]]:
    last = "95% interval" if fit.uncertainty else ""
    return [["parameter", "estimate", "unit", "standard error", last]] + [
        [row.name, row.estimate, row.unit, row.stderr, row.interval] for row in summary.rows(fit)
    ]


def fit_card(fit: "Fit") -> str:
    lines = [*summary.notes(fit), *(f"Warning: {warning}" for warning in fit.warnings)]
    # The classes stop a notebook from reading dollar signs in names as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{escape(summary.title(fit))}</b></p>{table(estimate_cells(fit))}{bullets(lines)}</div>"
    )
