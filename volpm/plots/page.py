"""The parts of a self-contained HTML page. All text is escaped."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from volpm.io.writing import replacing
from volpm.results.summary import Summary
from volpm.text import printable
from volpm.version import __version__

PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>Made by volpm {version}.</footer>
</body>
</html>
"""


def write_page(path: str | os.PathLike[str], title: str, sections: Mapping[str, str]) -> None:
    """`sections` are HTML, under their titles."""
    page = PAGE.format(
        title=text(title),
        style=(files("volpm.plots") / "report.css").read_text(encoding="utf-8"),
        body="\n".join(f"<h2>{text(name)}</h2>\n{body}" for name, body in sections.items()),
        version=__version__,
    )
    with replacing(path) as stream:
        stream.write(page.encode(errors="backslashreplace"))


def picture(caption: str, draw: Callable[[Any], Any], grid: tuple[int, int], height: float) -> str:
    # The browser sets the text, so names in any script need no font of matplotlib's.
    style = {"svg.fonttype": "none", "svg.hashsalt": "volpm", "font.size": 9}
    style |= {"axes.spines.top": False, "axes.spines.right": False}
    stream = io.BytesIO()
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure(figsize=(8.6, height), layout="constrained")
        draw(figure.subplots(*grid, squeeze=False).ravel())
        figure.savefig(stream, format="svg", metadata={"Date": None})
    drawing = "\n".join(map(printable, stream.getvalue().decode().split("\n")))
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.encode()).decode()
    return (
        f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}.</figcaption></figure>'
    )


def text(value: object) -> str:
    return escape(printable(value))


def sentences(lines: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{text(sentence)}</li>' for sentence in lines)}</ul>"


def facts(report: Summary) -> str:
    pairs = (f"<dt>{text(name)}</dt><dd>{text(fact)}</dd>" for name, fact in report.facts.items())
    return f"<dl>{''.join(pairs)}</dl>"


def table(report: Summary, style: str = "numbers") -> str:
    header, *rows = report.table
    head = "".join(f"<th>{text(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{text(name)}</th>{''.join(f'<td>{text(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    )
    grid = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="{style}">{grid}</div>' if rows else ""


def summary(report: Summary) -> str:
    return facts(report) + table(report) + "".join(map(sentences, report.sections.values()))
