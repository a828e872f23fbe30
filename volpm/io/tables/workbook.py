"""Excel workbooks to cells."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from volpm.errors import DataError, unknown_name
from volpm.io.tables.cells import Cells, kind, tidy
from volpm.io.tables.delimited import gather
from volpm.io.tables.layout import HEAD_ROWS, Row, find_layout
from volpm.io.tables.options import ReadOptions, check_size, listing, option, quote
from volpm.io.tables.vocabulary import match

XLSX_MAGIC = b"PK\x03\x04"
XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_LAST_ROW = 2**20


def read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> Cells:
    """Read the sheet asked for, or the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            sheets = _xlsx_sheets(data) if data.startswith(XLSX_MAGIC) else _xls_sheets(data)
            return _read_sheet(sheets, options, notes)
    except (DataError, MemoryError, ImportError):
        raise
    except Exception as error:  # a damaged workbook raises nearly anything in these libraries
        raise DataError(
            f"Cannot open the workbook ({quote(error)}). It may be damaged or have a password: "
            "save it again as .xlsx or as CSV."
        ) from None


def _read_sheet(sheets: dict[str, Iterator[Row]], options: ReadOptions, notes: list[str]) -> Cells:
    names = list(sheets)
    if options.sheet is not None:
        by_position = {str(position): name for position, name in enumerate(names, 1)}
        asked = match(options.sheet, names) or by_position.get(str(options.sheet))
        if asked is None:
            raise DataError(unknown_name("sheet", options.sheet, names))
        names = [asked]
    size = HEAD_ROWS + (options.header_row or 0)
    heads = {name: list(islice(sheets[name], size)) for name in names}
    lengths = {name: sum(map(_is_data, head)) for name, head in heads.items()}
    # A cover sheet has a few numbers too.
    tables = [name for name in names if lengths[name] >= min(10, max(lengths.values()))]
    if len(tables) > 1 and any(lengths.values()):
        raise DataError(f"Several sheets hold data: {listing(tables)}. Pass {option('sheet')}.")
    name = tables[0]
    if len(sheets) > 1:
        notes.append(f"Read sheet {quote(name)}.")
    width = max(map(len, heads[name]), default=0)
    head = [row + [""] * (width - len(row)) for row in heads[name]]
    layout = find_layout(head, options.header_row, notes)
    rows = enumerate(chain(head, islice(sheets[name], _LAST_ROW)), 1)
    return gather(islice(rows, layout.start, None), layout)


def _is_data(row: Row) -> bool:
    return any(kind(tidy(cell)) == "number" for cell in row)


def _text(value: Any, number_format: str) -> str:
    """A cell as text that can be read in one way only: a fraction is written without a mark."""
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        # Excel keeps times as fractions of a day, which land just short of the second.
        rounded = value + datetime.timedelta(microseconds=500)
        return rounded.isoformat(" ", "milliseconds")
    if isinstance(value, bool):
        return str(int(value))
    if not isinstance(value, int | float):
        return str(value)
    is_percent = "%" in number_format and '"%' not in number_format and "\\%" not in number_format
    number = Decimal(repr(value)).scaleb(2 * is_percent)
    sign, digits, exponent = number.as_tuple()
    if not number.is_finite():
        return ""
    whole = number == int(number)
    text = str(int(number)) if whole else f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return f"{text}%" if is_percent else text


def _trimmed(row: Row) -> Row:
    while row and not row[-1]:
        row.pop()
    return row


def _xlsx_sheets(data: bytes) -> dict[str, Iterator[Row]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), excel=True)

    import openpyxl
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    def rows(sheet: Any) -> Iterator[Row]:
        # iter_rows pads each row up to its last cell, even an empty one in column XFD.
        with sheet._get_source() as source:
            styles = {"epoch": book.epoch, "date_formats": book._date_formats}
            parser = WorkSheetParser(source, sheet._shared_strings, data_only=True, **styles)
            last = 0
            for number, cells in parser.parse():
                yield from ([] for _ in range(last + 1, min(number, _LAST_ROW + 1)))
                filled = [
                    ReadOnlyCell(sheet, **cell) for cell in cells if cell["value"] is not None
                ]
                row, last = [""] * max((cell.column for cell in filled), default=0), number
                for cell in filled:
                    row[cell.column - 1] = _text(cell.value, cell.number_format or "")
                yield _trimmed(row)

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return {sheet.title: rows(sheet) for sheet in book.worksheets}


def _xls_sheets(data: bytes) -> dict[str, Iterator[Row]]:
    check_size(len(data), excel=True)

    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), formatting_info=True)

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return _text(moment.time() if cell.value < 1 else moment, "")
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _text(cell.value, (style and style.format_str) or "")

    def rows(sheet: Any) -> Iterator[Row]:
        for row in sheet.get_rows():
            yield _trimmed(list(map(text, row)))

    return {sheet.name: rows(sheet) for sheet in book.sheets()}
