"""Columns of text to numbers. The decimal mark is decided per column, from the whole file."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from volpm.errors import DataError
from volpm.io.tables.cells import (
    MISSING,
    NUMBER,
    POWERS,
    Cells,
    distinct,
    is_text,
    matches,
    sample,
    tidy_column,
    usual_kind,
)
from volpm.io.tables.options import ReadOptions, count, listing, option, quote

_OTHER = {".": ",", ",": "."}
_COMMON_GAPS = pa.array(["", ".", "NA", "N/A", "#N/A", "null", "NULL", "-"])
_TO_FLOAT = pc.CastOptions.safe(pa.float64())
_CODES_FOR_MISSING = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
# Among returns, with either sign. CRSP has -44 to -99.
_CODES_IN_RETURNS = (9, 9.99, 44, 55, 66, 77, 88, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 99999)
# Digits that are valid with each decimal mark; thousands may be grouped the Indian way.
_VALID = {
    mark: rf"^(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{2,3}})*[{other}' ]\d{{3}})(?:[{mark}]\d*)?$"
    for mark, other in _OTHER.items()
}
_PROVES_POINT = re.compile(r"-?(?:\d*\.(?:\d{1,2}|\d{4,})|(?:0|\d{4,})\.\d+)").fullmatch


@dataclass
class Numbers:
    """The columns of numbers in a table."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    percent: set[str] = field(default_factory=set)
    # An unreadable column matters only to those who use it.
    faults: dict[str, DataError] = field(default_factory=dict)


@dataclass
class _Column:
    """A column whose cells are taken apart, and wait for a decimal mark."""

    name: str
    rows: np.ndarray
    text: Any = None
    present: np.ndarray | None = None
    parts: Any = None
    values: np.ndarray | None = None
    mark: str | None = None  # the decimal mark that the column itself proves
    example: str | None = None  # a cell that reads differently with each mark

    def fault(self, position: Any, cause: str, cure: str) -> DataError:
        cell = quote(self.text[int(position)].as_py())
        return DataError(
            f"Column {quote(self.name)} has {cell} in row {self.rows[position]}, {cause}. {cure}."
        )


def read_numbers(
    cells: Cells, options: ReadOptions, *, dotted_dates: bool, notes: list[str]
) -> Numbers:
    """Convert every column that mostly holds numbers, and leave the others out."""
    result, columns, texts = Numbers(), [], []
    for name, cell_column in zip(cells.names, cells.columns, strict=True):
        try:
            column = _take_apart(_Column(name, cells.rows), cell_column, options, notes)
        except DataError as error:
            result.faults[name] = error
            column = _Column(name, cells.rows, values=np.full(len(cells.rows), np.nan))
        if column is None:
            texts.append(name)
        else:
            columns.append(column)
    if texts:
        notes.append(f"Left out {count(len(texts), 'column')} without numbers: {listing(texts)}.")

    proven = {column.mark for column in columns if column.mark}
    for column in columns:
        try:
            if column.values is None:
                mark = options.decimal or column.mark
                mark = mark or _settle(column, proven, cells.separator, dotted_dates, notes)
                column.values = _assemble(column, mark, result.percent)
        except DataError as error:
            result.faults[column.name] = error
            column.values = np.full(len(cells.rows), np.nan)
        result.values[column.name] = _without_codes(column.name, column.values, options, notes)
    return result


def _plain_floats(column: Any, first: str) -> np.ndarray | None:
    """The quick way, for a column that holds nothing but plain numbers and common gaps."""
    # A cast that fails still visits every cell, slowly, so the first cell is asked first.
    if first.removeprefix("-").replace(".", "", 1).isdecimal():
        with suppress(pa.ArrowInvalid):
            return pc.call_function("cast", [column], _TO_FLOAT).to_numpy()
    column = pc.if_else(pc.is_in(column, _COMMON_GAPS), None, column)
    with suppress(pa.ArrowInvalid):
        pc.cast(column[:50], options=_TO_FLOAT)
        return pc.cast(column, options=_TO_FLOAT).to_numpy()
    return None


def _take_apart(
    column: _Column, cells: Any, options: ReadOptions, notes: list[str]
) -> _Column | None:
    if not is_text(cells):
        if pa.types.is_timestamp(cells.type):
            return None
        column.values = cells.cast(pa.float64(), safe=False).to_numpy()
        return column
    first = cells[0].as_py()
    if options.decimal != "," and (values := _plain_floats(cells, first)) is not None:
        if _PROVES_POINT(first) or any(map(_PROVES_POINT, sample(cells))):
            column.mark = "."
        if column.mark or options.decimal or not pc.any(pc.match_substring(cells, ".")).as_py():
            column.values = values
            return column

    text = tidy_column(cells)
    present = ~matches(text, MISSING)
    if options.missing:
        present &= ~pc.is_in(text, pa.array(options.missing)).to_numpy()
    text, column.rows = text.filter(pa.array(present)), column.rows[present]
    column.text = text
    usual = usual_kind(sample(text, 50))
    if usual in ("date", "time"):
        return None
    if usual == "text" and matches(text, NUMBER).mean() < 0.5:
        flags, codes = distinct(pc.utf8_lower(text))
        if not set(flags) <= {"true", "false"}:
            return None
        column.values = np.full(len(present), np.nan)
        column.values[present] = (np.array(flags) == "true")[codes]
        return column

    parts = pc.extract_regex(text, NUMBER)
    unread = parts.is_null().to_numpy()
    if unread.any():
        garbled = unread & matches(text, r"(?i)\d|^[-+]?(inf|infinity|∞)$")
        if garbled.any():
            first = int(np.argmax(garbled))
            cure = f"Correct it, or pass {option('missing', text[first].as_py()[:60])}"
            raise column.fault(first, "which is not a finite number", cure)
        notes.append(
            f"In column {quote(column.name)}, took {count(int(unread.sum()), 'cell')} of text as "
            f"missing: {listing(pc.unique(text.filter(pa.array(unread))).to_pylist(), 3)}."
        )
        present[present] = ~unread
        read = pa.array(~unread)
        parts, column.text, column.rows = (
            parts.filter(read),
            text.filter(read),
            column.rows[~unread],
        )
    column.parts, column.present = parts, present
    _find_mark(column, options.decimal)
    return column


def _find_mark(column: _Column, given: str | None) -> None:
    digits = pc.struct_field(column.parts, "digits")
    valid = {mark: matches(digits, pattern) for mark, pattern in _VALID.items()}
    possible = [mark for mark in given or ".," if valid[mark].all()]
    if not possible:
        mark = given or max(valid, key=lambda mark: valid[mark].sum())
        raise column.fault(
            np.argmin(valid[mark]),
            f"which is not a number with {mark!r} as the decimal mark",
            f"Write the column in one way, or pass {option('decimal' if given else 'missing')}",
        )
    if len(possible) == 1:
        column.mark = possible[0]
        return
    marked = matches(digits, "[.,]")
    if not marked.any():
        return
    column.example = digits[int(np.argmax(marked))].as_py()
    # 987 beside 1.002: decimals with their zeros cut would also show one or two places.
    if marked.sum() >= 50 and matches(digits, r"^[1-9]\d\d$").any():
        column.mark = "," if "." in column.example else "."


def _settle(
    column: _Column, proven: set[str], separator: str | None, dotted_dates: bool, notes: list[str]
) -> str:
    """The decimal mark of a column in which every mark has three digits after it."""
    if column.example is None:
        return "."
    if len(proven) == 1:
        return next(iter(proven))
    seen = "." if "." in column.example else ","
    continental = separator == ";" or dotted_dates
    if not proven and seen == "." and (separator == "," or not continental):
        if separator != ",":
            notes.append(
                f"In column {quote(column.name)}, took the point in {column.example} as a decimal "
                f"point. If it marks thousands, pass {option('decimal', ',')}."
            )
        return "."
    if not proven and seen == "," and separator == ("," if not continental else ";"):
        mark = "," if continental else "."
        notes.append(
            f"In column {quote(column.name)}, took the comma in {column.example} as a "
            f"{'decimal' if continental else 'thousands'} mark. If it is not, pass "
            f"{option('decimal', _OTHER[mark])}."
        )
        return mark
    raise DataError(
        f"In column {quote(column.name)}, {quote(column.example)} could be "
        f"{column.example.replace(seen, '.')} or {column.example.replace(seen, '')}, and nothing "
        f"in the file tells which. Pass {option('decimal', '.')} or {option('decimal', ',')}."
    )


def _assemble(column: _Column, mark: str, percent: set[str]) -> np.ndarray:
    assert column.present is not None
    digits = pc.struct_field(column.parts, "digits")
    for grouping in (_OTHER[mark], "'", " "):
        digits = pc.replace_substring(digits, grouping, "")
    digits = pc.replace_substring(digits, ",", ".")

    # The exponent stays text, so that 22.27K is exactly the float 22270.
    written, at = distinct(pc.struct_field(column.parts, "exponent"))
    exponent = np.array([int(text or 0) for text in written], dtype=int)[at]
    written, at = distinct(pc.struct_field(column.parts, "power"))
    exponent += np.array([POWERS.get(text, 0) for text in written], dtype=int)[at]
    if exponent.any():
        digits = pc.binary_join_element_wise(digits, pa.array(exponent).cast(pa.string()), "e")
    numbers = pc.cast(digits, pa.float64()).to_numpy()

    sides = [pc.struct_field(column.parts, side) for side in ("before", "after")]
    affixes, at = distinct(pc.binary_join_element_wise(*sides, ""))
    for i, affix in enumerate(affixes):
        if re.sub(r"[^-+()]", "", affix) not in ("", "-", "+", "()", "(-)"):
            raise column.fault(np.argmax(at == i), "whose sign is unclear", "Correct it")
    signs = np.array([-1.0 if "-" in affix or "(" in affix else 1.0 for affix in affixes])
    units = np.array([re.sub(r"[-+() ]", "", affix) for affix in affixes], dtype=str)
    if "%" in units:
        percent.add(column.name)
    # A bare number may stand among dollars, but among percentages it could be a fraction.
    telling = ((units != "") | ("%" in units))[at] & (numbers != 0)
    if len(set(units)) > 1 and telling.any():
        odd = telling & (units != units[at[np.argmax(telling)]])[at]
        if odd.any():
            raise column.fault(np.argmax(odd), "in another unit than above", "Use one unit")
    values = np.full(len(column.present), np.nan)
    values[column.present] = numbers * signs[at]
    return values


def _codes(values: np.ndarray) -> np.ndarray:
    size = np.abs(values)
    if np.fmax.reduce(size, initial=0) in _CODES_IN_RETURNS:
        coded = np.isin(size, _CODES_IN_RETURNS)
        rest = values[~coded & ~np.isnan(values)]
        are_returns = len(rest) >= 20 and 0.1 < np.mean(rest < 0) < 0.9
        if are_returns and (far := coded & (size > 3 * np.abs(rest).max())).any():
            return np.asarray(far)
    low = values < -90
    return low & np.isin(values[low], _CODES_FOR_MISSING).all() if low.any() else low


def _without_codes(
    name: str, values: np.ndarray, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """Blank the user's codes for a gap, and the usual ones where they lie far from the rest."""
    codes = [float(word) for word in options.missing if re.fullmatch(r"-?\d+\.?\d*", word)]
    if codes:
        values = np.where(np.isin(values, codes), np.nan, values)
    if (low := _codes(values)).any():
        notes.append(
            f"In column {quote(name)}, took {values[low][0]:g} as the code for a missing value, "
            f"in {count(int(low.sum()), 'row')}."
        )
        values = np.where(low, np.nan, values)
    return values
