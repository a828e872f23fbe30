"""Results as tables and as plain values, for the commands and the report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from volpm.data.returns import label
from volpm.notes import coded, gravest_first
from volpm.results.summary import Summary


def plain(value: Any) -> Any:
    """A value in JSON's types: null for what is not finite, and a list of rows for a frame."""
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index().to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {label(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str | int):
        return value
    return plain(value.tolist()) if hasattr(value, "tolist") else label(value)


def tabulated(
    heading: str, facts: Mapping[str, str], table: pd.DataFrame, notes: Iterable[str]
) -> Summary:
    """A frame as a report. Numbers keep four decimals, or four digits if they are small."""

    def cell(value: Any, is_pvalue: bool) -> str:
        if not isinstance(value, float):
            return "" if plain(value) is None else str(plain(value))
        if math.isnan(value):
            return "n/a"
        if is_pvalue:
            return "<0.0001" if value < 1e-4 else f"{value:.4f}"
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"

    columns = list(map(str, table.columns))
    rows = [
        [
            str(plain(name)),
            *(cell(v, "pvalue" in f"{c}{name}") for c, v in zip(columns, row, strict=True)),
        ]
        for name, *row in table.itertuples()
    ]
    header = [str(table.index.name or ""), *columns]
    return Summary(heading, facts, [header, *rows], {"Notes": gravest_first(coded("model", notes))})


def forecast_table(ahead: Any, level: float) -> Any:
    """A row for each step, or for each step and series."""

    def risks(one: Any) -> dict[str, Any]:
        return {
            "mean": one.mean,
            "variance": one.variance,
            "volatility": one.variance**0.5,
            "cumulative_variance": one.cumulative_variance,
            "value_at_risk": one.value_at_risk(level),
            "expected_shortfall": one.expected_shortfall(level),
        }

    if ahead.model.width == 1:
        table = pd.DataFrame(risks(ahead))
        if table["variance"].max() == math.inf:
            table["median_volatility"] = ahead.variance_quantile() ** 0.5
        return table
    alone = {name: ahead.portfolio({name: 1.0}) for name in ahead.model.layout.series}
    return pd.concat(pd.DataFrame({"series": name, **risks(one)}) for name, one in alone.items())


def forecast_summary(ahead: Any, level: float, table: Any, notes: tuple[str, ...]) -> Any:
    facts = {
        "Origin": f"{plain(ahead.origin)}; step 1 is the next period",
        "Method": f"{ahead.method}; tails from the {ahead.tails}",
        "Risk": f"VaR is the loss exceeded with probability {level:g}; ES, the mean beyond it",
    }
    short = {"value_at_risk": "VaR", "expected_shortfall": "ES", "cumulative_variance": "cum. var."}
    return tabulated(f"Forecast of {ahead.model.label}", facts, table.rename(columns=short), notes)
