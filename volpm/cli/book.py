"""``volpm book``."""

from dataclasses import replace
from typing import Annotated, Any

from volpm.cli import inputs, sources, specs
from volpm.cli.options import (
    Accepted,
    Data,
    Dropped,
    Estimation,
    Holdings,
    Kept,
    Output,
    Saved,
    Scenarios,
    Spec,
    Text,
    Texts,
    option,
)
from volpm.cli.output import check_targets, deliver, say, write_csv
from volpm.errors import DataError


def book(
    data: Data,
    holdings: Holdings,
    spec: Spec,
    estimation: Estimation,
    scenarios: Scenarios,
    output: Output,
    horizon: Annotated[int, option("Forecast", "--horizon", "N", "Periods ahead.")] = 10,
    given: Annotated[
        Texts,
        option("Forecast", "--given", "NAME=RETURN", "A scenario for step 1, in percent."),
    ] = None,
    saved: Saved = None,
    accept: Accepted = None,
    drop: Dropped = None,
    save: Kept = None,
    contributions: Annotated[
        Text, option("Output", "--contributions", "FILE", "Write those to the shortfall, as CSV.")
    ] = None,
    correlations: Annotated[
        Text, option("Output", "--correlations", "FILE", "Write those of step 1, as CSV.")
    ] = None,
    report: Annotated[
        Text, option("Output", "--report", "FILE", "Write one HTML page, with pictures.")
    ] = None,
) -> None:
    """The risk of a book of positions in money, from the prices of all its series.

    The model is dcc:gjr, on every column of the file, unless you choose others.

    \b
    Examples:
      volpm book prices.csv --positions book.csv --save book.volpm
      volpm book newer.csv --positions book.csv --fit book.volpm --save book.volpm
      volpm book book.volpm --positions book.csv --given JPM=-7 --report risk.html
    """
    from volpm.results.tables import book_summaries, book_tables

    targets = (contributions, correlations, report)
    check_targets(output, [data.file, data.x_file, holdings.positions], save, *targets)
    check_targets(output, [saved], *targets)
    amounts, told = inputs.positions(holdings)
    default = replace(spec, model=spec.model or ["dcc:gjr"])
    result, read = sources.saved_or_estimated(
        saved, data, spec, estimation, False, accept or (), drop or (), default
    )
    if result.model.width == 1:
        raise DataError("A book needs a joint model. Use --model dcc, or 'volpm forecast'.")
    x, level = specs.future_covariates(scenarios.future_x), scenarios.level
    ahead = result.forecast(horizon, x, given=_scenario(given), **scenarios.keywords)
    with sources.naming_drop():
        held = ahead.book(inputs.held(amounts, result.model.layout.series), percent=True)
    table, parts = book_tables(ahead, held, level)
    matrix = ahead.correlation().rename_axis("series")
    summaries = book_summaries(ahead, held, level, table, parts, matrix, given or ())
    for path, frame, what in (
        (contributions, parts, "contributions"),
        (correlations, matrix, "correlations"),
    ):
        if path is not None:
            write_csv(path, frame)
            say(f"Wrote the {what} to {path}.")
    if report is not None:
        from volpm.plots.book_report import write_book_report

        write_book_report(report, summaries, table, parts, matrix, (*told, *read))
        say(f"Wrote the report to {report}.")
    document = {
        "model": result.model.label,
        "origin": ahead.origin,
        "level": level,
        "risk": table,
        "contributions": parts,
        "correlations": matrix,
        "notes": held.notes,
        "data": (*told, *read),
    }
    deliver(output, summaries, document, table)
    sources.keep(result, save)


def _scenario(given: Texts) -> Any:
    import pandas as pd

    pairs = [text.rpartition("=")[::2] for text in given or ()]
    try:
        return pd.Series([float(v) for _, v in pairs], [n for n, _ in pairs]) if pairs else None
    except ValueError:
        raise DataError("Write --given as NAME=RETURN, in percent: --given JPM=-7.") from None
