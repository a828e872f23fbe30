"""A time-of-day factor: estimated, divided out of returns, and put back in forecasts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from volpm.data import intraday
from volpm.data.dates import as_dates, as_pandas, as_series
from volpm.data.returns import as_floats, check_dates
from volpm.data.sample import Sample
from volpm.data.sessions import DAY, Sessions, market_zone, ticks
from volpm.errors import DataError, ModelError
from volpm.models.tree.specification import Specification
from volpm.results.forecast import Forecast

#: The share of rows that may be strays, at times without a factor of their own.
STRAYS = 0.05


@dataclass(frozen=True, eq=False)
class TimeOfDay:
    """The result of `volpm.time_of_day`.

    Attributes
    ----------
    factors : pandas.Series
        The relative volatility by time since midnight in `zone`. Its mean square is 1. In a fit of
        several series it is a frame, with a column for each.
    """

    factors: pd.Series | pd.DataFrame
    _sessions: Sessions
    #: Whether the returns' times had a zone. If not, and `zone` is one, they were in UTC.
    _zoned: bool

    @property
    def zone(self) -> Any:
        """The zone whose clocks the market follows; None if the times are local already."""
        return self._sessions.zone

    def remove(self, y: pd.Series) -> pd.Series:
        """Dated returns, each divided by the factor of its time."""
        factors = self._checked(getattr(y := as_series(y), "index", None))
        return y.div(factors.T, axis=0)

    def restore(self, result: Any) -> Any:
        """A forecast of the divided returns, or a dated path such as their volatility, with the
        factors put back. A forecast's steps go through the bars of the week in turn.
        """
        if not isinstance(result, Forecast):
            factors = self._checked(getattr(result := as_pandas(result), "index", None))
            return result.mul(factors.T, axis=0)
        factors = self._ahead(result.origin, result.horizon)
        return replace(result, _outlook=result._outlook.scaled(factors))

    def _ahead(self, origin: Any, horizon: int) -> np.ndarray:
        return self._at(self._sessions.after(self._times(pd.Index([origin]))[0], horizon))

    def _times(self, index: Any) -> pd.DatetimeIndex:
        if not isinstance(index, pd.Index) or not isinstance(
            index := as_dates(index), pd.DatetimeIndex
        ):
            raise DataError("The time of day is read from the index. Pass a Series with times.")
        if (index.tz is not None) != self._zoned:
            raise DataError(
                "Of these times and those that the factors came from, only one has a time zone. "
                "Give both theirs, with tz_localize."
            )
        return index

    def _nearest(self, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """For each row the place of the nearest time that has a factor, and the way from there."""
        known = self.factors.index.as_unit("us").asi8
        around = np.concatenate([known[-1:] - DAY, known, known[:1] + DAY])
        times = ticks(self._times(index), self.zone) % DAY
        places = ((around[:-1] + around[1:]) // 2).searchsorted(times)
        return (places - 1) % len(known), times - around[places]

    def _at(self, index: pd.Index) -> np.ndarray:
        """The factor of each row, along the last axis. A stray has that of the nearest time."""
        return np.asarray(self.factors.to_numpy()[self._nearest(index)[0]].T)

    def _checked(self, index: Any) -> np.ndarray:
        """As `_at`, where strays are few. One alone must lie between two bars."""
        places, offsets = self._nearest(index)
        strays = np.flatnonzero(offsets)
        inside = len(strays) == 1 and 2 * abs(offsets[strays[0]]) <= self._sessions.bar
        if len(strays) > STRAYS * len(index) and not inside:
            time = self.factors.index[places[strays[0]]] + pd.Timedelta(offsets[strays[0]], "us")
            raise DataError(
                f"There is no factor for {intraday.time_text(time)}. Use the bars of the returns "
                "that the factors came from. If the clocks have changed, give the times of both "
                "in the exchange's zone."
            )
        return np.asarray(self.factors.to_numpy()[places].T)

    def _of_series(self, number: int | list[int]) -> TimeOfDay:
        own = self.factors.iloc[:, number] if self.factors.ndim > 1 else self.factors
        return replace(self, factors=own if own.ndim > 1 else own.rename("factor"))

    def _divided(self, sample: Sample) -> Sample:
        return replace(sample, y=sample.y / self._checked(sample.index))


def check_model(model: Specification) -> None:
    """Refuse a model that reads more than returns, which alone are divided."""
    if not model.observes_as_given or len(model.drivers) > model.width:
        raise ModelError(
            f"The time of day is for a model of returns alone, not for {model.label}. "
            "Divide each series by its own factors first."
        )


def divided(model: Specification, sample: Sample, choice: Any) -> tuple[Sample, TimeOfDay | None]:
    """The sample that a model reads under the option ``time_of_day``, and the factors."""
    if not isinstance(choice, bool | np.bool_ | TimeOfDay | None):
        raise ModelError(f"time_of_day is True, False or a TimeOfDay, not {choice!r:.60}.")
    if not choice:
        return sample, None
    check_model(model)
    if not isinstance(choice, TimeOfDay):
        each = [time_of_day(pd.Series(y, sample.index).dropna()) for y in sample.returns]
        factors = pd.concat([own.factors for own in each], axis=1, keys=sample.names)
        choice = replace(each[0], factors=factors) if model.width > 1 else each[0]
    elif choice.factors.ndim > 1 and tuple(choice.factors.columns) != sample.names:
        raise DataError(f"These factors are for the series {list(choice.factors)}. Use those.")
    return choice._divided(sample), choice


def time_of_day(y: pd.Series) -> TimeOfDay:
    """Estimate how the volatility of intraday returns depends on the time of day.

    The first return of a session spans the night, and so gets a factor of its own. To have a
    fit keep the factors, pass ``time_of_day=True`` to `volpm.fit` instead.

    Parameters
    ----------
    y : pandas.Series
        Returns of regular bars over ten days or more, in the exchange's time zone. Where
        the sessions open by the clocks of another zone, as in UTC, that zone is found.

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
    if not isinstance(y := as_series(y), pd.Series) or not intraday.is_intraday(y.index):
        raise DataError("The time of day needs one Series of returns, with several times a day.")
    check_dates(y)
    y = pd.Series(as_floats(y), as_dates(y.index)).dropna()
    return estimated(y, market_zone(y.index))


def estimated(y: pd.Series, zone: Any) -> TimeOfDay:
    """From returns without gaps, by the clocks of `zone`."""
    local = ticks(y.index, zone)
    sessions = Sessions.of(local, zone)
    times, places, counts = np.unique(local % DAY, return_inverse=True, return_counts=True)
    kept = (np.isin(times, sessions.times) | (counts >= intraday.FEWEST_DAYS))[places]
    if kept.mean() < 1 - STRAYS or len(np.unique(places[kept])) * intraday.FEWEST_DAYS > len(y):
        raise DataError(
            f"Each time of day needs about {intraday.FEWEST_DAYS} returns. Use more days, or "
            "regular bars: y.resample('5min', label='right', closed='right').sum(min_count=1)"
            ".dropna()."
        )
    factors = intraday.factors(y[kept].set_axis(local[kept].view("M8[us]"))).rename("factor")
    if not (usable := np.isfinite(factors) & (factors > 0)).all():
        raise DataError(
            f"The returns at {intraday.time_text(usable.idxmin())} are all zero or not finite. "
            "Drop the times at which the market is shut."
        )
    if 2 * len(sessions.times) < len(factors):  # Trading is so thin that most bars lack a return.
        sessions = Sessions.every(local[kept], zone)
    return TimeOfDay(factors, sessions, y.index.tz is not None)
