"""An estimated model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.information import EXACT, Information
from volpm.inference.diagnostics.notes import estimate_notes, path_notes
from volpm.results.estimated import Estimated
from volpm.results.filtered import Filtered, label_index
from volpm.results.inference_methods import InferenceMethods
from volpm.results.summary import Summary, summarise


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimated, Filtered, InferenceMethods):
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

    def summary(self, *, cov: str | None = None) -> Summary:
        """The report: text when printed, a table in a notebook."""
        kind = cov or self.cov_kind
        notes = (*self._common_notes, *self._covariance_notes(kind))
        table, criteria = self._coefficients(kind), (self.aic, self.bic)
        return summarise(self._estimate, kind, table, criteria, self._verdicts(), notes)

    @cached_property
    def _information(self) -> Information:
        return Information(self._estimate)

    def _errors(self, kind: str) -> np.ndarray:
        variances = self._information.covariance(kind).matrix.diagonal()
        return np.where(self._estimate.estimated, np.sqrt(variances), math.nan)

    def _covariance_notes(self, kind: str) -> tuple[str, ...]:
        return self._information.covariance(kind).notes

    @cached_property
    def _common_notes(self) -> tuple[str, ...]:
        volatility, residuals = self._paths
        return (
            *path_notes(self._likelihood, self._theta, residuals),
            *estimate_notes(self._estimate, residuals, volatility),
            *self._theory_notes(),
            *self._inference_notes(),
        )
