"""The result of `volpm.sample`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.bayes.posterior.future_out import FutureOut, leave_future_out
from volpm.bayes.posterior.idata import CHAINS, parameters_in, with_pointwise
from volpm.bayes.posterior.saving import describe
from volpm.bayes.sampling.chains import Request
from volpm.bayes.sampling.diagnostics import mixing
from volpm.bayes.versions import datasets
from volpm.data.returns import label
from volpm.errors import ModelError
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification
from volpm.notes import Note
from volpm.paths.origin import Origin
from volpm.paths.outlook import outlook
from volpm.paths.residuals import Residuals, shock_source
from volpm.results import formats, frames
from volpm.results.forecast import Forecast
from volpm.results.summary import Summary
from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.long_run import long_run
from volpm.theoretical.stationarity import exponent, persistence

#: The most numbers that are sorted at once, for the bands of a path.
PATH_MEMORY = 2**23


@dataclass(frozen=True)
class PosteriorStationarity:
    """Stationarity over the posterior.

    Attributes
    ----------
    probability : float
        The probability of strict stationarity, a negative Lyapunov exponent.
    probability_mean_reverting : float
        That of a persistence below 1. For GARCH and GJR it is that of a finite variance.
    draws : DataFrame
        ``lyapunov``, ``persistence``, ``half_life`` and ``stationary`` for each draw used.
    """

    probability: float
    probability_mean_reverting: float
    draws: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Over {len(self.draws):,} draws, P(strictly stationary) = {self.probability:.3f} "
            f"and P(persistence < 1) = {self.probability_mean_reverting:.3f}."
        )


def central(level: Any) -> list[float]:
    """The probabilities at the two ends of a central interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - float(level)) / 2, (1 + float(level)) / 2]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of a model's parameters, from `volpm.sample`. Paths are computed when asked for.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A variable for each block, the sampler's statistics, and the returns by date.
    notes : tuple of Note
        What to know before relying on the result.
    """

    _likelihood: Likelihood
    idata: Any
    notes: tuple[Note, ...] = ()
    #: How to sample again. A file does not keep it.
    _request: Request | None = None
    _priors: tuple[tuple[str, str], ...] = ()

    def __repr__(self) -> str:
        chains, draws, _ = self._chains.shape
        return f"<Posterior: {self.model.label}; {chains} chain(s) of {draws:,} draws>"

    @property
    def model(self) -> Specification:
        """The model, with its series and covariates named."""
        return self._likelihood.model

    @property
    def nobs(self) -> int:
        """The number of terms in the likelihood."""
        return self._likelihood.nobs

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each label."""
        index = pd.MultiIndex.from_product(map(range, self._chains.shape[:2]), names=CHAINS)
        return pd.DataFrame(self._thetas.copy(), index, list(self.model.labels))

    @property
    def params(self) -> pd.Series:
        """The posterior means by label."""
        return pd.Series(self._thetas.mean(axis=0), list(self.model.labels), name="params")

    @property
    def priors(self) -> pd.Series:
        """The prior of each sampled label, in words. It is empty for a file that has no record."""
        return pd.Series(dict(self._priors), name="priors", dtype=object)

    @property
    def correlation(self) -> pd.DataFrame:
        """The posterior mean of ``R``, for several series; where it moves, its target."""
        return frames.correlation(self._likelihood, self._thetas.mean(axis=0))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """By label: the mean, the deviation, the central interval, bulk and tail ESS, and R-hat."""
        thetas = self._thetas
        spread = np.where(np.ptp(thetas, axis=0) > 0, thetas.std(axis=0, ddof=1), 0.0)
        columns = [thetas.mean(axis=0), spread, *np.quantile(thetas, central(level), axis=0)]
        names = ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
        return pd.DataFrame(np.c_[*columns, mixing(self._chains)], list(self.model.labels), names)

    def summary(self) -> Summary:
        """The report: text when printed, a table in a notebook."""
        index, (chains, draws, _) = self._likelihood.sample.index, self._chains.shape
        span = (
            f", {label(index[0])} to {label(index[-1])}" if self._likelihood.sample.labelled else ""
        )
        facts = {
            "Sample": f"{self.nobs:,} observations{span}",
            "Draws": f"{chains} chain(s) of {draws:,}",
            "Divergences": f"{int(self._statistic('diverging').sum()):,}",
        }
        rows = [["", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"]]
        for name, (mean, *spread, effective, _, r_hat) in self.table().iterrows():
            cells = [*(f"{value:#.4g}" for value in spread), f"{effective:,.0f}", f"{r_hat:.3f}"]
            shown = [cell.replace("nan", "") for cell in cells] if spread[0] else ["fixed"]
            rows.append([name, f"{mean:#.4g}", *shown, *[""] * (5 - len(shown))])
        return Summary(f"Posterior of {self.model.label}", facts, rows, {"Notes": self.notes})

    def with_log_likelihood(self) -> Any:
        """A copy of `idata` with each period's log-likelihood, for ``az.loo`` and ``az.compare``.

        A term is the density of one return given its past. Leaving it out keeps that return in
        the volatility of later periods, so LOO here measures fit; `leave_future_out` measures
        forecasts.
        """
        terms = self._likelihood.logliks(self._thetas)[:, self._likelihood.skip :]
        return with_pointwise(
            self.idata, self._likelihood, terms.reshape(*self._chains.shape[:2], -1)
        )

    def volatility(self, level: float = 0.95, *, draws: int | None = None) -> pd.DataFrame:
        """The volatility by date: its ``mean``, and the ``lower`` and ``upper`` credible bands.

        They come from at most `draws` evenly spaced draws: by default all, or 500 for several
        series, for which each of the three has a column for each series.
        """
        ends, model, sample = central(level), self.model, self._likelihood.sample
        thetas = self._thetas[self._spaced(draws, len(self._thetas), 500)]
        paths = self._likelihood.by_series(thetas, "volatility")[0, : model.width].swapaxes(1, 2)
        step = max(PATH_MEMORY // (len(thetas) * model.width), 1)
        parts = (paths[:, first : first + step].copy() for first in range(0, len(sample), step))
        bands = [np.quantile(part, ends, axis=-1, overwrite_input=True) for part in parts]
        rows = np.vstack([paths.mean(axis=-1), *np.dstack(bands)])
        header = ["mean", "lower", "upper"]
        if model.width > 1:
            header = pd.MultiIndex.from_product([header, model.layout.series])
        return pd.DataFrame(rows.T, sample.index, header)

    def forecast(
        self,
        horizon: int = 1,
        x: Any = None,
        *,
        method: str | None = None,
        tails: str | None = None,
        paths: int = 10_000,
        seed: Any = 0,
    ) -> Forecast:
        """The posterior predictive forecast, with the options and the result of `Fit.forecast`.

        It is a mixture over all the draws, or over 200 evenly spaced ones for several series.
        """
        likelihood = self._likelihood
        thetas = self._thetas[self._spaced(None, len(self._thetas), 200)]
        source = shock_source(self.model, False, self.nobs, method, tails)
        residuals = Residuals.of(
            self.model,
            source,
            partial(likelihood.shocks, thetas),
            partial(likelihood.white_shocks, thetas),
        )
        ahead = outlook(Origin.of(likelihood, thetas), horizon, x, method, paths, seed, residuals)
        return Forecast(ahead, likelihood.sample.names, self)

    def leave_future_out(
        self, first: int, *, threshold: float = 0.7, random_seed: Any = 0
    ) -> FutureOut:
        """The log density of each period after the `first` ones, given only those before it.

        Draws from an earlier sample are reweighted by Pareto-smoothed importance sampling, and
        sampled again when the Pareto k passes `threshold` (Bürkner, Gabry and Vehtari, 2020).
        """
        if self.model.layout.memory:
            raise ModelError("Leave-future-out is not for dynamic correlations. Use vp.backtest.")
        if self._request is None:
            raise ModelError(
                "Leave-future-out samples again, and a saved posterior has its priors in words "
                "only. Call vp.sample, then leave_future_out on its result."
            )
        return leave_future_out(self._likelihood, self._request, first, threshold, random_seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws and the data to a file that `volpm.load` opens, as `Fit.save` does."""
        formats.write(path, describe(self._likelihood, self.idata, self.notes, self._priors))

    def stationarity(self, *, draws: int | None = None) -> PosteriorStationarity:
        """The probability of stationarity, over at most `draws` evenly spaced draws.

        By default they are 1,000, or 100 for regimes or several series.
        """
        kept = self._spaced(draws, 100 if self.model.parts else 1000, 100)
        # Each draw has its own shocks, so undecided ones average out.
        rows = [
            (value, *decay, bool(value < 0 if holds is None else holds))
            for value, *decay, holds in map(self._stationarity_at, kept)
        ]
        names = ["lyapunov", "persistence", "half_life", "stationary"]
        frame = pd.DataFrame(rows, self.draws.index[kept], names)
        return PosteriorStationarity(
            float(frame["stationary"].mean()), float((frame["persistence"] < 1).mean()), frame
        )

    def _stationarity_at(self, k: int) -> tuple[float, float, float, bool | None]:
        """For one draw: the Lyapunov exponent, the persistence, the half-life and the verdict."""
        likelihood, theta = self._likelihood, self._thetas[k]
        dynamics = Dynamics(self.model, theta, likelihood.sample.columns)
        if self.model.parts:
            whole = long_run(dynamics, k, frames.series_index(likelihood.sample.names))
            return whole.lyapunov, whole.persistence, whole.half_life, whole.stationary
        # `long_run` would also simulate each draw's variance.
        value, _, verdict = exponent(dynamics, k, periods=20_000)
        return value, *persistence(dynamics), verdict.holds

    def _spaced(self, draws: int | None, of_one: int, of_several: int) -> list[int]:
        """Evenly spaced draws: as many as asked for, or the default for one series or several."""
        total, default = len(self._thetas), of_several if self.model.width > 1 else of_one
        count = min(default if draws is None else whole_number("draws", draws, 1), total)
        return [int(k) for k in np.linspace(0, total - 1, count)]

    @cached_property
    def _chains(self) -> np.ndarray:
        return parameters_in(self.idata, self.model.layout)

    @property
    def _thetas(self) -> np.ndarray:
        return self._chains.reshape(-1, self._chains.shape[-1])

    def _statistic(self, name: str) -> np.ndarray:
        """One that a file lacks is zero."""
        return np.ravel(
            datasets(self.idata).get("sample_stats", {}).get(name, np.zeros(len(self._thetas)))
        )
