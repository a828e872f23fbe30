"""The portfolio that a backtest holds after each origin."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from volpm.data.dates import as_dates, as_pandas, comparable
from volpm.data.returns import as_floats, check_dates, label
from volpm.errors import DataError
from volpm.models.tree.specification import Specification
from volpm.paths.outlook import checked_weights


def weights_by_row(model: Specification, weights: Any, index: pd.Index, first: int) -> np.ndarray:
    """Fixed weights as a vector. From a table by date: a row for each of `index`, which has the
    latest weights that are dated on or before it. None is needed before the row `first`.
    """
    if not isinstance(table := as_pandas(weights), pd.DataFrame):
        return checked_weights(model, weights)
    check_dates(table)
    columns = checked_weights(model, pd.Series(range(1, table.shape[1] + 1), table.columns))
    dates, periods = comparable(as_dates(table.index), as_dates(index), "The weights")
    if (rows := dates.searchsorted(periods, "right") - 1)[first] < 0:
        raise DataError(
            f"The weights begin after the first origin, {label(index[first])}. A row is held from "
            "the end of its own date, so give one for that date or earlier."
        )
    values = np.pad(as_floats(table), ((0, 0), (1, 0)))[:, columns.astype(int)][
        rows.clip(rows[first])
    ]
    if not (finite := np.isfinite(values)).all():
        row, k = np.argwhere(~finite)[0]
        raise DataError(
            f"The weight of {model.layout.series[k]!r} is missing or infinite on "
            f"{label(index[max(row, first)])}. Write 0 for a series that is not held."
        )
    return np.asarray(values)
