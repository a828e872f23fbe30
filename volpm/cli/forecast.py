"""``volpm forecast``."""

import math
from typing import Annotated, Any

from volpm.cli import sources, specs
from volpm.cli.options import Data, Estimation, Output, Saved, Scenarios, Spec, option
from volpm.cli.output import check_targets, deliver, plain, tabulated
from volpm.errors import DataError


def forecast(
    data: Data,
    spec: Spec,
    estimation: Estimation,
    scenarios: Scenarios,
    output: Output,
    horizon: Annotated[int, option("Forecast", "--horizon", "N", "Periods ahead.")] = 10,
    saved: Saved = None,
) -> None:
    """Forecast volatility and risk after the last return, from data or from a saved fit.

    \b
    Examples:
      volpm forecast prices.csv --model egarch --horizon 20 --level 0.05
      volpm forecast quotes.csv --x relative_range --future-x last
      volpm forecast fit.volpm --json
      volpm forecast newer.csv --fit fit.volpm
    """
    check_targets(output, [data.file, data.x_file, saved])
    x = specs.future_covariates(scenarios.future_x)
    found, read = sources.saved_or_estimated(saved, data, spec, estimation)
    drawing = {"method": scenarios.method, "paths": scenarios.paths, "seed": scenarios.seed}
    try:
        ahead = found.forecast(horizon, x, **drawing)
    except DataError as error:
        if x is not None:
            raise
        raise DataError(f"{error} For this command, that is --future-x last.") from None
    table, notes = forecast_table(ahead, scenarios.level), (*ahead.notes, *found.notes)
    document = {
        "model": found.model.label,
        "origin": ahead.origin,
        "method": ahead.method,
        "level": scenarios.level,
        "forecast": table,
        "notes": notes,
        "data": read,
    }
    deliver(output, [forecast_summary(ahead, scenarios.level, table, notes)], document, table)


def forecast_table(ahead: Any, level: float) -> Any:
    """A row for each step, or for each step and series."""
    import pandas as pd

    def risks(one: Any) -> dict[str, Any]:
        return {
            "mean": one.mean,
            "variance": one.variance,
            "volatility": one.variance**0.5,
            "cumulative_variance": one.cumulative_variance,
            "value_at_risk": one.value_at_risk(level),
            "expected_shortfall": one.expected_shortfall(level),
        }

    if not ahead.model.several:
        table = pd.DataFrame(risks(ahead))
        if table["variance"].max() == math.inf:
            table["median_volatility"] = ahead.variance_quantile() ** 0.5
        return table
    alone = {name: ahead.portfolio({name: 1.0}) for name in ahead.model.names}
    return pd.concat(pd.DataFrame({"series": name, **risks(one)}) for name, one in alone.items())


def forecast_summary(ahead: Any, level: float, table: Any, notes: tuple[str, ...]) -> Any:
    facts = {
        "Origin": f"{plain(ahead.origin)}; step 1 is the next period",
        "Method": ahead.method,
        "Risk": f"VaR is the loss exceeded with probability {level:g}; ES, the mean beyond it",
    }
    short = {"value_at_risk": "VaR", "expected_shortfall": "ES", "cumulative_variance": "cum. var."}
    return tabulated(f"Forecast of {ahead.model.label}", facts, table.rename(columns=short), notes)
