"""A time-of-day factor: estimated, divided out of returns, and put back in forecasts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from volpm.data import intraday
from volpm.data.returns import as_floats, check_dates
from volpm.errors import DataError
from volpm.results.forecast import Forecast


@dataclass(frozen=True, eq=False)
class TimeOfDay:
    """The result of `volpm.time_of_day`.

    Attributes
    ----------
    factors : pandas.Series
        The relative volatility by local time since midnight. Its mean square is 1.
    """

    factors: pd.Series

    def remove(self, y: pd.Series) -> pd.Series:
        """Dated returns, each divided by the factor of its time."""
        return y / self.factors.to_numpy()[self._places(getattr(y, "index", None))]

    def restore(self, result: Any) -> Any:
        """A forecast of the divided returns, or a dated path such as their volatility, with the
        factors put back. A forecast's steps go through the times of day in turn.
        """
        values = self.factors.to_numpy()
        if not isinstance(result, Forecast):
            return result.mul(values[self._places(getattr(result, "index", None))], axis=0)
        (last,) = self._places(pd.Index([result.origin]))
        steps = np.arange(last + 1, last + 1 + result.horizon) % len(values)
        return Forecast(result._outlook.scaled(values[steps]), result._names)

    def _places(self, index: Any) -> np.ndarray:
        if not isinstance(index, pd.DatetimeIndex):
            raise DataError("The time of day is read from the index. Pass a Series with times.")
        places = self.factors.index.get_indexer(times := intraday.clock(index))
        if (places < 0).any():
            raise DataError(
                f"There is no factor for {intraday.time_text(times[places < 0][0])}. Use the time "
                "zone and the bars of the returns that the factors came from."
            )
        return np.asarray(places)


def time_of_day(y: pd.Series) -> TimeOfDay:
    """Estimate how the volatility of intraday returns depends on the time of day.

    The first return of a session spans the night, and so gets a factor of its own.

    Parameters
    ----------
    y : pandas.Series
        Returns of regular bars over ten days or more, in the exchange's local time.

    Examples
    --------
    >>> import volpm as vp
    >>> times = pd.date_range("2024-01-01", periods=4000, freq="6h")
    >>> y = pd.Series(np.random.default_rng(0).normal(size=4000), times)
    >>> y[::4] *= 3
    >>> season = time_of_day(y)
    >>> ahead = season.restore(vp.fit(vp.GARCH(), season.remove(y)).forecast(2))
    >>> round(ahead.volatility[1] / ahead.volatility[2])
    3
    """
    if not isinstance(y, pd.Series) or not intraday.is_intraday(y.index):
        raise DataError("The time of day needs one Series of returns, with several times a day.")
    check_dates(y)
    y = pd.Series(as_floats(y), y.index).dropna()
    if intraday.clock(y.index).nunique() * intraday.FEWEST_DAYS > len(y):
        raise DataError(
            f"Each time of day needs about {intraday.FEWEST_DAYS} returns. Use more days, or "
            "regular bars: y.resample('5min', label='right', closed='right').sum(min_count=1)"
            ".dropna()."
        )
    factors = intraday.factors(y).rename("factor")
    if not (usable := np.isfinite(factors) & (factors > 0)).all():
        raise DataError(
            f"The returns at {intraday.time_text(usable.idxmin())} are all zero or not finite. "
            "Drop the times at which the market is shut."
        )
    return TimeOfDay(factors)
