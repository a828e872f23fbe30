"""One self-contained HTML page for a fit."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

from volpm.errors import VolpmError
from volpm.plots import page
from volpm.plots import pictures as plot
from volpm.results.summary import Summary
from volpm.results.tables import forecast_summary, forecast_table, tabulated
from volpm.text import printable

HORIZON, LEVEL, PAST = 20, 0.01, 60

#: The most series that get a picture, and a forecast beyond step 1.
PANELS = 8


def write_report(
    path: str | os.PathLike[str],
    fit: Any,
    summaries: Sequence[Summary],
    read: Sequence[str],
    posterior: Any = None,
) -> None:
    """`summaries` are that of the fit, then those of any `posterior` and of their comparison."""
    own, single = summaries[0], fit.model.pooled == 1
    lines = "".join(f"<p>{printable(line)}</p>" for line in fit.model.printed())
    sections = {
        **({"Data": page.sentences(read)} if read else {}),
        **({"Model": f'<div class="equations">{lines}</div>'} if lines else {}),
        "Estimates": page.facts(own) + page.table(own),
        **{title: page.sentences(sentences) for title, sentences in own.sections.items()},
        "Volatility": _attempt(lambda: _volatility(fit, single)),
    }
    if fit.model.width > 1 and not fit.model.layout.correlation:
        caption = "The conditional correlations of the first series with the next few"
        sections["Correlations"] = page.picture(
            caption, lambda ax: plot.correlations(fit, ax=ax), (1, 1), 3.4
        )
    if fit.model.having("transition").any():
        sections["Regimes"] = _regimes(fit)
    elif single and (count := min(fit.states.shape[1], 6)) > 1:
        sections["States"] = page.picture(
            "The model's states", lambda axes: plot.states(fit, ax=axes), (count, 1), 1.9 * count
        )
    if single:
        sections["Residuals"] = _residuals(fit)
        sections["Response to shocks"] = _attempt(lambda: _responses(fit)) + _regions(fit)
    if posterior is not None:
        sections["Posterior"] = page.summary(summaries[1])
        sections["QML and the posterior"] = page.summary(summaries[2]) + _posterior(fit, posterior)
    sections["Forecast"] = _attempt(lambda: _forecast(fit, single))

    name = fit._likelihood.sample.name if single else None
    page.write_page(path, own.heading if name is None else f"{name}: {own.heading}", sections)


def _volatility(fit: Any, single: bool) -> str:
    names = fit.model.layout.series[:PANELS]
    count, some = (
        len(names) or fit.model.pooled,
        f", for the first {PANELS} series" * (fit.model.width > PANELS),
    )
    return page.picture(
        f"Returns, and twice the volatility that was expected for each period{some}",
        lambda axes: plot.volatility(fit, names=names or None, ax=axes),
        (count, 1),
        3.4 if single else 2.3 * count,
    )


def _regimes(fit: Any) -> str:
    matrix = fit.transition_matrix().add_prefix("to ")
    caption = "Returns by their likeliest regime, and each regime's probability given all returns"
    picture = page.picture(caption, lambda axes: plot.regimes(fit, ax=axes), (2, 1), 4.6)
    return page.table(tabulated("", {}, matrix, ())) + picture


def _residuals(fit: Any) -> str:
    def tests() -> str:
        table = fit.diagnostics()[["statistic", "pvalue", "reading"]].rename_axis("test")
        return page.table(tabulated("", {}, table, ()), "prose")

    caption = "Standardised residuals, their quantiles and their autocorrelations"
    return _attempt(
        lambda: (
            tests()
            + page.picture(caption, lambda axes: plot.diagnostics(fit, ax=axes), (2, 2), 5.6)
        )
    )


def _responses(fit: Any) -> str:
    def draw(axes: Any) -> None:
        plot.news_impact(fit, ax=axes[0])
        plot.shock_response(fit, ax=axes[1])

    return page.picture(
        "The next variance after a residual, and how a shock fades", draw, (1, 2), 3.2
    )


def _regions(fit: Any) -> str:
    caption = "Where the filter is sure to forget its start; the conditions are not necessary"
    try:
        return page.picture(caption, lambda axes: plot.regions(fit, ax=axes), (1, 1), 4.6)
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
    return page.picture(caption, draw, (rows, columns), 2.3 * rows)


def _forecast(fit: Any, single: bool) -> str:
    read = any(term.role != "observed" for term in fit.model.terms)
    few = fit.model.width <= PANELS
    ahead = fit.forecast(HORIZON if few else 1, "last" if read else None)
    table = forecast_table(ahead, LEVEL).loc[[1, 2, 3, 5, 10, HORIZON] if few else [1]]
    own = tuple(note for note in ahead.notes if note not in fit.notes)
    summary = page.summary(forecast_summary(ahead, LEVEL, table, own))
    if not single:
        return summary
    past = fit.volatility.iloc[-PAST:]
    caption = "Recent volatility, and the intervals of its simulated future"
    return summary + page.picture(
        caption, lambda ax: plot.forecast(ahead, past, ax=ax), (1, 1), 3.4
    )


def _attempt(part: Callable[[], str]) -> str:
    """A part that this fit cannot give is replaced by the reason."""
    try:
        return part()
    except VolpmError as error:
        return f"<p>Not available. {page.text(error)}</p>"
