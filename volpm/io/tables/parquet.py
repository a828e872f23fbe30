"""Parquet files to cells, with their types kept."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from volpm.errors import DataError
from volpm.io.tables.cells import Cells
from volpm.io.tables.layout import unique_names
from volpm.io.tables.options import check_shape, check_size, quote
from volpm.io.tables.vocabulary import role

PARQUET_MAGIC = b"PAR1"


def read_parquet(data: bytes) -> Cells:
    """Read the columns, after checking the size that the file declares."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_shape(about.num_rows, about.num_columns)
        check_size(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        table = file.read()
        columns = list(map(_plain, table.columns))
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(
            f"The Parquet file is cut short or damaged ({quote(error)}). Save it again."
        ) from None

    # pandas stores its index last, and a (field, ticker) name as the text of a tuple.
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name in table.column_names]
    order = sorted(range(len(names)), key=lambda i: bool(names[i]))
    pairs = {i: m.groups() for i in order if (m := re.match(r"\('(.*)', '(.*)'\)$", names[i]))}
    if sum(bool(role(b)) - bool(role(a)) for a, b in pairs.values()) > 0:
        pairs = {i: pair[::-1] for i, pair in pairs.items()}
    several = len({ticker for _, ticker in pairs.values() if ticker}) > 1
    series = {}
    for i, (field, ticker) in pairs.items():
        names[i] = f"{field} {ticker}".strip() if several else field or ticker
        if several and field and ticker:
            series[names[i]] = (field, ticker)
    return Cells(
        unique_names([names[i].strip() for i in order]),
        [columns[i] for i in order],
        np.arange(1, table.num_rows + 1),
        series=series,
    )


def _plain(column: Any) -> Any:
    """A column as strings, numbers or timestamps; anything else is left empty."""
    types, dtype = pa.types, column.type
    if getattr(dtype, "extension_name", "") == "pandas.period":
        periods = dtype.to_pandas_dtype().__from_arrow__(column)
        return pa.chunked_array([pa.array(periods.to_timestamp())])
    if types.is_nested(dtype) or types.is_binary(dtype) or types.is_duration(dtype):
        return pa.chunked_array([pa.nulls(len(column), pa.float64())])
    if types.is_dictionary(dtype):
        return _plain(column.cast(dtype.value_type))
    if types.is_date(dtype):
        return column.cast(pa.timestamp("us"))
    if types.is_boolean(dtype) or types.is_decimal(dtype):
        return column.cast(pa.float64())
    if types.is_integer(dtype) or types.is_floating(dtype) or types.is_timestamp(dtype):
        return column
    return column.cast(pa.string()).fill_null("")
