"""The returns and covariates that the options name."""

from __future__ import annotations

import os
import re
import stat
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from io import BytesIO
from typing import Any

from volpm.cli.options import Data
from volpm.cli.output import say
from volpm.errors import DataError, unknown_name


@dataclass(frozen=True)
class Inputs:
    """Returns in percent (a frame if there are several), covariates, and what was read."""

    y: Any
    x: Any
    notes: tuple[str, ...]

    @property
    def covariates(self) -> list[str]:
        return [] if self.x is None else list(self.x)


def read(data: Data, covariates: Sequence[str] = (), *, several: bool = False) -> Inputs:
    """Read the file, and say on standard error what was read."""
    import pandas as pd

    from volpm.data.returns import label
    from volpm.io.tables import ReadOptions, read_returns

    columns: Sequence[str | None] = data.column or ["USD" if data.file is None else None]
    tickers: Sequence[str | None] = data.ticker or [None]
    series = [(column, ticker) for column in columns for ticker in tickers]
    if several and len(set(series)) < max(len(series), 2):
        raise DataError(
            "A joint model needs two or more series. Give each one its own --column or --ticker."
        )
    if not several and len(columns) > 1:
        raise DataError("Give one --column, or fit several jointly with 'volpm fit --model ccc'.")
    if data.file == data.x_file == "-":
        raise DataError("Standard input can hold only one file. Give --x-file a path.")
    options, x_options = ReadOptions(**_reading(data)), ReadOptions(**_x_reading(data))
    content, notes = _content(data.file)
    files = [
        read_returns(
            data.file if content is None else BytesIO(content),  # type: ignore[arg-type]
            column=column,
            kind=data.kind,
            x=covariates,
            x_file=BytesIO(_standard_input()) if data.x_file == "-" else data.x_file,
            fill_x=data.fill_x,
            options=replace(options, ticker=ticker),
            x_options=x_options,
        )
        for column, ticker in (series if several else series[-1:])
    ]
    notes += dict.fromkeys(note for each in files for note in each.notes)
    if data.zone is not None:
        files = [_in_zone(each, data.zone) for each in files]
    if data.since or data.until:
        files = [replace(each, returns=_between(each.returns, data)) for each in files]
        span = " to ".join(label(files[0].returns.index[end]) for end in (0, -1))
        notes.append(f"Kept the {len(files[0].returns):,} returns from {span}.")
    for note in notes:
        say(note)
    y = pd.concat([each.returns for each in files], axis=1, sort=True) if several else None
    if y is not None and len(tickers) > 1:
        y.columns = [f"{t} {c}" if len(columns) > 1 else t for c, t in series]
    return Inputs(files[0].returns if y is None else y, files[0].covariates, tuple(notes))


def _in_zone(file: Any, zone: str) -> Any:
    if getattr(file.returns.index, "tz", None) is None:
        raise DataError("The file's times have no zone to convert from. Drop --zone.")
    try:
        x = None if file.covariates is None else file.covariates.tz_convert(zone)
        return replace(file, returns=file.returns.tz_convert(zone), covariates=x)
    except (KeyError, ValueError, OSError):
        raise DataError(f"Unknown time zone {zone!r}. Name one such as America/New_York.") from None


def _between(returns: Any, data: Data) -> Any:
    """Both ends count whole, so ``--to 2020`` includes December."""
    from volpm.data.returns import label

    if returns.index.dtype.kind != "M":
        raise DataError("--from and --to need dates, and the file has none. Cut the file instead.")
    try:
        for end in filter(None, (data.since, data.until)):
            if not re.fullmatch(r"\d{4}(-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?)?", end):
                raise ValueError(end)
        kept = returns.loc[data.since : data.until]  # type: ignore[misc]
    except (KeyError, TypeError, ValueError):
        raise DataError("Write --from and --to as 2020, 2020-03 or 2020-03-31.") from None
    if kept.empty:
        raise DataError(
            f"No return lies between --from and --to. The file's run from "
            f"{label(returns.index[0])} to {label(returns.index[-1])}."
        )
    return kept


def read_events(data: Data, covariates: Sequence[str]) -> Inputs:
    """The columns ``duration`` and ``direction`` as they stand, for a model of durations."""
    from volpm.io.tables import read_table
    from volpm.io.tables.vocabulary import match

    if (
        data.file is None
        or data.x_file
        or data.kind
        or data.since
        or data.until
        or len(data.column or ()) > 2
    ):
        raise DataError(
            "log-acd needs one file with the columns duration and direction; --column, given "
            "twice, names others. It takes no --kind, --x-file, --from or --to."
        )
    source = BytesIO(_standard_input()) if data.file == "-" else data.file
    # Events share dates, and a duration belongs to its place in the file.
    table = read_table(source, **_reading(replace(data, date_column=data.date_column or "none")))
    signed = ["direction"] if match("direction", table.columns) else []
    wanted = data.column or ["duration", *signed]
    names = {name: match(name, table.columns) for name in [*wanted, *covariates]}
    for name, heading in names.items():
        if heading is None:
            raise DataError(unknown_name("column of numbers", name, table.columns))
    roles = dict(zip(("duration", "direction"), wanted, strict=False))
    told = " and ".join(f"{names[name]!r} as the {role}" for role, name in roles.items())
    notes = (f"Read column {told} of {len(table):,} events.", *table.attrs["notes"])
    for note in notes:
        say(note)
    y = table[[names[name] for name in wanted]].set_axis(list(roles), axis=1)
    x = table[[names[name] for name in covariates]].set_axis(list(covariates), axis=1)
    return Inputs(y, x if covariates else None, notes)


def read_for(model: Any, data: Data, covariates: Sequence[str], own: Sequence[Any] = ()) -> Inputs:
    """What this kind of model reads: returns, several series of them, or events.

    `own` are the terms that the families name themselves.
    """
    if model.width > 1:
        return read(data, covariates, several=True)
    if model.durations:
        return read_events(data, covariates)
    # A slow covariate in a file of its own keeps its own dates.
    slow = list(dict.fromkeys(term.column for term in own if term.slow and data.x_file))
    daily = list(dict.fromkeys([*covariates, *(t.column for t in own if t.column not in slow)]))
    given = read(replace(data, x_file=None, x_option=None) if slow and not daily else data, daily)
    if not own:
        return given
    x, notes = {name: given.x[name] for name in given.covariates}, []
    for name in slow:
        x[name] = _own_dates(data, name)
        notes.append(f"Covariate {name!r} is read on its own dates.")
    for name in dict.fromkeys(term.name for term in own if term.form == "log"):
        if 1e-5 < x[name].mean() / (given.y**2).mean() < 1e-3:
            x[name] = 1e4 * x[name]
            notes.append(f"Multiplied {name!r} by 10,000, since the returns are in percent.")
    for note in notes:
        say(note)
    return Inputs(given.y, x, (*given.notes, *notes))


def _own_dates(data: Data, name: str) -> Any:
    from volpm.io.tables import read_table
    from volpm.io.tables.options import of_second_file
    from volpm.io.tables.vocabulary import match

    source: Any = BytesIO(_standard_input()) if data.x_file == "-" else data.x_file
    try:
        table = read_table(source, **_x_reading(data))
    except DataError as error:
        raise DataError(f"In the covariates' file: {of_second_file(error)}") from None
    if (heading := match(name, table.columns)) is None:
        raise DataError(unknown_name("column of numbers", name, table.columns))
    return table[heading]


def _reading(data: Data) -> dict[str, Any]:
    from volpm.io.tables import ReadOptions

    given = {item.name: getattr(data, item.name) for item in fields(ReadOptions)}
    return given | {"ticker": data.ticker[-1] if data.ticker else None}


def _x_reading(data: Data) -> dict[str, Any]:
    """The covariates' file shares only the options that cannot contradict it."""
    from volpm.io.tables import ReadOptions

    if data.x_option and data.x_file is None:
        raise DataError("--x-option says how to read a second file. Name that with --x-file.")
    known = [item.name.replace("_", "-") for item in fields(ReadOptions)]
    given: dict[str, Any] = {"date_order": data.date_order, "missing": [*(data.missing or ())]}
    for text in data.x_option or ():
        name, equals, value = text.partition("=")
        if (name := name.replace("_", "-")) not in known or not equals:
            raise DataError(unknown_name("--x-option", text, (f"{key}=VALUE" for key in known)))
        if name == "missing":
            given[name].append(value)
        else:
            counts = name == "header-row" and value.isdecimal()
            given[name.replace("-", "_")] = int(value) if counts else value
    return given


def _content(file: str | None) -> tuple[bytes | None, list[str]]:
    """The bytes of an input that has no path, and a note on where they came from."""
    if file is not None:
        return (_standard_input() if file == "-" else None), []
    from importlib.resources import files

    note = "No file given: using the European Central Bank's euro reference rates."
    if _is_redirected():
        note += " To read standard input, pass - as the file."
    return (files("volpm.data") / "ecb_rates.csv.gz").read_bytes(), [note]


def _standard_input() -> bytes:
    from volpm.io.tables.source import read_bytes

    if sys.stdin is None or sys.stdin.isatty():
        raise DataError("Nothing is piped to standard input. Give a file's path instead of -.")
    return read_bytes(sys.stdin)


def _is_redirected() -> bool:
    try:
        mode = os.fstat(sys.stdin.fileno()).st_mode
    except (AttributeError, OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISREG(mode)
