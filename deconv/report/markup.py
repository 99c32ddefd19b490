"""Pieces of HTML. Every piece of text that comes in is escaped; what goes out is `Html`."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import NewType

from deconv.report.text import printable
from deconv.version import __version__

Html = NewType("Html", str)

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2430; background: #fff; margin: 2rem auto;
  max-width: 72rem; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .2rem } h2 { border-top: 1px solid #d5d9e0; padding-top: 1rem }
h3 { font-size: 1.05rem; margin: 1.6rem 0 .4rem } p { margin: .4rem 0 }
.row { display: flex; flex-wrap: wrap; gap: .8rem; align-items: flex-start }
figure { margin: 0 } figure img { display: block; max-width: 100% }
figure.large { flex: 1 1 15rem; max-width: 32rem } figure.small { width: 11rem }
.large img, .small img { width: 100%; max-height: 40rem; object-fit: contain; image-rendering: pixelated }
figcaption, footer { color: #556070; font-size: .85rem } footer { margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem 1.4rem .2rem 0; border-bottom: 1px solid #e4e7ec }
th, td:first-child { white-space: nowrap }
.warnings { background: #fff4dc; border-left: 4px solid #d98e04; padding: .6rem 1rem .6rem 2rem }
"""


def document(title: str, body: Iterable[Html]) -> str:
    """A page that loads nothing and runs nothing."""
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta name="generator" content="deconv {__version__}">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{text('title', title)}<style>{_STYLE}</style></head>\n"
        f"<body>{text('h1', title)}{joined(body)}{text('footer', f'deconv {__version__}')}</body></html>\n"
    )


def text(tag: str, words: str) -> Html:
    """An element that holds plain text."""
    return Html(f"<{tag}>{_escaped(words)}</{tag}>")


def joined(pieces: Iterable[Html]) -> Html:
    """One piece after another."""
    return Html("\n".join(pieces))


def row(pieces: Iterable[Html]) -> Html:
    """Pieces side by side."""
    return Html(f'<div class="row">{joined(pieces)}</div>')


def figure(png: bytes, caption: str, kind: str = "plot") -> Html:
    """An embedded image. The kinds "large" and "small" are pictures, whose pixels stay square."""
    image = f'<img alt="{_escaped(caption)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    return Html(f'<figure class="{kind}">{image}{text("figcaption", caption)}</figure>')


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """A table of text."""
    lines = [joined(text("th", name) for name in header), *(joined(text("td", c) for c in r) for r in rows)]
    return Html(f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>")


def warnings(messages: Iterable[str]) -> Html:
    """A list that stands out; nothing if there is no message."""
    items = joined(text("li", message) for message in dict.fromkeys(messages))
    return Html(f'<ul class="warnings">{items}</ul>' if items else "")


def _escaped(words: str) -> str:
    return html.escape(printable(words))
