"""The members of a result that a switching model has."""

from __future__ import annotations

import pandas as pd

from volpm.paths.regimes import Regimes
from volpm.results.base import OnPath


class PathRegimes(OnPath):
    def regimes(self, kind: str = "smoothed") -> pd.DataFrame:
        """The probability of each regime in each period, with a column for each, calmest first.

        Parameters
        ----------
        kind : "predicted", "filtered" or "smoothed"
            Given the returns before the period, up to it, or all of them.

        Examples
        --------
        >>> import volpm as vp
        >>> y = vp.log_returns(vp.datasets.ecb_rates()["JPY"])[:1500]
        >>> vp.fit(vp.MarkovSwitching(vp.GARCH()), y).regimes("filtered").shape
        (1500, 2)
        """
        regimes, index = Regimes.of(self._likelihood, self._theta), self._likelihood.sample.index
        return pd.DataFrame(
            regimes.probabilities(kind), index, pd.Index(regimes.numbers, name="regime")
        )

    def likeliest_regimes(self) -> pd.Series:
        """The sequence of regimes that is the most probable as a whole."""
        path = Regimes.of(self._likelihood, self._theta).likeliest
        return pd.Series(path, self._likelihood.sample.index, name="regime")

    def transition_matrix(self) -> pd.DataFrame:
        """The probability of moving from the row's regime to the column's, in one period."""
        *_, matrix, numbers = Regimes.of(self._likelihood, self._theta)
        return pd.DataFrame(matrix, pd.Index(numbers, name="from"), pd.Index(numbers, name="to"))
