"""Tables from files as vendors export them and spreadsheets save them."""

from volpm.data.files.options import ReadOptions
from volpm.data.files.series import FileReturns, read_returns
from volpm.data.files.table import read_table

__all__ = ["FileReturns", "ReadOptions", "read_returns", "read_table"]
