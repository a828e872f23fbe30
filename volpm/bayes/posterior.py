"""The result of `volpm.sample` for one series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from volpm.bayes.drawing import Request
from volpm.bayes.future_out import FutureOut, leave_future_out
from volpm.bayes.sampled import PosteriorStationarity, Sampled, tails
from volpm.errors import ModelError
from volpm.models.core.likelihood import Likelihood

if TYPE_CHECKING:
    from volpm.results.forecast import Forecast

#: The most numbers that the paths of all draws take up at once.
PATH_MEMORY = 2**23


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Sampled):
    """Draws of a model's parameters. Paths and pointwise terms are computed when asked for.

    In `idata` each block is a variable, with its lags as a coordinate.
    """

    _likelihood: Likelihood
    #: How to sample again. A file does not keep it.
    _request: Request | None = None

    def volatility(self, level: float = 0.95) -> pd.DataFrame:
        """The volatility by date: its ``mean``, and the ``lower`` and ``upper`` credible bands."""
        ends, sample = tails(level), self._likelihood.sample
        paths = self._likelihood.paths(self._thetas, "volatility")[0]
        step = max(PATH_MEMORY // len(paths), 1)
        bands = [
            np.quantile(paths[:, first : first + step].T.copy(), ends, axis=1, overwrite_input=True)
            for first in range(0, len(sample), step)
        ]
        columns = np.c_[paths.mean(axis=0), np.hstack(bands).T]
        return pd.DataFrame(columns, sample.index, ["mean", "lower", "upper"])

    def leave_future_out(
        self, first: int, *, threshold: float = 0.7, random_seed: Any = 0
    ) -> FutureOut:
        """The log density of each return after the `first` ones, given only those before it.

        Draws from an earlier sample are reweighted by Pareto-smoothed importance sampling, and
        sampled again when the Pareto k passes `threshold` (Bürkner, Gabry and Vehtari, 2020).
        """
        if self._request is None:
            raise ModelError(
                "Leave-future-out samples again, and a saved posterior does not keep its priors. "
                "Call vp.sample, then leave_future_out on its result."
            )
        return leave_future_out(self._likelihood, self._request, first, threshold, random_seed)

    def stationarity(self, *, draws: int = 1000) -> PosteriorStationarity:
        """The probability of stationarity, over at most `draws` evenly spaced draws."""
        return self._stationarity(draws)

    def forecast(
        self,
        horizon: int = 1,
        x: Any = None,
        *,
        method: str | None = None,
        paths: int = 10_000,
        seed: Any = 0,
    ) -> Forecast:
        """The posterior predictive forecast, with the options and the result of `Fit.forecast`."""
        from volpm.results.forecast import forecast

        return forecast(
            self._likelihood, self._thetas, horizon, x, method=method, paths=paths, seed=seed
        )

    def _stationarity_at(self, k: int) -> tuple[float, float, float, bool | None]:
        from volpm.theoretical.dynamics import Dynamics
        from volpm.theoretical.stationarity import exponent, persistence

        dynamics = Dynamics(self.model, self._thetas[k], self._likelihood.sample.columns)
        value, _, verdict = exponent(dynamics, k, periods=20_000)
        return value, *persistence(dynamics), verdict.holds

    def _pointwise(self) -> np.ndarray:
        return np.asarray(self._likelihood.paths(self._thetas, "loglik")[0])
