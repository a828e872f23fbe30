"""Tables of several series: a column of tickers, or a row of them in the header."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from volpm.errors import DataError, unknown_name
from volpm.io.tables.cells import Cells, distinct, sample, tidy_column, usual_kind
from volpm.io.tables.options import check_shape, listing, option, quote
from volpm.io.tables.vocabulary import match, role


@dataclass(frozen=True)
class Tickers:
    """The column that says which series each row belongs to."""

    column: str
    names: list[str]
    codes: np.ndarray  # each row's place in `names`
    meant: str | None = None  # the name of a series that was asked for by another column's


def split_tickers(
    cells: Cells, dates: pd.DatetimeIndex | None, wanted: str | None
) -> tuple[Cells, Tickers | None]:
    """Find the tickers: by the column's name, or as the text that tells equal dates apart."""
    roles = dict(zip(cells.names, map(role, cells.names), strict=True))
    columns = dict(zip(cells.names, cells.columns, strict=True))

    def read(name: str) -> Tickers:
        return Tickers(name, *distinct(tidy_column(columns[name].cast(pa.string()))))

    named = [name for r in ("identifier", "ticker") for name in roles if roles[name] == r]
    named = [name for name in named if roles[name] == "identifier" or _holds_names(columns[name])]
    tickers = read(named[0]) if named else None
    if dates is not None and not dates.is_unique:
        texts = [
            name
            for name, column in columns.items()
            if roles[name] == "label" or usual_kind(sample(column)) == "text"
        ]
        days = pd.factorize(dates)[0].astype(np.int64)
        repeats = len(days) - days.max() - 1
        for candidate in map(read, list(dict.fromkeys(named + texts))[:20]):
            left = len(days) - len(pd.unique(days * len(candidate.names) + candidate.codes))
            if left < repeats / 2 and len(candidate.names) <= len(days) / 2:
                tickers = candidate
                break
    elif tickers is None and dates is None:
        # Where dates do not repeat, a name that changes is still one series.
        labels = (read(n) for n in roles if roles[n] == "label" and _holds_names(columns[n]))
        tickers = next((t for t in labels if 1 < len(t.names) <= len(t.codes) / 10), None)
    if tickers is None:
        return cells, None
    if len(set(tickers.names) - {""}) == 1:
        tickers = Tickers(tickers.column, [max(tickers.names)], np.zeros_like(tickers.codes))
    elif "" in tickers.names and tickers.names[0]:
        # A report names each series once, on its first row.
        written = tickers.codes != tickers.names.index("")
        codes = tickers.codes[np.maximum.accumulate(np.where(written, np.arange(len(written)), 0))]
        kept, codes = np.unique(codes, return_inverse=True)
        tickers = Tickers(tickers.column, [tickers.names[i] for i in kept], codes)
    if wanted is not None and not match(wanted, tickers.names):
        others = map(read, [*named, *(name for name in roles if roles[name] == "label")])
        tickers = next(filter(None, (_alias(tickers, other, wanted) for other in others)), tickers)
    rest = [name for name in cells.names if name != tickers.column and name not in named]
    return replace(cells, names=rest, columns=[columns[name] for name in rest]), tickers


def _alias(tickers: Tickers, other: Tickers, wanted: str) -> Tickers | None:
    """The series that `other` calls `wanted`, with its rows under any earlier or later name."""
    if not (name := match(wanted, other.names)):
        return None
    owners = [
        tickers.names[i] for i in np.unique(tickers.codes[other.codes == other.names.index(name)])
    ]
    if len(owners) > 1:
        raise DataError(
            f"{quote(name)} names several series in column {quote(tickers.column)}: "
            f"{listing(owners)}. Pass one of those as {option('ticker')}."
        )
    return replace(tickers, meant=owners[0])


def _holds_names(column: Any) -> bool:
    """A column headed "Stock" may hold prices; numbers that name a series are few and whole."""
    examples = sample(column)
    if usual_kind(examples) != "number":
        return True
    is_whole = all(re.fullmatch(r"\d*(\.0|\.?[A-Z]+)?", cell) for cell in examples)
    return is_whole and 2 * len(pc.unique(column)) <= len(column)


def find_ticker(wanted: str, known: list[str]) -> str:
    """The ticker that a user means."""
    if not known:
        raise DataError(
            f"The table has no column or row of tickers, so leave out {option('ticker')}."
        )
    if ticker := match(wanted, known):
        return ticker
    raise DataError(unknown_name("ticker", wanted, known))


def widen(
    frames: dict[str, pd.DataFrame],
) -> tuple[pd.DataFrame, dict[str, tuple[str, str]]]:
    """One frame with a column per field and ticker, and the (field, ticker) of each column."""
    first, *others = frames.values()
    index = first.index.append([frame.index for frame in others]).unique().sort_values()
    try:
        check_shape(len(index), len(frames) * first.shape[1])
    except DataError as error:
        raise DataError(f"{error} Or read one series, with {option('ticker')}.") from None
    series, columns = {}, {}
    aligned = {ticker: frame.reindex(index) for ticker, frame in frames.items()}
    for field in first.columns:
        for ticker, frame in aligned.items():
            name = ticker if first.shape[1] == 1 else f"{field} {ticker}"
            series[name], columns[name] = (field, ticker), frame[field].to_numpy()
    return pd.DataFrame(columns, index=index), series
