"""``volpm forecast``."""

from typing import Annotated

from volpm.cli import sources, specs
from volpm.cli.options import (
    Accepted,
    Data,
    Dropped,
    Estimation,
    Kept,
    Output,
    Saved,
    Scenarios,
    Seasonal,
    Spec,
    option,
)
from volpm.cli.output import check_targets, deliver
from volpm.errors import DataError


def forecast(
    data: Data,
    spec: Spec,
    estimation: Estimation,
    scenarios: Scenarios,
    output: Output,
    horizon: Annotated[int, option("Forecast", "--horizon", "N", "Periods ahead.")] = 10,
    saved: Saved = None,
    accept: Accepted = None,
    time_of_day: Seasonal = False,
    drop: Dropped = None,
    save: Kept = None,
) -> None:
    """Forecast volatility and risk after the last return, from data or from a saved fit.

    \b
    Examples:
      volpm forecast prices.csv --model egarch --horizon 20 --level 0.05
      volpm forecast quotes.csv --x relative_range --future-x last
      volpm forecast fit.volpm --json
      volpm forecast newer.csv --fit fit.volpm
    """
    from volpm.results.tables import forecast_summary, forecast_table

    check_targets(output, [data.file, data.x_file], save)
    check_targets(output, [saved])
    x = specs.future_covariates(scenarios.future_x)
    result, read = sources.saved_or_estimated(
        saved, data, spec, estimation, time_of_day, accept or (), drop or ()
    )
    try:
        ahead = result.forecast(horizon, x, **scenarios.keywords)
    except DataError as error:
        if x is not None:
            raise
        raise DataError(f"{error} For this command, that is --future-x last.") from None
    table = forecast_table(ahead, scenarios.level)
    notes = tuple(dict.fromkeys([*ahead.notes, *result.notes]))
    document = {
        "model": result.model.label,
        "origin": ahead.origin,
        "method": ahead.method,
        "tails": ahead.tails,
        "level": scenarios.level,
        "forecast": table,
        "notes": notes,
        "data": read,
    }
    deliver(output, [forecast_summary(ahead, scenarios.level, table, notes)], document, table)
    sources.keep(result, save)
