"""The correlations and covariances of a path of several series, date by date."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.returns import label
from volpm.errors import DataError, unknown_name
from volpm.models.tree.dependence import Correlations
from volpm.models.tree.specification import Specification
from volpm.results import frames
from volpm.results.base import OnPath


class PathCorrelations(OnPath):
    """Each is dated as the volatility is: it was expected for its period, from the data before."""

    @property
    def correlation(self) -> pd.DataFrame:
        """The matrix ``R`` of several series; where it moves, its target ``C`` or else its mean.

        Under a copula that is the copula's own. The returns' correlations, as the other members
        give them, are then a little smaller.
        """
        return frames.correlation(self._likelihood, self._theta)

    def correlation_at(self, date: Any) -> pd.DataFrame:
        """The conditional correlation matrix on a date of the sample."""
        return frames.by_pair(self._likelihood.sample, self._correlations.at(self._row(date)))

    def covariance_at(self, date: Any) -> pd.DataFrame:
        """The conditional covariance matrix on a date of the sample."""
        correlations = self.correlation_at(date)
        volatility = (self._paths[0] * self._factors)[:, self._row(date)]
        return correlations * np.outer(volatility, volatility)

    def correlation_between(self, first: Any, second: Any) -> pd.Series:
        """The conditional correlation of two series, by date."""
        correlations, likelihood = self._correlations, self._likelihood
        i, j = (series_number(likelihood.model, name) for name in (first, second))
        rho = correlations.of_pairs(np.array([i]), np.array([j]))[0] if i != j else 1.0
        return pd.Series(rho, likelihood.sample.index, name=f"{first}, {second}")

    @cached_property
    def _correlations(self) -> Correlations:
        return self._likelihood.model.dependence.along(self._likelihood, self._theta)

    def _row(self, date: Any) -> int:
        index = self._likelihood.sample.index
        try:
            rows = np.atleast_1d(np.arange(len(index))[index.get_loc(date)])
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            rows = np.zeros(0)
        if len(rows) != 1:
            raise DataError(
                f"{date!r:.60} is not one date of the sample, which runs from {label(index[0])} to "
                f"{label(index[-1])}. Choose one that has a return, or use forecast() beyond the "
                "last."
            )
        return int(rows[0])


def series_number(model: Specification, name: object) -> int:
    if str(name) not in model.layout.series:
        raise DataError(unknown_name("series", str(name), model.layout.series))
    return model.layout.series.index(str(name))
