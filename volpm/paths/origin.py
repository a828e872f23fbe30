"""All that the future of a path depends on, at a size that does not grow with its past."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.dates import rows_at
from volpm.data.gaps import age_note, missed, on_weekdays
from volpm.data.returns import as_floats
from volpm.data.sample import Sample
from volpm.data.schedule import Schedule
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification

_DRAWS_AT_ONCE = 128  # each needs its whole path in memory


@dataclass(frozen=True, eq=False)
class Origin:
    """The end of a path, for one parameter vector or for several draws.

    Attributes
    ----------
    theta, state : arrays with a row for each draw
        The parameters, and the settings with which a program of the start ``state`` continues.
    index : pandas.Index
        The labels of the last periods, as many as the longest lag of a covariate and at least one.
    labelled : bool
        Whether the returns had an index of their own.
    recent : mapping
        Each covariate's last rows, as many as its longest lag; NaN where not yet observed.
    totals : mapping
        Each covariate's number of rows so far, their sum and their sum of squares.
    last : mapping
        Each covariate's latest observed value.
    calendar : tuple
        The sample's ``common_dates`` and ``unread``.
    ages : array
        For each of several series, the periods that it has missed since its last return.
    schedule : Schedule
        When the returns have their periods. It refers to the sample's index, and copies nothing.
    """

    model: Specification
    theta: np.ndarray
    state: np.ndarray
    index: pd.Index
    labelled: bool
    recent: Mapping[str, np.ndarray]
    totals: Mapping[str, np.ndarray]
    last: Mapping[str, float]
    calendar: tuple[bool, pd.Index | None]
    ages: np.ndarray
    schedule: Schedule

    @classmethod
    def of(cls, likelihood: Likelihood, theta: np.ndarray) -> Origin:
        """The end of a sample, for a vector `theta` or a matrix with a row for each draw."""
        draws = np.atleast_2d(theta)
        states = [
            likelihood.state(draws[first : first + _DRAWS_AT_ONCE])
            for first in range(0, len(draws), _DRAWS_AT_ONCE)
        ]
        return cls.after(likelihood.model, likelihood.sample, draws, np.concatenate(states))

    @classmethod
    def after(
        cls, model: Specification, sample: Sample, theta: np.ndarray, state: np.ndarray
    ) -> Origin:
        """The end of a sample whose final `state` is known."""
        n, depth = len(sample), max([1, *(term.lag for term in model.terms)])
        recent = {name: rows[n:].copy() for name, rows in sample.history.items()}
        totals = {name: totals_of(rows[-n:]) for name, rows in sample.history.items()}
        last = {name: last_of(rows[-depth - 1 :]) for name, rows in sample.history.items()}
        index = sample.index[-depth:]
        ages = np.zeros(model.width, dtype=int)
        if sample.ragged and np.isnan(sample.y[:, -1]).any():
            ages = missed(~np.isnan(sample.y), sample.index)[:, -1]
        calendar = (sample.common_dates, sample.unread), ages, Schedule(sample.index)
        return cls(model, theta, state, index, sample.labelled, recent, totals, last, *calendar)

    @property
    def label(self) -> Any:
        """The date, or the position, of the last return."""
        return self.index[-1]

    def notes(self) -> list[str]:
        """On the series that have missed the last periods."""
        if self.model.width > 1:
            ages = zip(self.model.layout.series, self.ages.tolist(), strict=True)
            return [f"{name}: {age_note(age)}" for name, age in ages if age]
        unread = self.calendar[1]
        return [age_note(n)] if unread is not None and (n := on_weekdays(unread).sum()) else []

    def rows_before(self, name: str, column: pd.Series) -> np.ndarray:
        """A covariate's `recent` rows, with those not yet observed taken from a dated `column`."""
        rows = self.recent[name].copy()
        late = -1 - np.flatnonzero(np.isnan(rows[::-1][: len(self.index)]))
        if len(late):
            rows[late] = self.values_at(name, column, self.index[late])
        return rows

    def values_at(self, name: str, column: pd.Series, dates: pd.Index) -> np.ndarray:
        """A dated covariate in some periods of the returns; NaN where it has no row."""
        rows = rows_at(column.index, dates, f"Covariate {name!r}", self.schedule.daily)
        values = np.full(len(dates), np.nan)
        values[rows >= 0] = as_floats(column, flags=True)[rows[rows >= 0]]
        return values


def totals_of(rows: np.ndarray) -> np.ndarray:
    """The number of observed rows, their sum and their sum of squares."""
    observed = rows[~np.isnan(rows)]
    return np.array([len(observed), observed.sum(), np.square(observed).sum()])


def last_of(rows: np.ndarray) -> float:
    """The latest observed row, or NaN."""
    observed = rows[~np.isnan(rows)]
    return float(observed[-1]) if len(observed) else np.nan
