"""The result of `volpm.sample`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from volpm.bayes.diagnostics import mixing
from volpm.bayes.drawing import Request
from volpm.bayes.future_out import FutureOut, leave_future_out
from volpm.bayes.record import CHAINS, parameters_in, with_pointwise
from volpm.bayes.versions import datasets
from volpm.data.returns import label
from volpm.errors import ModelError
from volpm.models.model import Model
from volpm.models.names import whole_number
from volpm.qml.likelihood import Likelihood
from volpm.results.summary import Summary

if TYPE_CHECKING:
    from volpm.forecasting.forecast import Forecast

#: The most numbers that the paths of all draws take up at once.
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


def tails(level: Any) -> list[float]:
    """The probabilities at the two ends of a central interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - float(level)) / 2, (1 + float(level)) / 2]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of a model's parameters. Paths and pointwise terms are computed when asked for.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A variable for each block, with its lags as a coordinate, the sampler's statistics, and
        the returns by date.
    notes : tuple of str
        What to know before relying on the result.
    """

    _likelihood: Likelihood
    idata: Any
    notes: tuple[str, ...] = ()
    #: How to sample again. A file does not keep it.
    _request: Request | None = None

    def __repr__(self) -> str:
        chains, draws, _ = self._chains.shape
        return f"<Posterior: {self.model.label}; {chains} chain(s) of {draws:,} draws>"

    @property
    def model(self) -> Model:
        """The model, with its covariates named."""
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

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """By label: the mean, the deviation, the central interval, bulk and tail ESS, and R-hat."""
        thetas = self._thetas
        spread = np.where(np.ptp(thetas, axis=0) > 0, thetas.std(axis=0, ddof=1), 0.0)
        columns = [thetas.mean(axis=0), spread, *np.quantile(thetas, tails(level), axis=0)]
        names = ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
        return pd.DataFrame(np.c_[*columns, mixing(self._chains)], list(self.model.labels), names)

    def summary(self) -> Summary:
        """The report: text when printed, a table in a notebook."""
        index, (chains, draws, _) = self._likelihood.sample.index, self._chains.shape
        span = f", {label(index[0])} to {label(index[-1])}" * self._likelihood.sample.labelled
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

    def volatility(self, level: float = 0.95) -> pd.DataFrame:
        """The volatility by date: its ``mean``, and the ``lower`` and ``upper`` credible bands."""
        ends, sample = tails(level), self._likelihood.sample
        paths = self._paths("volatility")
        step = max(PATH_MEMORY // len(paths), 1)
        bands = [
            np.quantile(paths[:, first : first + step].T.copy(), ends, axis=1, overwrite_input=True)
            for first in range(0, len(sample), step)
        ]
        columns = np.c_[paths.mean(axis=0), np.hstack(bands).T]
        return pd.DataFrame(columns, sample.index, ["mean", "lower", "upper"])

    def with_log_likelihood(self) -> Any:
        """A copy of `idata` with each period's log-likelihood, for ``az.loo`` and ``az.compare``.

        A term is the density of one return given its past. Leaving it out keeps that return in
        the volatility of later periods, so LOO here measures fit; `leave_future_out` measures
        forecasts.
        """
        terms = self._paths("loglik")[:, self._likelihood.skip :]
        return with_pointwise(
            self.idata, self._likelihood, terms.reshape(*self._chains.shape[:2], -1)
        )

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
        from volpm.inference.dynamics import Dynamics
        from volpm.inference.stationarity import exponent, persistence

        total = len(self._thetas)
        kept = np.linspace(0, total - 1, min(whole_number("draws", draws, 1), total)).astype(int)
        rows = []
        for k in kept:
            dynamics = Dynamics(self.model, self._thetas[k], self._likelihood.sample.columns)
            value, _, verdict = exponent(dynamics, int(k), periods=20_000)
            # Each draw has its own shocks, so undecided ones average out.
            holds = value < 0 if verdict.holds is None else verdict.holds
            rows.append((value, *persistence(dynamics), bool(holds)))
        names = ["lyapunov", "persistence", "half_life", "stationary"]
        frame = pd.DataFrame(rows, self.draws.index[kept], names)
        return PosteriorStationarity(
            float(frame["stationary"].mean()), float((frame["persistence"] < 1).mean()), frame
        )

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
        from volpm.forecasting.forecast import forecast

        return forecast(
            self._likelihood, self._thetas, horizon, x, method=method, paths=paths, seed=seed
        )

    @cached_property
    def _chains(self) -> np.ndarray:
        return parameters_in(self.idata, self.model)

    @property
    def _thetas(self) -> np.ndarray:
        return self._chains.reshape(-1, self._chains.shape[-1])

    def _statistic(self, name: str) -> np.ndarray:
        return np.asarray(datasets(self.idata)["sample_stats"][name]).ravel()

    def _paths(self, name: str) -> np.ndarray:
        return np.asarray(self._likelihood.paths(self._thetas, name)[0])
