"""Forecasts and updates of a path."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from volpm.forecasting.origin import Origin
from volpm.qml.likelihood import Likelihood

if TYPE_CHECKING:
    from volpm.forecasting.forecast import Forecast


class ForecastMethods:
    """Forecasts and updates of a path."""

    _likelihood: Likelihood
    _theta: np.ndarray

    def forecast(
        self,
        horizon: int = 1,
        x: Any = None,
        *,
        method: str | None = None,
        paths: int = 10_000,
        seed: Any = 0,
    ) -> Forecast:
        """Forecast the `horizon` periods after the last return, at these parameters.

        The variance of step ``k`` is ``E[s^2(T + k) | data up to T]``.

        Parameters
        ----------
        x : str, mapping, DataFrame or array, optional
            The covariates after the last return, where the forecast needs them: a path whose
            first row belongs to step 1, a number, or the rule "last" or "mean". A mapping gives
            one of these for each covariate. Dated rows are taken from after the last return.
        method : "analytic", "simulation" or "bootstrap", optional
            By default the closed form where there is one, and otherwise simulation from the shock
            law. "bootstrap" resamples the standardised residuals (filtered historical simulation).
        paths : int
            The number of simulated paths. Quantiles beyond step 1 always need them.
        seed : int, numpy.random.Generator or None
            The default makes the result repeatable.

        Examples
        --------
        >>> import volpm as vp
        >>> params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
        >>> ahead = vp.filter(vp.GARCH(), params, [2.0], start=1.0).forecast(3)
        >>> ahead.variance.round(3).to_dict()
        {1: 1.3, 2: 1.27, 3: 1.243}
        >>> print(ahead.value_at_risk(0.01)[1].round(2))
        2.65
        """
        from volpm.forecasting.forecast import forecast_from, residuals_of

        residuals = residuals_of(self._likelihood, self._theta) if method == "bootstrap" else None
        return forecast_from(self._origin, horizon, x, method, paths, seed, residuals)

    @cached_property
    def _origin(self) -> Origin:
        return Origin.of(self._likelihood, self._theta)
