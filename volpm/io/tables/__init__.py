"""Tables from files as vendors export them and spreadsheets save them."""

from volpm.io.tables.options import ReadOptions
from volpm.io.tables.series import FileReturns, read_returns
from volpm.io.tables.table import read_table

__all__ = ["FileReturns", "ReadOptions", "read_returns", "read_table"]
