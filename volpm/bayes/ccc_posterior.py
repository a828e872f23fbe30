"""The result of `volpm.sample` for several series."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from volpm.bayes.sampled import PosteriorStationarity, Sampled, tails
from volpm.qml.joint_likelihood import JointLikelihood
from volpm.results.joint_filtered import JointFiltered

if TYPE_CHECKING:
    from volpm.forecasting.joint_forecast import JointForecast

#: A forecast mixes this many evenly spaced draws.
FORECAST_DRAWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class JointPosterior(Sampled):
    """Draws of a `CCC` model's parameters.

    In `idata` each block is a variable whose coordinate is what its labels have in brackets, so
    ArviZ prints the labels of `draws`.
    """

    _likelihood: JointLikelihood

    @property
    def correlation(self) -> pd.DataFrame:
        """The posterior mean of ``R``."""
        return JointFiltered(self._likelihood, self._thetas.mean(axis=0), math.nan).correlation

    def volatility(self, level: float = 0.95, *, draws: int = 500) -> pd.DataFrame:
        """The ``mean`` and the ``lower`` and ``upper`` bands, each with a column for each series.

        They come from at most `draws` evenly spaced draws.
        """
        ends, likelihood = tails(level), self._likelihood
        paths = np.array([likelihood.paths(self._thetas[k])[0] for k in self._spaced(draws)])
        rows = np.vstack([paths.mean(axis=0), *np.quantile(paths, ends, axis=0)])
        header = pd.MultiIndex.from_product([["mean", "lower", "upper"], likelihood.model.names])
        return pd.DataFrame(rows.T, likelihood.sample.index, header)

    def stationarity(self, *, draws: int = 100) -> PosteriorStationarity:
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
    ) -> JointForecast:
        """The posterior predictive forecast: a mixture over 200 evenly spaced draws."""
        from volpm.forecasting.joint_mixture import forecast_mixture

        thetas = self._thetas[self._spaced(FORECAST_DRAWS)]
        return forecast_mixture(self._likelihood, thetas, horizon, x, method, paths, seed)

    def _stationarity_at(self, k: int) -> tuple[float, float, float, bool | None]:
        found = JointFiltered(self._likelihood, self._thetas[k], math.nan).stationarity(seed=k)
        return found.lyapunov, found.persistence, found.half_life, found.stationary

    def _pointwise(self) -> np.ndarray:
        return np.array([self._likelihood.period_logliks(theta) for theta in self._thetas])
