"""From a file to what a command fits: percent returns, covariates, and what was read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.covariates import relative_range, relative_volume
from volpm.data.dates import calendar_days, is_slower, opens_its_period
from volpm.data.prices import log_returns
from volpm.data.returns import label
from volpm.errors import DataError, unknown_name
from volpm.io.tables.options import (
    ReadOptions,
    check_choice,
    count,
    listing,
    of_second_file,
    option,
    quote,
)
from volpm.io.tables.prices import (
    CRSP_PRICES,
    PRICE_ROLES,
    adjusted_twin,
    are_fractions,
    close_of_bars,
    holds_prices,
    price_notes,
    usual_spread,
    when,
)
from volpm.io.tables.source import Source
from volpm.io.tables.table import Table, load_table
from volpm.io.tables.vocabulary import loose_role, match, with_role

KINDS = ("prices", "returns", "percent", "fractions")
_DERIVED = {"relative_range": ("high", "low"), "relative_volume": ("volume",)}


@dataclass(frozen=True)
class FileReturns:
    """Returns from a file, ready to fit."""

    returns: pd.Series  # in percent, without gaps
    covariates: pd.DataFrame | None  # unlagged, from the first price on; NaN only at the ends
    column: str
    kind: str  # "prices", "percent" or "fractions"
    notes: tuple[str, ...]  # the first says what was read
    periods: pd.Index  # the rows on which the file has any number
    first: Any  # the row of the first value


def read_returns(
    source: Source | Table,
    *,
    column: str | None = None,
    kind: str | None = None,
    x: Sequence[str] = (),
    x_file: Source | None = None,
    fill_x: bool = False,
    options: ReadOptions | None = None,
    x_options: ReadOptions | None = None,
) -> FileReturns:
    """Read one series of percent returns, and its covariates.

    Parameters
    ----------
    source : str, path or open file
        Or its table, to read several series from one.
    column : str, optional
        A column or a ticker. By default the adjusted close, else the close.
    kind : {"prices", "returns", "percent", "fractions"}, optional
        What the column holds; ``"returns"`` leaves their unit to be found.
    x : sequence of str
        Covariates, which keep the names given: columns of `x_file` or else of `source`, or
        ``"relative_range"`` and ``"relative_volume"``. By default, every column of `x_file`.
    x_file : str, path or open file, optional
        A second file, aligned by date.
    fill_x : bool
        Carry a covariate's last value over the dates that it lacks, instead of refusing.
    options, x_options : ReadOptions, optional
        How to read each file. By default the second takes from `options` only what cannot
        contradict it: `date_order` and `missing`.
    """
    check_choice("kind", kind, KINDS)
    options = options or ReadOptions()
    x = [x] if isinstance(x, str) else list(x)
    whole = source if isinstance(source, Table) else load_table(source, options)
    table, name = _choose(replace(whole, notes=[*whole.notes]), column, x)
    name = _adjusted(
        table, name, is_chosen=kind is not None or bool(column and match(column, [name]))
    )
    returns, dates, kind, notes = _to_returns(table, name, kind)
    notes[1:1] = table.notes

    second = None
    if x_file is not None:
        shared = ReadOptions(date_order=options.date_order, missing=options.missing)
        try:
            second = load_table(x_file, x_options or shared)
        except DataError as error:
            raise DataError(f"In the covariates' file: {of_second_file(error)}") from None
        notes += [f"Covariates' file: {of_second_file(note)}" for note in second.notes]
        faults = {n: DataError(of_second_file(fault)) for n, fault in second.faults.items()}
        second = replace(second, faults=faults)
        x = x or list(second.frame.columns)
    covariates = {}
    for wanted in x:
        values, origin = _covariate(wanted, table, second, name)
        notes.append(f"Covariate {quote(wanted)} is {origin}.")
        # The day of the first price has no return, but its covariates serve the next day's.
        early = len(dates) - len(returns)
        covariates[wanted] = _align(values.rename(wanted), dates, early, fill_x, notes)
    frame = pd.DataFrame(covariates, index=dates) if covariates else None
    return FileReturns(returns, frame, name, kind, tuple(notes), whole.periods, dates[0])


def series_in(table: Table) -> list[str]:
    """The tickers of a file, or else each of its columns that may be a series."""
    if len(table.tickers) > 1:
        return table.tickers
    if with_role(table.frame, "high") and with_role(table.frame, "low"):  # The bars of one series.
        return []
    own = table.frame.items()
    return [name for name, column in own if column.count() < 3 or not _is_auxiliary(column)]


def _choose(table: Table, column: str | None, x: list[str]) -> tuple[Table, str]:
    """The column to fit, in a table cut down to its series where there are several."""
    if column is not None:
        if name := match(column, table.frame.columns):
            return table, name
        if match(column, table.tickers):
            return _choose(table.of_ticker(column), None, x)
        if not match(column, {field for field, _ in table.series.values()}):
            raise DataError(unknown_name("column of numbers", column, table.frame.columns))
    if len(table.tickers) > 1:
        raise DataError(
            f"The file holds several series: {listing(table.tickers)}. Pass {option('ticker')}."
        )
    frame = table.frame
    # A column that is mostly empty, beside full ones, is not the default.
    filled = frame.count()
    names = [name for name in frame if name in table.faults or 2 * filled[name] >= filled.max()]
    sparse = [name for name in with_role(frame, "adjusted") if name not in names]
    if sparse:
        table.notes.append(f"Passed over {listing(sparse)}, which is mostly empty.")
    for wanted in (*PRICE_ROLES, "return"):
        candidates = with_role(names, wanted)
        if len(candidates) == 1:
            return table, candidates[0]
        if candidates:
            break
    else:
        taken = {match(name, frame.columns) for name in x}
        candidates = [name for name in frame if name not in taken]
        if len(candidates) > 1:
            candidates = [n for n in candidates if n in table.faults or not _is_auxiliary(frame[n])]
        if len(candidates) == 1:
            return table, candidates[0]
        if close := close_of_bars(frame):
            table.notes.append(
                f"Took {quote(close)} as the close, since four columns move as bars."
            )
            return table, close
    raise DataError(
        f"Cannot tell which column to fit. Pass {option('column')} with one of: "
        f"{listing(list(frame.columns), 40)}."
    )


def _adjusted(table: Table, name: str, *, is_chosen: bool) -> str:
    """A raw price gives way to its adjusted twin, unless the user chose it."""
    if loose_role(name) in ("adjusted", "return") or len(table.tickers) > 1:
        return name
    if (twin := adjusted_twin(table.frame, name)) is None:
        return name
    table.notes.append(
        f"Column {quote(name)} is not adjusted for splits, and {quote(twin)} is. "
        f"For {'that' if is_chosen else 'the raw'} one, pass "
        f"{option('column', twin if is_chosen else name)}."
    )
    return name if is_chosen else twin


def _is_auxiliary(column: pd.Series) -> bool:
    """A dummy, a constant, a row number or a volume is not what anyone means to fit."""
    values = column.dropna().to_numpy()
    steps = np.diff(values)
    is_regular = np.isin(values, (0, 1)).all() or (steps == 1).all() or not steps.any()
    return bool(is_regular) or loose_role(column.name) == "volume"


def _to_returns(
    table: Table, name: str, kind: str | None
) -> tuple[pd.Series, pd.Index, str, list[str]]:
    """The returns, the rows that gave them, what these held, and the notes."""
    column, notes = table.column(name), []
    field = table.field_of(name)

    def drop(series: pd.Series, mask: pd.Series, reason: str) -> pd.Series:
        if mask.any():
            notes.append(
                f"Dropped {count(int(mask.sum()), 'row')} {reason}, first {when(mask.idxmax())}."
            )
            series = series[~mask]
        if len(series) < 2:
            raise DataError(
                f"Column {quote(name)} has {count(len(series), 'usable value')}, too few for "
                f"returns. Pass another {option('column')}, or check {option('kind')}."
            )
        return series

    if (infinite := np.isinf(column)).any():
        raise DataError(
            f"Column {quote(name)} is infinite {when(infinite.idxmax())}. Correct that cell."
        )
    values = drop(column, column.isna(), "with no value")
    if field.casefold() in CRSP_PRICES and kind in (None, "prices") and (values < 0).any():
        notes.append("Took negative prices as positive: CRSP marks a bid-ask midpoint that way.")
        values = values.abs()
    percent_sign = bool({name, field} & table.percent)
    if kind is None:
        is_prices = holds_prices(values.to_numpy(), field, percent_sign=percent_sign)
        kind = "prices" if is_prices else "returns"
    if kind == "returns":
        is_fractions = not percent_sign and are_fractions(values, field)
        kind = "fractions" if is_fractions else "percent"
        if not percent_sign and (is_fractions or usual_spread(values.to_numpy()) < 0.3):
            other = "percent" if is_fractions else "fractions"
            notes.append(
                f"The unit was judged from the size of the returns. If it is wrong, pass "
                f"{option('kind', other)}."
            )
    if kind == "prices":
        values = drop(values, values <= 0, "with a zero or negative price")
        returns = log_returns(values)
        notes += price_notes(values)
    else:
        returns = 100 * values if kind == "fractions" else values

    held = {
        "prices": "prices",
        "percent": "returns in percent",
        "fractions": "returns as fractions",
    }
    span = ""
    if isinstance(values.index, pd.DatetimeIndex):
        span = f" from {label(values.index[0])} to {label(values.index[-1])}"
    summary = (
        f"Read column {quote(name)} as {held[kind]}{span}: "
        f"{count(len(returns), 'log return' if kind == 'prices' else 'return')} in percent, "
        f"{count(len(column) - len(values), 'row')} dropped."
    )
    return returns, values.index, kind, [summary, *notes]


def _covariate(
    wanted: str, table: Table, second: Table | None, fitted: str
) -> tuple[pd.Series, str]:
    """A covariate on its own dates, and words for where it came from."""
    if second is not None and (name := match(wanted, second.frame.columns)):
        dated = [isinstance(t.frame.index, pd.DatetimeIndex) for t in (table, second)]
        if not all(dated):
            raise DataError(
                f"The {'covariates' if dated[0] else 'returns'}' file has no dates, so the two "
                "files cannot be aligned. Add dates, or put the covariates in the same file."
            )
        return second.column(name), f"column {quote(name)} of the second file, aligned by date"
    known = [*table.frame.columns, *(() if second is None else second.frame.columns), *_DERIVED]
    if fitted in table.series and not match(wanted, table.frame.columns):
        table, fitted = table.of_ticker(table.series[fitted][1]), table.field_of(fitted)
    if name := match(wanted, table.frame.columns):
        return table.column(name), f"column {quote(name)}"
    derived = match(wanted, _DERIVED)
    if derived is None:
        raise DataError(unknown_name("covariate", wanted, known))
    inputs = []
    for needed in _DERIVED[derived]:
        candidates = with_role(table.frame.columns, needed)
        if len(candidates) != 1:
            raise DataError(
                f"Covariate {derived!r} needs one column for the {needed}, and the file has "
                f"{listing(list(table.frame.columns))}. Head that column {needed!r}."
            )
        inputs.append(candidates[0])
    # Holidays and halts are dropped first, so that they stay out of the mean volume.
    value, quoted = table.frame[fitted], table.frame[inputs[0]]
    traded = value.notna() & ((value != 0) | (quoted != 0))
    columns = [table.column(name)[traded] for name in inputs]
    if derived == "relative_range":
        return relative_range(*columns), f"(high - low) / low, from {listing(inputs)}"
    return relative_volume(
        *columns
    ), f"|volume / its mean over 20 rows before - 1|, from {listing(inputs)}"


def _once_known(values: pd.Series, notes: list[str]) -> pd.Series:
    """A slow covariate that is dated at the start of its period may sum up all of it."""
    if (period := opens_its_period(values.index)) is None:
        notes.append(
            f"Covariate {quote(values.name)} is used from the day of each date. If a value was "
            "known only later, the model looks ahead: date it by its release."
        )
        return values
    notes.append(
        f"Covariate {quote(values.name)} is dated at the start of its periods, so each value is "
        "used only after its period, lest the model look ahead. If it was known from the start, "
        "date it on the last trading day before."
    )
    return values.set_axis(values.index[1:].append(values.index[-1:] + period))


def _align(
    values: pd.Series, index: pd.Index, early: int, fill: bool, notes: list[str]
) -> np.ndarray:
    """A covariate on the returns' dates. It never takes a value from a later date.

    The first `early` dates come before the returns, and may lack a value.
    """
    name, values, target = quote(values.name), values.dropna(), index
    if values.empty:
        raise DataError(f"Covariate {name} has no values. Leave it out of {option('x')}.")
    if isinstance(index, pd.DatetimeIndex):
        if fill and is_slower(values.index, index):
            values = _once_known(values, notes)
        days, own_days = calendar_days(index), calendar_days(values.index)
        if days.is_unique and own_days.is_unique:
            target, values = days, values.set_axis(own_days)
        elif own_days.is_unique and not fill and not values.index.isin(index).any():
            raise DataError(
                f"Covariate {name} is daily but the returns are intraday, so a day's value would "
                f"be used before it is known. Pass {option('fill_x', True)} to use each value once "
                "its day has ended."
            )
        elif (index.tz is None) != (values.index.tz is None):
            raise DataError(
                f"Of covariate {name} and the returns, only one has a time zone, so their times "
                "cannot be matched. Write the times of both files in the same way."
            )
    aligned = values.reindex(target, method="ffill" if fill else None).to_numpy(copy=True)
    covered = (target >= values.index[0]) & (target <= values.index[-1])
    aligned[~covered] = np.nan
    index, target, covered = index[early:], target[early:], covered[early:]
    if np.isnan(aligned[early:]).all():
        raise DataError(
            f"Covariate {name} runs from {label(values.index[0])} to {label(values.index[-1])} and "
            f"shares no date with the returns, {label(index[0])} to {label(index[-1])}."
        )
    lacking = covered & ~target.isin(values.index)
    if lacking.any():
        gaps = (
            f"{count(int(lacking.sum()), 'date')} of the returns, first {when(index[lacking][0])}"
        )
        if not fill:
            raise DataError(
                f"Covariate {name} has no value for {gaps}. Pass {option('fill_x', True)} to carry "
                "its last value forward."
            )
        notes.append(f"Carried covariate {name} forward over {gaps}.")
    if not covered.all():
        notes.append(
            f"Covariate {name} covers only {covered.sum():,} of the {len(index):,} returns, from "
            f"{label(index[covered][0])} to {label(index[covered][-1])}."
        )
    return aligned
