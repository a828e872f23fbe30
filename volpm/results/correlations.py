"""The correlations and covariances of a path of several series, date by date."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from volpm.data.returns import label
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.core.correlation import unit_diagonal
from volpm.models.core.likelihood import Likelihood
from volpm.results import frames


class PathCorrelations:
    """Each is dated as the volatility is: it was expected for its period, from the data before."""

    if TYPE_CHECKING:

        @property
        def _likelihood(self) -> Likelihood: ...

        @property
        def _theta(self) -> np.ndarray: ...

        @cached_property
        def _paths(self) -> np.ndarray: ...

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix ``R`` of several series; where it moves, its target ``C``."""
        if self._likelihood.model.dynamic:
            return frames.by_pair(self._likelihood.sample, self._moving.start.target.copy())
        return frames.correlation(self._likelihood, self._theta)

    def correlation_at(self, date: Any) -> pd.DataFrame:
        """The conditional correlation matrix on a date of the sample."""
        row = self._row(date)
        if not self._likelihood.model.dynamic:
            return self.correlation
        return frames.by_pair(self._likelihood.sample, unit_diagonal(self._moving.state(row).q))

    def covariance_at(self, date: Any) -> pd.DataFrame:
        """The conditional covariance matrix on a date of the sample."""
        volatility = self._paths[0][:, self._row(date)]
        return self.correlation_at(date) * np.outer(volatility, volatility)

    def correlation_between(self, first: Any, second: Any) -> pd.Series:
        """The conditional correlation of two series, by date."""
        likelihood, names = self._several, self._several.model.layout.series
        if strays := [name for name in map(str, (first, second)) if name not in names]:
            raise DataError(unknown_name("series", strays[0], names))
        i, j = names.index(str(first)), names.index(str(second))
        rho = (
            self._moving.of_pairs(i, j)[0]
            if likelihood.model.dynamic
            else self.correlation.iat[i, j]
        )
        return pd.Series(rho, likelihood.sample.index, name=f"{first}, {second}")

    @property
    def _several(self) -> Likelihood:
        if not self._likelihood.model.several:
            raise ModelError("One series has no correlation. Fit several, with vp.DCC.")
        return self._likelihood

    @cached_property
    def _moving(self) -> Any:
        return self._likelihood.correlation_path(self._theta, self._paths[1] / self._paths[0])

    def _row(self, date: Any) -> int:
        index = self._several.sample.index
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
