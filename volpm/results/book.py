"""The risk of a book of positions, in money."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.returns import label
from volpm.notes import Note
from volpm.paths.positions import Positions
from volpm.results.frames import series_index
from volpm.results.sources import Noted

RISKS = ("value_at_risk", "expected_shortfall")


@dataclass(frozen=True, eq=False, repr=False)
class Book:
    """The profit and loss from the origin up to each step, from `Forecast.book`.

    Losses are positive. All figures of one level come from the same paths.
    """

    _positions: Positions
    _names: tuple[Any, ...]
    _forecast: Noted

    @property
    def amounts(self) -> pd.Series:
        """What each position is worth at the origin."""
        return pd.Series(self._positions.amounts, series_index(self._names), name="amounts")

    @property
    def origin(self) -> Any:
        """The date, or the position, of the last return."""
        return self._positions.ahead.scenarios.origin.label

    @property
    def notes(self) -> tuple[Note, ...]:
        """Those of its forecast."""
        return self._forecast.notes

    def value_at_risk(self, level: float = 0.01, *, cumulative: bool = True) -> pd.Series:
        """By step, the loss that is exceeded with probability `level`. Unless it is `cumulative`,
        it is the loss of that step alone.
        """
        return self.table(level, cumulative=cumulative)["value_at_risk"]

    def expected_shortfall(self, level: float = 0.01, *, cumulative: bool = True) -> pd.Series:
        """By step, the mean loss beyond `value_at_risk`."""
        return self.table(level, cumulative=cumulative)["expected_shortfall"]

    def table(self, level: float = 0.01, *, cumulative: bool = True) -> pd.DataFrame:
        """Both figures, by step."""
        return self._by_step(0.0 - self._positions.figures(level, cumulative)[:2].T, RISKS)

    def risk_error(self, level: float = 0.01, *, cumulative: bool = True) -> pd.DataFrame:
        """The standard errors that simulation leaves in them."""
        return self._by_step(self._positions.figures(level, cumulative)[2:].T, RISKS)

    def contributions(self, level: float = 0.01) -> pd.DataFrame:
        """Each position's mean loss beyond the book's `value_at_risk`, as steps by series.

        They add up to `expected_shortfall`. That of a hedge is negative.
        """
        return self._by_step(self._positions.contributions(level), series_index(self._names))

    def _by_step(self, values: np.ndarray, columns: Any) -> pd.DataFrame:
        steps = pd.RangeIndex(1, len(values) + 1, name="step")
        return pd.DataFrame(values, steps, pd.Index(columns), copy=True)

    def __repr__(self) -> str:
        amounts = self._positions.amounts
        return (
            f"<Book of {np.count_nonzero(amounts):,} position(s) from {label(self.origin)}: "
            f"net {amounts.sum():,.6g}, gross {np.abs(amounts).sum():,.6g}>"
        )
