"""A file of positions: a name and an amount in each row."""

from __future__ import annotations

from collections import Counter

import numpy as np

from volpm.errors import DataError
from volpm.io.tables.cells import is_text
from volpm.io.tables.numbers import read_numbers
from volpm.io.tables.options import ReadOptions, listing, quote
from volpm.io.tables.source import Source
from volpm.io.tables.table import read_cells
from volpm.io.tables.vocabulary import match

#: The headings that pick a column among several.
_NAMES = ("ticker", "symbol", "series", "name", "share")
_AMOUNTS = ("amount", "market value", "market_value", "value", "exposure")
#: These count shares, which are no money.
_COUNTS = ("quantity", "qty", "shares", "units")


def read_positions(source: Source, options: ReadOptions) -> tuple[dict[str, float], list[str]]:
    """What each position is worth, and notes on how the file was read."""
    notes: list[str] = []
    cells = read_cells(source, options, notes)
    if not len(cells.rows):
        raise DataError(
            "It has no rows. Give a heading, and then a name and an amount in each row."
        )
    numbers = read_numbers(cells, options, dotted_dates=False, notes=notes)
    texts = [n for n in cells.names if n not in numbers.values]
    # Names may be numbers, as in Tokyo.
    named = _column(cells.names, _NAMES, texts or cells.names[:1], "names")
    others = [name for name in numbers.values if name != named]
    priced = _column(others, _AMOUNTS, others, "amounts")
    if any(match(word, [priced]) for word in _COUNTS):
        raise DataError(
            f"Column {quote(priced)} counts shares. Give what each position is worth, in a column "
            "headed 'amount'."
        )
    if priced in numbers.faults:
        raise numbers.faults[priced]
    column, amounts = cells.columns[cells.names.index(named)], numbers.values[priced]
    names = [(cell or "").strip() if is_text(column) else str(cell) for cell in column.to_pylist()]
    for row, name, amount in zip(cells.rows, names, amounts, strict=True):
        if not name or not np.isfinite(amount):
            lacking = f"amount for {quote(name)}" if name else "name"
            raise DataError(f"Row {row} has no {lacking}. Fill it in, or delete the row.")
    if (repeated := Counter(names).most_common(1)[0])[1] > 1:
        raise DataError(f"{quote(repeated[0])} has {repeated[1]} rows. Add them up into one.")
    told = f"Read {len(names):,} position(s) from the columns {quote(named)} and {quote(priced)}."
    return dict(zip(names, amounts.tolist(), strict=True)), [told, *notes]


def _column(every: list[str], headings: tuple[str, ...], candidates: list[str], job: str) -> str:
    for heading in headings:
        if name := match(heading, every):
            return name
    if len(candidates) != 1:
        among = f" among {listing(candidates)}" if candidates else ""
        raise DataError(f"Cannot tell the column of {job}{among}. Head it {headings[0]!r}.")
    return candidates[0]
