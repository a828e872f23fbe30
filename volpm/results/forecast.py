"""The forecast from the end of a path, for one parameter vector or a batch of draws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from volpm.arguments import check_tail_probability, fixed_seed, whole_number
from volpm.data.returns import label
from volpm.errors import ModelError, unknown_name
from volpm.models.core.likelihood import Likelihood
from volpm.models.expectations import expected_variance, infinite_steps
from volpm.models.model import Model
from volpm.paths.future import future_terms
from volpm.paths.origin import Origin
from volpm.paths.scenarios import Breakdown, Scenarios, return_moments
from volpm.paths.simulation import shape_of
from volpm.paths.tails import check_paths, return_tails

METHODS = ("analytic", "simulation", "bootstrap")
PATHS = 10_000
MOMENTS = ("mean", "variance", "return_variance", "cumulative_variance")


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The future of a series, by step. Step 1 is the period after `origin`, the last return.

    Its state is plain: `_moments` has a row by step for each of `MOMENTS`, and `_scenarios` holds
    the arrays and the integer seed from which paths are drawn when a quantile first needs them.

    Attributes
    ----------
    method : str
        How the expectations were found: "analytic", "simulation" or "bootstrap".
    notes : tuple of str
        What to know before relying on the forecast.
    """

    _scenarios: Scenarios
    _moments: np.ndarray
    method: str
    notes: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        """The model that made the forecast."""
        return self._scenarios.origin.model

    @property
    def origin(self) -> Any:
        """The date, or the position, of the last return that the forecast has seen."""
        return self._scenarios.origin.label

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return self._moments.shape[1]

    @property
    def mean(self) -> pd.Series:
        """The expected return of each step."""
        return self._moment("mean")

    @property
    def variance(self) -> pd.Series:
        """The expectation of each step's conditional variance, ``E s^2``. It may be infinite."""
        return self._moment("variance")

    @property
    def volatility(self) -> pd.Series:
        """The square root of `variance`."""
        return self._by_step(np.sqrt(self._moments[1]), "volatility")

    @property
    def return_variance(self) -> pd.Series:
        """The variance of each step's return: `variance`, plus that of an uncertain mean."""
        return self._moment("return_variance")

    @property
    def cumulative_variance(self) -> pd.Series:
        """The variance of the sum of the returns from step 1 to each step."""
        return self._moment("cumulative_variance")

    @property
    def mc_error(self) -> pd.Series:
        """The standard error that simulating shocks leaves in `variance`; 0 where it is exact."""
        errors = np.zeros(self.horizon)
        if self.method != "analytic" and self.horizon > 1:
            errors[1:] = self._scenarios.paths[1, 1:].std(axis=1) / self._scenarios.count**0.5
        return self._by_step(np.where(np.isinf(self._moments[1]), 0.0, errors), "mc_error")

    @property
    def table(self) -> pd.DataFrame:
        """`mean`, `variance`, `return_variance` and `cumulative_variance`, by step."""
        return pd.DataFrame(self._moments.T.copy(), self._steps, list(MOMENTS))

    @property
    def simulated_returns(self) -> pd.DataFrame:
        """The simulated returns, with a row for each step and a column for each path."""
        return pd.DataFrame(self._scenarios.paths[0].copy(), self._steps)

    def value_at_risk(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The loss that is exceeded with probability `level`: ``P(return < -VaR) = level``.

        It is positive for a loss, and in the units of the returns. With `cumulative` it is of the
        sum of the returns up to each step. Step 1 is exact; later steps are simulated.
        """
        return self._by_step(self._losses(level, cumulative)[0], "value_at_risk")

    def expected_shortfall(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The mean loss beyond `value_at_risk`: ``-E[return | return < -VaR]``."""
        return self._by_step(self._losses(level, cumulative)[1], "expected_shortfall")

    def quantile(self, probability: float, *, cumulative: bool = False) -> pd.Series:
        """The return, or the cumulative return, that is undershot with this probability."""
        _check_probability("probability", probability)
        return self._by_step(return_tails(self._scenarios, probability, cumulative)[0], "quantile")

    def interval(self, coverage: float = 0.95, *, cumulative: bool = False) -> pd.DataFrame:
        """The central interval of the return, or of the cumulative one: ``lower``, ``upper``."""
        _check_probability("coverage", coverage)
        ends = {"lower": (1 - coverage) / 2, "upper": (1 + coverage) / 2}
        return pd.DataFrame({k: self.quantile(p, cumulative=cumulative) for k, p in ends.items()})

    def variance_quantile(self, probability: float = 0.5) -> pd.Series:
        """A quantile of each step's conditional variance. It exists where `variance` does not."""
        _check_probability("probability", probability)
        quantiles = np.full(self.horizon, np.quantile(self._scenarios.first_step[1], probability))
        if self.horizon > 1:
            check_paths(self._scenarios.count, probability)
            quantiles[1:] = np.quantile(self._scenarios.paths[1, 1:], probability, axis=1)
        return self._by_step(quantiles, "variance_quantile")

    def _losses(self, level: float, cumulative: bool) -> np.ndarray:
        """Value at risk and expected shortfall, by step."""
        check_tail_probability("level", level)
        losses = -return_tails(self._scenarios, level, cumulative)
        if self.method != "bootstrap" and np.isinf(self._moments[1]).any():
            # The shortfall exists only where the volatility has a mean.
            origin = self._scenarios.origin
            shape = shape_of(origin.model, origin.theta)
            arguments = (origin.model, origin.theta, origin.state, self._scenarios.x, shape)
            losses[1, infinite_steps(*arguments, power=0.5)] = np.inf
        return losses

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, self.horizon + 1, name="step")

    def _by_step(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), self._steps, name=name, copy=False)

    def _moment(self, name: str) -> pd.Series:
        return self._by_step(self._moments[MOMENTS.index(name)], name)

    @property
    def _title(self) -> str:
        return f"Forecast from {label(self.origin)} ({self.method}): {self.model.label}"

    def __repr__(self) -> str:
        return "\n".join([self._title, self.table.to_string(max_rows=24), *self.notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<p><b>{escape(self._title)}</b></p>{self.table.to_html(max_rows=24)}{notes}"


def forecast(
    likelihood: Likelihood,
    theta: np.ndarray,
    horizon: int = 1,
    x: Any = None,
    *,
    method: str | None = None,
    paths: int = PATHS,
    seed: Any = 0,
) -> Forecast:
    """Forecast from the end of a sample; the options are those of ``Fit.forecast``.

    `theta` is one parameter vector, or a matrix with a row for each posterior draw. Draws give
    the posterior predictive law: an equal mixture, in which each has its own filtered state.
    """
    residuals = residuals_of(likelihood, theta) if method == "bootstrap" else None
    return forecast_from(Origin.of(likelihood, theta), horizon, x, method, paths, seed, residuals)


def residuals_of(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
    """The standardised residuals that count, with a row for each draw."""
    return likelihood.paths(np.atleast_2d(theta), "z")[0, :, likelihood.skip :]


def forecast_from(
    origin: Origin,
    horizon: int,
    x: Any,
    method: str | None,
    paths: int,
    seed: Any,
    residuals: np.ndarray | None,
) -> Forecast:
    """As `forecast`, from an origin. The method "bootstrap" needs `residuals`."""
    horizon, draws = whole_number("horizon", horizon, 1), len(origin.theta)
    check_method(method)
    count = draws * math.ceil(whole_number("paths", paths, 1) / draws)
    terms, notes = future_terms(origin, horizon, x)
    scenarios = Scenarios(origin, terms, count, fixed_seed(seed), residuals)
    model, variance, largest = origin.model, None, 0.0
    infinite = np.zeros(horizon, dtype=bool)
    if horizon == 1:
        variance = scenarios.first_step[1][:, None]
    elif method != "bootstrap":
        arguments = (model, origin.theta, origin.state, terms, shape_of(model, origin.theta))
        variance = None if method == "simulation" else expected_variance(*arguments)
        infinite = infinite_steps(*arguments) if variance is None else np.isinf(variance).any(0)
    if variance is None:
        if method == "analytic":
            raise ModelError(
                f"The expected variance of {model.family.label} has no closed form beyond one "
                "step. Leave method out, or pass method='simulation'."
            )
        (variance, largest), method = scenarios.mean_variance(), method or "simulation"
    elif not (variance > 0).all():
        raise Breakdown("The expected variance is not positive. Check the parameters.")
    variance[:, 0] = scenarios.first_step[1]

    with np.errstate(invalid="ignore", over="ignore"):
        mean, *spreads = return_moments(scenarios, np.where(infinite, 0.0, variance))
        moments = np.array([mean, variance.mean(axis=0), *spreads])
    if infinite.any():
        moments[1:, infinite] = np.inf
        if model.mean.in_mean in ("variance", "volatility"):
            moments[0, infinite] = np.nan
        notes += (
            f"The expected variance is infinite from step {infinite.argmax() + 1}: "
            f"{model.family.label} turns {type(model.shocks).__name__} shocks into a variance "
            "without a mean. Quantiles exist: use variance_quantile(), interval() and "
            "value_at_risk(), or method='bootstrap'.",
        )
    elif largest > max(0.05, 20 / count):
        notes += (
            f"One path makes up {largest:.0%} of the last step's simulated variance, so that mean "
            "is rough and may not exist. Pass more paths, or use variance_quantile().",
        )
    return Forecast(scenarios, moments, method or "analytic", notes)


def check_method(method: str | None) -> None:
    """Refuse an unknown way to forecast."""
    if method is not None and method not in METHODS:
        raise ModelError(unknown_name("method of forecasting", method, METHODS))


def _check_probability(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ModelError(f"{name} must lie strictly between 0 and 1, not {value!r:.60}.")
