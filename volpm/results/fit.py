"""An estimated model."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from volpm.errors import VolpmWarning
from volpm.inference import coefficients
from volpm.inference.covariance import EXACT, Information
from volpm.inference.doubts import estimate_notes, path_notes
from volpm.qml.estimate import Estimate
from volpm.results.filtered import Filtered, label_index
from volpm.results.inference_methods import InferenceMethods
from volpm.results.summary import Summary, summarise


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Filtered, InferenceMethods):
    """A model estimated by `volpm.fit`. Whatever is not asked for is not computed.

    Attributes
    ----------
    cov_kind : str
        The covariance behind `std_errors` and `pvalues`, and the default of every method.
    """

    _estimate: Estimate
    cov_kind: str = "robust"

    @classmethod
    def _of(cls, estimate: Estimate, cov_kind: str = "robust") -> Fit:
        fit = cls(estimate.likelihood, estimate.theta, estimate.loglik, estimate, cov_kind)
        if cov_kind == EXACT:
            fit._information.covariance(EXACT)  # A model that lacks it is refused at once.
        return fit

    @property
    def converged(self) -> bool:
        """Whether the first-order conditions hold at the estimate."""
        return self._estimate.converged

    @property
    def aic(self) -> float:
        """``-2 loglik + 2 k``, for ``k`` estimated parameters."""
        return -2 * self.loglik + 2 * int(self._estimate.estimated.sum())

    @property
    def bic(self) -> float:
        """``-2 loglik + k log(nobs)``, for ``k`` estimated parameters."""
        return -2 * self.loglik + math.log(self.nobs) * int(self._estimate.estimated.sum())

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors by label. `notes` explain any NaN, as for a fixed parameter."""
        return self._by_label(self._errors(self.cov_kind), "std_errors")

    @property
    def pvalues(self) -> pd.Series:
        """P-values of each coefficient being zero; one-sided if it cannot be negative."""
        return self._by_label(self._pvalues(self.cov_kind), "pvalues")

    def cov(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimated parameters.

        Parameters
        ----------
        kind : str, optional
            "robust" (Bollerslev and Wooldridge), "semistrong" (Francq and Thieu), "iid",
            "sandwich" (the observed Hessian around the scores), "hessian", "opg" or "hac". A
            zero-mean Gaussian EGARCH(1,1) also has "asymptotic", its exact limit variance.
        """
        kept = self._estimate.estimated
        labels = label_index(self.model.labels)[kept]
        matrix = self._information.covariance(self._kind(kind)).matrix
        return pd.DataFrame(matrix[np.ix_(kept, kept)], labels, labels)

    def conf_int(self, level: float = 0.95, *, cov: str | None = None) -> pd.DataFrame:
        """Normal intervals of coverage `level`, cut at the bounds: columns ``lower``, ``upper``."""
        ends = self._intervals(self._kind(cov), level)
        return pd.DataFrame(ends, label_index(self.model.labels).view(), ["lower", "upper"])

    def summary(self, *, cov: str | None = None) -> Summary:
        """The report: text when printed, a table in a notebook."""
        kind = cov or self.cov_kind
        columns = [
            self._theta,
            self._errors(kind),
            self._pvalues(kind),
            *self._intervals(kind, 0.95).T,
        ]
        notes = (*self._common_notes, *self._information.covariance(kind).notes)
        return summarise(
            self._estimate, kind, np.array(columns), (self.aic, self.bic), self._verdicts(), notes
        )

    @cached_property
    def _information(self) -> Information:
        return Information(self._estimate)

    def _kind(self, kind: str | None) -> str:
        """`notes` speak of the fit's own kind alone, so another kind's troubles are warnings."""
        if kind is not None and kind != self.cov_kind:
            for note in self._information.covariance(kind).notes:
                warnings.warn(note, VolpmWarning, stacklevel=3)
        return kind or self.cov_kind

    def _errors(self, kind: str) -> np.ndarray:
        variances = self._information.covariance(kind).matrix.diagonal()
        return np.where(self._estimate.estimated, np.sqrt(variances), math.nan)

    def _pvalues(self, kind: str) -> np.ndarray:
        return coefficients.pvalues(self._theta, self._errors(kind), self.model.layout.lower)

    def _intervals(self, kind: str, level: float) -> np.ndarray:
        layout = self.model.layout
        return coefficients.intervals(
            self._theta, self._errors(kind), layout.lower, layout.upper, level
        )

    @cached_property
    def _common_notes(self) -> tuple[str, ...]:
        volatility, residuals = self._paths
        return (
            *path_notes(self._likelihood, self._theta, residuals),
            *estimate_notes(self._estimate, residuals, volatility),
            *self._theory_notes(),
            *self._inference_notes(),
        )

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        return (*self._common_notes, *self._information.covariance(self.cov_kind).notes)
