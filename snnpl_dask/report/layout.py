"""The pieces of HTML that the report's sections are laid out with."""

import base64
from collections.abc import Sequence
from html import escape

from snnpl_dask.plots.style import Picture

_MEDIA = {"png": "image/png", "svg": "image/svg+xml"}


def columns(left: str, right: str) -> str:
    return f'<div class="columns">{left}{right}</div>'


def numbers(table: str, kind: str = "numbers") -> str:
    return f'<div class="{kind}">{table}</div>'


def figures(pictures: Sequence[Picture], kind: str = "charts") -> str:
    def figure(picture: Picture) -> str:
        source = f"data:{_MEDIA[picture.kind]};base64,{base64.b64encode(picture.content).decode()}"
        title, caption = escape(picture.title), escape(picture.caption)
        image = f'<img alt="{title}" src="{source}">'
        heading = f"<figcaption><h3>{title}</h3>{caption}</figcaption>"
        return f'<figure class="{picture.form}">{heading}{image}</figure>'

    return f'<div class="figures {kind}">' + "\n".join(map(figure, pictures)) + "</div>" if pictures else ""
