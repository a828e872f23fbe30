"""One self-contained HTML page for a fit."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from volpm.errors import VolpmError
from volpm.io.writing import replacing
from volpm.plots import pictures as plot
from volpm.results.summary import Summary
from volpm.results.tables import forecast_summary, forecast_table, tabulated
from volpm.text import printable
from volpm.version import __version__

HORIZON, LEVEL, PAST = 20, 0.01, 60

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


def write_report(
    path: str | os.PathLike[str],
    fit: Any,
    summaries: Sequence[Summary],
    read: Sequence[str],
    posterior: Any = None,
) -> None:
    """`summaries` are that of the fit, then those of any `posterior` and of their comparison."""
    own, single = summaries[0], fit.model.width == 1
    lines = "".join(f"<p>{printable(line)}</p>" for line in fit.model.printed())
    sections = {
        **({"Data": _list(read)} if read else {}),
        **({"Model": f'<div class="equations">{lines}</div>'} if lines else {}),
        "Estimates": _facts(own) + _table(own),
        **{title: _list(sentences) for title, sentences in own.sections.items()},
        "Volatility": _attempt(lambda: _volatility(fit, single)),
    }
    if fit.model.width > 1 and not fit.model.layout.correlation:
        caption = "The conditional correlations of the first series with the next few"
        sections["Correlations"] = _picture(
            caption, lambda ax: plot.correlations(fit, ax=ax), (1, 1), 3.4
        )
    if fit.model.having("transition").any():
        sections["Regimes"] = _regimes(fit)
    elif single and (count := min(fit.states.shape[1], 6)) > 1:
        sections["States"] = _picture(
            "The model's states", lambda axes: plot.states(fit, ax=axes), (count, 1), 1.9 * count
        )
    if single:
        sections["Residuals"] = _residuals(fit)
        sections["Response to shocks"] = _attempt(lambda: _responses(fit)) + _regions(fit)
    if posterior is not None:
        sections["Posterior"] = _summary(summaries[1])
        sections["QML and the posterior"] = _summary(summaries[2]) + _posterior(fit, posterior)
    sections["Forecast"] = _attempt(lambda: _forecast(fit, single))

    name = fit._likelihood.sample.name if single else None
    page = PAGE.format(
        title=_text(own.heading if name is None else f"{name}: {own.heading}"),
        style=(files("volpm.plots") / "report.css").read_text(encoding="utf-8"),
        body="\n".join(f"<h2>{_text(title)}</h2>\n{body}" for title, body in sections.items()),
        version=__version__,
    )
    with replacing(path) as stream:
        stream.write(page.encode(errors="backslashreplace"))


def _volatility(fit: Any, single: bool) -> str:
    count = fit.model.width
    return _picture(
        "Returns, and twice the volatility that was expected for each period",
        lambda axes: plot.volatility(fit, ax=axes),
        (count, 1),
        3.4 if single else 2.3 * count,
    )


def _regimes(fit: Any) -> str:
    matrix = fit.transition_matrix().add_prefix("to ")
    caption = "Returns by their likeliest regime, and each regime's probability given all returns"
    picture = _picture(caption, lambda axes: plot.regimes(fit, ax=axes), (2, 1), 4.6)
    return _table(tabulated("", {}, matrix, ())) + picture


def _residuals(fit: Any) -> str:
    def tests() -> str:
        table = fit.diagnostics()[["statistic", "pvalue", "reading"]].rename_axis("test")
        return _table(tabulated("", {}, table, ()), "prose")

    caption = "Standardised residuals, their quantiles and their autocorrelations"
    return _attempt(
        lambda: (
            tests() + _picture(caption, lambda axes: plot.diagnostics(fit, ax=axes), (2, 2), 5.6)
        )
    )


def _responses(fit: Any) -> str:
    def draw(axes: Any) -> None:
        plot.news_impact(fit, ax=axes[0])
        plot.shock_response(fit, ax=axes[1])

    return _picture("The next variance after a residual, and how a shock fades", draw, (1, 2), 3.2)


def _regions(fit: Any) -> str:
    caption = "Where the filter is sure to forget its start; the conditions are not necessary"
    try:
        return _picture(caption, lambda axes: plot.regions(fit, ax=axes), (1, 1), 4.6)
    except VolpmError:  # Most models have no such regions.
        return ""


def _posterior(fit: Any, posterior: Any) -> str:
    count = len(fit.params)
    columns = min(count, 4 if count % 4 == 0 else 3)
    rows = -(-count // columns)

    def draw(axes: Any) -> None:
        for spare in axes[count:]:
            spare.remove()
        plot.posterior(fit, posterior, ax=axes[:count])

    caption = "The QML estimate and its normal approximation, over the posterior draws"
    return _picture(caption, draw, (rows, columns), 2.3 * rows)


def _forecast(fit: Any, single: bool) -> str:
    read = any(term.role != "observed" for term in fit.model.terms)
    ahead = fit.forecast(HORIZON, "last" if read else None)
    table = forecast_table(ahead, LEVEL).loc[[1, 2, 3, 5, 10, HORIZON]]
    own = tuple(note for note in ahead.notes if note not in fit.notes)
    summary = _summary(forecast_summary(ahead, LEVEL, table, own))
    if not single:
        return summary
    past = fit.volatility.iloc[-PAST:]
    caption = "Recent volatility, and the intervals of its simulated future"
    return summary + _picture(caption, lambda ax: plot.forecast(ahead, past, ax=ax), (1, 1), 3.4)


def _attempt(part: Callable[[], str]) -> str:
    """A part that this fit cannot give is replaced by the reason."""
    try:
        return part()
    except VolpmError as error:
        return f"<p>Not available. {_text(error)}</p>"


def _picture(caption: str, draw: Callable[[Any], Any], grid: tuple[int, int], height: float) -> str:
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


def _text(value: object) -> str:
    return escape(printable(value))


def _list(sentences: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(sentence)}</li>' for sentence in sentences)}</ul>"


def _facts(summary: Summary) -> str:
    pairs = (
        f"<dt>{_text(name)}</dt><dd>{_text(fact)}</dd>" for name, fact in summary.facts.items()
    )
    return f"<dl>{''.join(pairs)}</dl>"


def _table(summary: Summary, style: str = "numbers") -> str:
    header, *rows = summary.table
    head = "".join(f"<th>{_text(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{_text(name)}</th>{''.join(f'<td>{_text(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="{style}">{table}</div>' if rows else ""


def _summary(summary: Summary) -> str:
    return _facts(summary) + _table(summary) + "".join(map(_list, summary.sections.values()))
