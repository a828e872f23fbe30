"""What the posterior of one series and that of several have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.bayes.diagnostics import mixing
from volpm.bayes.record import CHAINS, parameters_in, with_pointwise
from volpm.bayes.versions import datasets
from volpm.data.returns import label
from volpm.errors import ModelError
from volpm.results.output_methods import OutputMethods
from volpm.results.summary import Summary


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
class Sampled(OutputMethods, ABC):
    """Draws of a model's parameters.

    Attributes
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A variable for each block, the sampler's statistics, and the returns by date.
    notes : tuple of str
        What to know before relying on the result.
    """

    _likelihood: Any
    idata: Any
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        chains, draws, _ = self._chains.shape
        return f"<Posterior: {self.model.label}; {chains} chain(s) of {draws:,} draws>"

    @property
    def model(self) -> Any:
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

    def with_log_likelihood(self) -> Any:
        """A copy of `idata` with each period's log-likelihood, for ``az.loo`` and ``az.compare``.

        A term is the density of one return given its past. Leaving it out keeps that return in
        the volatility of later periods, so LOO here measures fit; `leave_future_out` measures
        forecasts.
        """
        terms = self._pointwise()[:, self._likelihood.skip :]
        return with_pointwise(
            self.idata, self._likelihood, terms.reshape(*self._chains.shape[:2], -1)
        )

    @abstractmethod
    def _pointwise(self) -> np.ndarray:
        """The log-likelihood as ``(draw, period)``, skipped periods included."""

    @abstractmethod
    def _stationarity_at(self, k: int) -> tuple[float, float, float, bool | None]:
        """For one draw: the Lyapunov exponent, the persistence, the half-life and the verdict."""

    def _stationarity(self, draws: int) -> PosteriorStationarity:
        kept = self._spaced(draws)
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

    def _spaced(self, draws: int) -> list[int]:
        total = len(self._thetas)
        count = min(whole_number("draws", draws, 1), total)
        return [int(k) for k in np.linspace(0, total - 1, count)]

    @cached_property
    def _chains(self) -> np.ndarray:
        return parameters_in(self.idata, self.model.layout)

    @property
    def _thetas(self) -> np.ndarray:
        return self._chains.reshape(-1, self._chains.shape[-1])

    def _statistic(self, name: str) -> np.ndarray:
        return np.asarray(datasets(self.idata)["sample_stats"][name]).ravel()
