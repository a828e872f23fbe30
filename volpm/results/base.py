"""What every group of a result's methods reads."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from volpm.data.gaps import scale_of
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.information import Information, information_of
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification
from volpm.paths.updating import Track
from volpm.results.time_of_day import TimeOfDay


@dataclass(frozen=True, eq=False, repr=False)
class OnPath:
    _track: Track
    #: The estimate that the parameters came from, if any, and its kind of covariance.
    _source: Estimate | None = None
    _kind: str = "robust"
    #: The factors that the returns of the track have been divided by.
    _season: TimeOfDay | None = None

    @property
    def model(self) -> Specification:
        """The model, with its series and covariates named."""
        return self._track.first.model

    @property
    def loglik(self) -> float:
        """The log-likelihood, with its constant."""
        if self._season is None and not self._track.has_gaps:
            return self._track.loglik
        return self._track.loglik - float(self._log_factors[self._track.first.skip :].sum())

    @property
    def nobs(self) -> int:
        """The number of periods in the likelihood."""
        return self._track.first.nobs + self._track.added

    @cached_property
    def _factors(self) -> np.ndarray | float:
        """Of the time of day, by period; or 1."""
        return 1.0 if self._season is None else self._season._at(self._likelihood.sample.index)

    @property
    def _scale(self) -> np.ndarray | float:
        """All that the returns have been divided by: those, and the roots of their spans."""
        return self._factors * scale_of(self._likelihood.sample.spans)  # type: ignore[no-any-return]

    @property
    def _likelihood(self) -> Likelihood:
        return self._track.likelihood

    @property
    def _theta(self) -> np.ndarray:
        return self._track.theta

    @property
    def _log_factors(self) -> np.ndarray:
        """What they take from each period's log density."""
        y = np.atleast_2d(self._likelihood.sample.y)
        return np.asarray(np.log(np.broadcast_to(self._scale, y.shape)).sum(0, where=~np.isnan(y)))

    @cached_property
    def _paths(self) -> np.ndarray:
        """The volatilities and the residuals of the returns, each as ``(series, period)``."""
        likelihood = self._likelihood
        return likelihood.by_series(self._theta, "volatility", "e")[:, : likelihood.model.pooled]


class OnEstimate(OnPath):
    @property
    def cov_kind(self) -> str:
        """The covariance behind `std_errors` and `pvalues`, and the default of every method."""
        return self._kind

    @property
    def _estimate(self) -> Estimate:
        assert self._source is not None
        return self._source

    @cached_property
    def _information(self) -> Information:
        return information_of(self._estimate)

    def _chosen(self, kind: str | None) -> str:
        return self._kind if kind is None else self._information.check(kind)
