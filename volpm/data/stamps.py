"""What the dates of two series say about how they may be matched."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd


def calendar_days(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The local date of each row."""
    return index.tz_localize(None).normalize()


def daily_across_zones(indexes: Sequence[pd.Index]) -> list[pd.DatetimeIndex] | None:
    """The local dates of daily bars from several time zones, unless they share their instants."""
    if not all(isinstance(index, pd.DatetimeIndex) for index in indexes):
        return None
    if len(zones := {str(index.tz) for index in indexes}) == 1:
        return None
    days = [calendar_days(index) for index in indexes]
    if not all(own.is_unique for own in days):
        return None
    if "None" not in zones:
        first, *others = (index.tz_convert("UTC") for index in indexes)
        if all(
            first.isin(own).sum() >= days[0].isin(d).sum()
            for own, d in zip(others, days[1:], strict=True)
        ):
            return None
    return days


def _step(index: pd.Index) -> pd.Timedelta:
    return (index[1:] - index[:-1]).median()


def is_slower(index: pd.Index, than: pd.Index) -> bool:
    """Whether one row of the first commonly spans more than one of the second."""
    dated = all(isinstance(own, pd.DatetimeIndex) and len(own) > 1 for own in (index, than))
    return dated and _step(index) > 1.5 * _step(than)


def opens_its_period(index: pd.DatetimeIndex) -> pd.DateOffset | None:
    """The length of the days, weeks, months or years that begin at these dates, if they do."""
    days = _step(index).round("D").days  # A change of the clocks shortens a step.
    if days == 1 and index.is_normalized:
        return pd.DateOffset(days=1)
    if 6 <= days <= 8:
        return pd.DateOffset(weeks=1) if np.isin(index.day_of_week, (6, 0)).mean() > 0.8 else None
    if days >= 28 and (index.day <= 5).mean() > 0.8:
        return pd.DateOffset(months=round(days / 30.4))
    return None


def in_zone_of(column: pd.Series, index: pd.Index) -> pd.Series:
    """A daily covariate, stamped at its own midnights, at those of the returns' zone."""
    dated = isinstance(column.index, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex)
    if not (dated and column.index.is_normalized and index.is_normalized):
        return column
    days = calendar_days(column.index)
    return column.set_axis(days.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward"))
