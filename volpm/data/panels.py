"""The series of a panel and their covariates, in the forms that users give them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.dates import as_pandas, columns_of, is_table
from volpm.data.returns import as_floats, check_dates
from volpm.data.sample import covariate_columns
from volpm.errors import DataError


def _columns(frame: pd.DataFrame, cut: slice) -> Any:
    part = frame.iloc[:, cut]
    if (part.dtypes == np.float64).all():
        return part.to_numpy().T
    return [column.to_numpy() for _, column in part.items()]


def series_of(y: Any) -> tuple[pd.Index, pd.Index | None, Callable[[slice], Any]]:
    """The names, the index that all share if there is one, and a way to get some of the series."""
    index = None
    series: Callable[[slice], Any]
    if isinstance(y := as_pandas(y), pd.DataFrame):
        check_dates(y)
        # The index travels once, not with each column.
        names, index, series = y.columns, y.index, partial(_columns, y.copy(deep=False))
    elif isinstance(y := dict(columns_of(y)) if is_table(y) else y, Mapping):
        names, series = pd.Index(list(y), tupleize_cols=False), partial(getitem, list(y.values()))
    elif (values := as_floats(y)).ndim == 2:
        names, series = pd.RangeIndex(values.shape[1]), partial(getitem, values.T)
    else:
        raise DataError("fit_many needs a column for each series. For one series, use vp.fit.")
    if names.has_duplicates:
        raise DataError(f"Two series are called {names[names.duplicated()][0]!r}. Rename one.")
    if names.empty:
        raise DataError("There are no series to fit. Check how the data were read.")
    return names, index, series


def covariates_of(
    x: Any, names: pd.Index
) -> tuple[dict[str, Any], list[str], Callable[[Hashable], Any]]:
    """The covariates that all series share, the names of all, and a way to get a series' own."""
    if isinstance(x, pd.DataFrame) and x.columns.nlevels == 2:
        x = {key: x[key] for key in x.columns.unique(0)}
    elif isinstance(x, pd.DataFrame) and len(names) > 1 and set(x.columns) == set(names):
        raise DataError(
            "x has a column for each series, but a frame is shared by all of them. To give each "
            "its own column, name the covariate: x={'rv': frame}."
        )
    if not isinstance(x, Mapping):
        common = covariate_columns(x)
        return common, list(common), _nothing
    frames = {str(key): as_pandas(value) for key, value in x.items()}
    wide = {key: frame for key, frame in frames.items() if isinstance(frame, pd.DataFrame)}
    by_covariate = any(frame.columns.isin(names).any() for frame in wide.values())
    keyed = [key for key in x if key in names]
    if keyed and not (by_covariate and len(keyed) < len(x)):
        columns = (name for key in keyed for name in covariate_columns(x[key]))
        return {}, list(dict.fromkeys(columns)), x.get
    common = {str(key): value for key, value in x.items() if str(key) not in wide}
    if wide and not by_covariate:
        raise DataError(
            "Neither the keys of x nor the columns of its frames name any series of y. Key it by "
            "series, or give each covariate a frame with a column for each series."
        )
    return common, [str(key) for key in x], partial(_own_columns, wide)


def _own_columns(wide: Mapping[str, pd.DataFrame], name: Hashable) -> dict[str, Any]:
    return {key: frame[name] for key, frame in wide.items() if name in frame}


def _nothing(name: Hashable) -> None:
    return None
