"""Forecasts and updates of a path."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from volpm.errors import ModelError, VolpmWarning
from volpm.estimation.estimate import estimate
from volpm.inference.diagnostics.notes import NOT_CONVERGED, price_warning
from volpm.models.core.likelihood import Likelihood
from volpm.models.model import prepare
from volpm.paths.origin import Origin

if TYPE_CHECKING:
    from volpm.results.filtered import Filtered
    from volpm.results.fit import Fit
    from volpm.results.forecast import Forecast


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
        from volpm.results.forecast import forecast_from, residuals_of

        residuals = residuals_of(self._likelihood, self._theta) if method == "bootstrap" else None
        return forecast_from(self._origin, horizon, x, method, paths, seed, residuals)

    def update(self, y: Any, x: Any = None) -> Filtered:
        """Take in new returns at these parameters, at a cost that does not grow with the history.

        The result is what `volpm.filter` gives on the joined sample from the same start-up
        values. It has no standard errors, which belong to the earlier sample; `refit` gives them.

        Parameters
        ----------
        y : Series, array or number
            The returns that directly follow the last one. An overlap is refused, so they need
            dates if the earlier returns had them.
        x : DataFrame, Series, mapping or array, optional
            The covariates of the new periods. Dated rows of other periods are passed over.

        Examples
        --------
        >>> import volpm as vp
        >>> params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
        >>> later = vp.filter(vp.GARCH(), params, [2.0], start=1.0).update([0.5])
        >>> (later.volatility**2).round(2).tolist()
        [1.0, 1.3]
        """
        from volpm.results.updated import Updated

        return Updated._after(self, y, x)  # type: ignore[arg-type]

    def refit(self, y: Any = None, x: Any = None) -> Fit:
        """Estimate again, searching from these parameters.

        What was fixed stays fixed, and ``start``, ``skip`` and ``cov`` are kept.

        Parameters
        ----------
        y, x : optional
            A whole new sample, as in `volpm.fit`. By default this result's own, updates included.

        Examples
        --------
        >>> import volpm as vp
        >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
        >>> vp.fit(vp.GARCH(), y[:1000]).update(y[1000:1250]).refit().nobs
        1250
        """
        from volpm.results.fit import Fit

        base: Any = getattr(self, "_base", self)
        first, theta = base._likelihood, dict(enumerate(self._theta.tolist()))
        if y is None:
            if x is not None:
                raise ModelError("x was given without y. Pass both, or neither.")
            likelihood = replace(first, sample=self._likelihood.sample)
        else:
            rule = "backcast" if first.start == "backcast" else "sample"
            start = first.settings[0] if first.start == "first" else rule
            likelihood = Likelihood.of(*prepare(first.model, y, x), start, first.skip)
            if warning := price_warning(likelihood):
                warnings.warn(warning, VolpmWarning, stacklevel=2)
        held = np.flatnonzero(~base._estimate.estimated).tolist() if isinstance(base, Fit) else []
        found = estimate(likelihood, {k: theta[k] for k in held}, theta)
        if not found.converged:
            warnings.warn(NOT_CONVERGED, VolpmWarning, stacklevel=2)
        return Fit._of(found, getattr(base, "cov_kind", "robust"))

    @cached_property
    def _origin(self) -> Origin:
        return Origin.of(self._likelihood, self._theta)
