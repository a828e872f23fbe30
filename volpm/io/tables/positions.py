"""A file of positions: a name and an amount in each row."""

from __future__ import annotations

from collections import Counter

import numpy as np

from volpm.errors import DataError
from volpm.io.tables.cells import is_text, sample, usual_kind
from volpm.io.tables.numbers import read_numbers
from volpm.io.tables.options import ReadOptions, listing, quote
from volpm.io.tables.source import Source
from volpm.io.tables.table import read_cells
from volpm.io.tables.vocabulary import TOTAL, match

#: The headings that pick a column among several.
_NAMES = ("ticker", "symbol", "series", "name", "share")
_AMOUNTS = ("amount", "market value", "market_value", "value", "exposure")
#: These count shares, which are no money.
_COUNTS = ("quantity", "qty", "shares", "units")


def read_positions(source: Source, options: ReadOptions) -> tuple[dict[str, float], list[str]]:
    """What each position is worth, and notes on how the file was read."""
    notes: list[str] = []
    cells = read_cells(source, options, notes)
    cells = cells.keep(np.array([any(cells.row(k)) for k in range(len(cells.rows))], dtype=bool))
    if not len(cells.rows):
        raise DataError(
            "It has no rows. Give a heading, and then a name and an amount in each row."
        )
    numbers = read_numbers(cells, options, dotted_dates=False, notes=notes)
    pairs = zip(cells.names, cells.columns, strict=True)
    filled = [name for name, column in pairs if usual_kind(sample(column)) != "missing"]
    texts = [name for name in filled if name not in numbers.values]
    # Names may be numbers, as in Tokyo.
    named = _column(cells.names, _NAMES, texts or filled[:1], "names")
    others = [name for name in filled if name in numbers.values and name != named]
    priced = _column([n for n in numbers.values if n != named], _AMOUNTS, others, "amounts")
    if any(match(word, [priced]) for word in _COUNTS):
        raise DataError(
            f"Column {quote(priced)} counts shares. Give what each position is worth, in a column "
            "headed 'amount'."
        )
    if priced in numbers.faults:
        raise numbers.faults[priced]
    column, amounts = cells.columns[cells.names.index(named)], numbers.values[priced]
    names = [(cell or "").strip() if is_text(column) else str(cell) for cell in column.to_pylist()]
    # A share may be called Total, so the row must add up too.
    if TOTAL.fullmatch(names[-1] or "total") and np.isclose(amounts[-1], amounts[:-1].sum()):
        notes.append(f"Skipped the total in row {cells.rows[-1]}.")
        names, amounts = names[:-1], amounts[:-1]
    for row, name, amount in zip(cells.rows, names, amounts, strict=False):
        if not name or not np.isfinite(amount):
            lacking = f"amount for {quote(name)}" if name else "name"
            raise DataError(f"Row {row} has no {lacking}. Fill it in, or delete the row.")
    for name, rows in Counter(names).items():
        if rows > 1:
            raise DataError(f"{quote(name)} has {rows} rows. Add them up into one.")
    told = f"Read {len(names):,} position(s) from the columns {quote(named)} and {quote(priced)}."
    notes = [note for note in notes if not note.startswith("Left out")]
    return dict(zip(names, amounts.tolist(), strict=True)), [told, *notes]


def _column(every: list[str], headings: tuple[str, ...], candidates: list[str], job: str) -> str:
    for heading in headings:
        if name := match(heading, every):
            return name
    if len(candidates) != 1:
        among = f" among {listing(candidates)}" if candidates else ""
        raise DataError(f"Cannot tell the column of {job}{among}. Head it {headings[0]!r}.")
    return candidates[0]
