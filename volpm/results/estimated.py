"""What an estimate of one series and one of several report alike."""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from volpm.errors import VolpmWarning
from volpm.inference.hypotheses import coefficients
from volpm.results.filtered import label_index


class Estimated:
    """Criteria, errors, p-values and intervals, from a fit's `_errors` and its notes."""

    if TYPE_CHECKING:
        _estimate: Any
        _theta: np.ndarray
        cov_kind: str
        loglik: float

        @property
        def model(self) -> Any: ...
        @property
        def nobs(self) -> int: ...
        @cached_property
        def _common_notes(self) -> tuple[str, ...]: ...
        def _by_label(self, values: np.ndarray, name: str) -> pd.Series: ...
        def _covariance_notes(self, kind: str) -> tuple[str, ...]: ...
        def _errors(self, kind: str) -> np.ndarray: ...

    @property
    def converged(self) -> bool:
        """Whether the first-order conditions hold at the estimate."""
        return bool(self._estimate.converged)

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

    def conf_int(self, level: float = 0.95, *, cov: str | None = None) -> pd.DataFrame:
        """Normal intervals of coverage `level`, cut at the bounds: columns ``lower``, ``upper``."""
        ends = self._intervals(self._kind(cov), level)
        return pd.DataFrame(ends, label_index(self.model.labels).view(), ["lower", "upper"])

    def _kind(self, kind: str | None) -> str:
        """`notes` speak of the fit's own kind alone, so another kind's troubles are warnings."""
        if kind is not None and kind != self.cov_kind:
            for note in self._covariance_notes(kind):
                warnings.warn(note, VolpmWarning, stacklevel=3)
        return kind or self.cov_kind

    def _pvalues(self, kind: str) -> np.ndarray:
        return coefficients.pvalues(self._theta, self._errors(kind), self.model.layout.lower)

    def _intervals(self, kind: str, level: float) -> np.ndarray:
        layout = self.model.layout
        return coefficients.intervals(
            self._theta, self._errors(kind), layout.lower, layout.upper, level
        )

    def _coefficients(self, kind: str) -> np.ndarray:
        """The rows of a summary's table: estimates, errors, p-values, and the intervals' ends."""
        ends = self._intervals(kind, 0.95).T
        return np.array([self._theta, self._errors(kind), self._pvalues(kind), *ends])

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        return (*self._common_notes, *self._covariance_notes(self.cov_kind))
