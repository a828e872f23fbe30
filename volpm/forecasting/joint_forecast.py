"""Forecasts of a covariance matrix, and of a portfolio's risk."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from volpm.arguments import check_tail_probability, fixed_seed, whole_number
from volpm.data.returns import as_floats, label
from volpm.errors import DataError, ModelError, unknown_name
from volpm.forecasting.joint_simulation import correlated_shocks, mean_matrices, share_of_variance
from volpm.models.core.programs import program_of
from volpm.models.expectations import infinite_steps
from volpm.models.joint_programs import spillover_paths, state_slots
from volpm.models.laws.shocks import Normal
from volpm.models.model import Model
from volpm.models.multivariate.ccc import CCC
from volpm.paths.future import future_terms
from volpm.paths.origin import Origin
from volpm.paths.simulation import shape_of
from volpm.paths.tails import check_paths, residual_tails, sample_tails
from volpm.qml.joint_likelihood import JointLikelihood
from volpm.results.forecast import check_method, forecast_from


@dataclass(frozen=True, eq=False, repr=False)
class JointForecast:
    """The future of several series, by step. Step 1 is the period after `origin`.

    Its state is plain: the parameters, the means and variances as ``(step, series)``, and what
    paths are drawn from when first needed. That is the final states (one if there are
    spillovers, else one for each series, with its future covariates), any residuals to resample,
    a count and an integer seed.

    Attributes
    ----------
    model : CCC
    origin : object
        The date, or the position, of the last returns that the forecast has seen.
    method : str
        How the variances were found: "analytic", "simulation" or "bootstrap".
    notes : tuple of str
    """

    model: CCC
    origin: Any
    method: str
    notes: tuple[str, ...]
    _columns: tuple[Any, ...]
    _theta: np.ndarray
    _moments: np.ndarray
    _states: tuple[np.ndarray, ...]
    _terms: tuple[np.ndarray, ...]
    _residuals: np.ndarray | None
    _count: int
    _seed: int

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return self._moments.shape[1]

    @property
    def mean(self) -> pd.DataFrame:
        """The expected returns, with a row for each step."""
        return pd.DataFrame(self._moments[0].copy(), self._steps, list(self._columns))

    @property
    def variance(self) -> pd.DataFrame:
        """The expected conditional variances ``E h``, with a row for each step."""
        return pd.DataFrame(self._moments[1].copy(), self._steps, list(self._columns))

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of `variance`."""
        return self.variance**0.5

    def covariance(self, step: int = 1) -> pd.DataFrame:
        """The expected conditional covariance matrix, ``R[i, j] E sqrt(h[i] h[j])``.

        Beyond step 1 that is less than ``R[i, j] sqrt(E h[i] E h[j])``, by a factor that has no
        closed form and is simulated.
        """
        step = whole_number("step", step, 1, self.horizon)
        return pd.DataFrame(self._covariance(step - 1), list(self._columns), list(self._columns))

    def portfolio(self, weights: Any) -> PortfolioForecast:
        """The forecast of the returns' weighted sum, with weights that stay the same.

        `weights` is a list in the order of the series, or a mapping in which a series that is
        left out weighs nothing. They need not add up to 1.
        """
        names = self.model.names
        if hasattr(weights, "items"):
            named = {str(name): weight for name, weight in weights.items()}
            if strays := [name for name in named if name not in names]:
                raise DataError(unknown_name("series", strays[0], names))
            weights = [named.get(name, 0.0) for name in names]
        values = as_floats(weights)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise DataError(
                f"Give a finite weight for each of the {len(names)} series, or a mapping from "
                "name to weight."
            )
        return PortfolioForecast(self, values.copy())

    def _covariance(self, row: int) -> np.ndarray:
        volatility = np.sqrt(self._moments[1, row])
        matrix = self.model.layout.correlation(self._theta) * np.outer(volatility, volatility)
        if row:
            simulated = self._paths[1][:, :, row]
            simulated = simulated / np.linalg.norm(simulated, axis=1, keepdims=True)
            matrix *= simulated @ simulated.T
            np.fill_diagonal(matrix, self._moments[1, row])
        return matrix

    def _first_tails(self, weights: np.ndarray, level: float) -> np.ndarray | None:
        """A portfolio's quantile and tail mean about its mean at step 1, where they are exact."""
        if self._residuals is not None:
            return residual_tails(self._residuals @ (weights * np.sqrt(self._moments[1, 0])), level)
        if not all(own.shocks.gaussian for own in self.model.own_models):
            return None
        scale = np.sqrt(weights @ self._covariance(0) @ weights)
        return np.array([Normal().quantile(level), Normal().tail_mean(level)]) * float(scale)

    def _without_shortfall(self, held: np.ndarray) -> np.ndarray:
        """The steps at which the volatility of a series that is held has no mean."""
        steps = np.zeros(self.horizon, dtype=bool)
        infinite = np.isinf(self._moments[1]).any(axis=0) & held
        for k, (own, theta, state, terms) in enumerate(self._separate):
            if infinite[k]:
                shape = shape_of(own, theta[None])
                steps |= infinite_steps(own, theta[None], state[None], terms, shape, power=0.5)
        return steps

    @property
    def _separate(self) -> list[tuple[Model, np.ndarray, np.ndarray, np.ndarray]]:
        """In a diagonal model: each series' model, parameters, final state and future terms."""
        thetas = [self._theta[part] for part in self.model.layout.equations]
        return list(zip(self.model.own_models, thetas, self._states, self._terms, strict=False))

    @cached_property
    def _paths(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Simulated returns, volatilities and residuals, each as ``(series, path, step)``."""
        size = (self._count, self.horizon)
        if self._residuals is None:
            z = correlated_shocks(self.model, self._theta, size, self._seed)
        else:
            picks = np.random.default_rng(self._seed).integers(len(self._residuals), size=size)
            z = self._residuals.T[:, picks]
        if self.model.diagonal:
            y, volatility = np.empty((2, *z.shape))
            for k, (own, theta, state, terms) in enumerate(self._separate):
                kernel = program_of(own, "state", True).values("y", "volatility")
                y[k], volatility[k] = kernel([*theta, 0, *state], [z[k], *terms.T])[1]
            e = np.multiply(z, volatility, out=z)
        else:
            volatility, y = spillover_paths(
                self.model, self._theta, self._states[0], z, simulating=True
            )
            e = y
        if not np.isfinite(y.sum()):
            raise ModelError(
                "A simulated path breaks down: a variance overflows. Shorten the horizon, or "
                "check the parameters."
            )
        return y, volatility, e

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, self.horizon + 1, name="step")

    def __repr__(self) -> str:
        title = f"Variances forecast from {label(self.origin)} ({self.method}): {self.model.label}"
        return "\n".join([title, self.variance.to_string(max_rows=24, max_cols=8), *self.notes])


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioForecast:
    """The future of a weighted sum of returns, by step."""

    _forecast: JointForecast
    _weights: np.ndarray

    @property
    def mean(self) -> pd.Series:
        """The expected return of each step."""
        return self._by_step(self._forecast._moments[0][:, self._held] @ self._stakes, "mean")

    @property
    def variance(self) -> pd.Series:
        """``w' H w``, for each step's expected conditional covariance matrix ``H``."""
        ahead, held = self._forecast, np.ix_(self._held, self._held)
        with np.errstate(invalid="ignore"):
            matrices = np.array([ahead._covariance(row)[held] for row in range(ahead.horizon)])
            variances = matrices @ self._stakes @ self._stakes
        return self._by_step(np.where(np.isfinite(variances), variances, np.inf), "variance")

    @property
    def cumulative_variance(self) -> pd.Series:
        """The variance of the sum of the portfolio's returns from step 1 to each step."""
        totals = self.variance.to_numpy().cumsum()
        means = [own.mean for own in self._forecast.model.own_models]
        if len(totals) > 1 and any(mean.ar or mean.ma or mean.in_mean for mean in means):
            # A shock moves the later means too.
            y, _, e = (np.tensordot(self._weights, p, 1).cumsum(1) for p in self._forecast._paths)
            totals[1:] *= (y.var(axis=0) / e.var(axis=0))[1:] if self._held.any() else 1
        return self._by_step(totals, "cumulative_variance")

    def value_at_risk(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The loss that is exceeded with probability `level`: ``P(return < -VaR) = level``.

        With `cumulative` it is of the sum of the returns up to each step. Step 1 is exact for
        normal or resampled shocks; the rest is simulated.
        """
        return self._by_step(-self._tails(level, cumulative)[0], "value_at_risk")

    def expected_shortfall(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The mean loss beyond `value_at_risk`."""
        losses = -self._tails(level, cumulative)[1]
        losses[self._forecast._without_shortfall(self._held)] = np.inf
        return self._by_step(losses, "expected_shortfall")

    def _tails(self, level: float, cumulative: bool) -> np.ndarray:
        check_tail_probability("level", level)
        ahead = self._forecast
        first = ahead._first_tails(self._weights, level)
        tails = np.empty((2, 1))
        if first is None or ahead.horizon > 1:
            check_paths(ahead._count, level)
            y = np.tensordot(self._weights, ahead._paths[0], 1)
            tails = sample_tails((y.cumsum(axis=1) if cumulative else y).T, level)
        if first is not None:
            tails[:, 0] = first + ahead._moments[0, 0] @ self._weights
        return tails

    @property
    def _held(self) -> np.ndarray:
        return np.asarray(self._weights != 0)

    @property
    def _stakes(self) -> np.ndarray:
        return np.asarray(self._weights[self._held])

    def _by_step(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._forecast._steps, name=name)

    def __repr__(self) -> str:
        table = pd.concat([self.mean, self.variance, self.cumulative_variance], axis=1)
        title = f"Portfolio forecast from {label(self._forecast.origin)}"
        return "\n".join([title, table.to_string(max_rows=24), *self._forecast.notes])


def expected_variances(
    model: CCC, theta: np.ndarray, state: np.ndarray, horizon: int
) -> np.ndarray:
    """With spillovers, ``E h`` as ``(step, series)``: the recursion is linear in it."""
    omega, blocks = mean_matrices(model, theta)
    known = dict(zip(state_slots(model), state, strict=True))
    variances = np.tile(omega, (horizon, 1))
    for t in range(horizon):
        for block, matrices in blocks.items():
            for lag, matrix in matrices.items():
                if lag <= t:
                    variances[t] += matrix @ variances[t - lag] * share_of_variance(block)
                else:
                    variances[t] += matrix @ [known[block, k, lag - t] for k in range(len(omega))]
    return variances


def forecast_joint(
    likelihood: JointLikelihood,
    theta: np.ndarray,
    horizon: int,
    x: Any,
    method: str | None,
    paths: int,
    seed: Any,
) -> JointForecast:
    """Forecast from the end of a sample; the options are those of ``Fit.forecast``."""
    horizon, count = whole_number("horizon", horizon, 1), whole_number("paths", paths, 1)
    check_method(method)
    model, seed, residuals = likelihood.model, fixed_seed(seed), None
    if x is not None and not any(own.terms for own in model.own_models):
        raise ModelError("x was given, but the model has no covariates. Drop x.")
    if method == "bootstrap":
        volatility, e = likelihood.paths(theta)
        residuals = (e / volatility).T[likelihood.skip :]
    if model.diagonal:
        parts = zip(likelihood.own, model.layout.equations, strict=True)
        origins, futures = (
            [Origin.of(item, theta[at]) for item, at in parts],
            _own_futures(model, x),
        )
        own = [
            forecast_from(origin, horizon, futures[k], method, count, seed, _column(residuals, k))
            for k, origin in enumerate(origins)
        ]
        states = tuple(origin.state[0] for origin in origins)
        terms = tuple(future_terms(o, horizon, f)[0] for o, f in zip(origins, futures, strict=True))
        moments = np.stack([[item.mean, item.variance] for item in own], axis=-1)
        notes = [f"{n}: {note}" for n, f in zip(model.names, own, strict=True) for note in f.notes]
        method = method or max(item.method for item in own)
    else:
        states, terms, notes = (likelihood.final_state(theta),), (), []
        variances = expected_variances(model, theta, states[0], horizon)
        moments = np.array([np.zeros(variances.shape), variances])
    columns = tuple(item.sample.name for item in likelihood.own)
    about = (model, likelihood.sample.index[-1], method or "analytic", tuple(notes), columns)
    result = JointForecast(*about, theta, moments, states, terms, residuals, count, seed)
    if not model.diagonal and horizon > 1 and method in ("simulation", "bootstrap"):
        simulated = np.mean(result._paths[1] ** 2, axis=1).T
        moments = np.array([moments[0], np.vstack([moments[1, :1], simulated[1:]])])
        return replace(result, _moments=moments)
    return result


def _column(residuals: np.ndarray | None, series: int) -> np.ndarray | None:
    return None if residuals is None else residuals.T[[series]]


def _own_futures(model: CCC, x: Any) -> list[Any]:
    """Each series' part of the future covariates."""
    used = [{term.name for term in own.terms} for own in model.own_models]
    if not isinstance(x, Mapping):
        return [x if names else None for names in used]
    known = sorted(set().union(*used))
    if strays := [name for name in x if str(name) not in known]:
        raise DataError(unknown_name("covariate", strays[0], known))
    return [{k: v for k, v in x.items() if str(k) in names} or None for names in used]
