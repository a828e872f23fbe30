"""An estimated joint model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.returns import label
from volpm.errors import VolpmWarning
from volpm.inference import coefficients, joint_diagnostics
from volpm.inference.joint_covariance import JointInformation, TwoStepInformation, information_of
from volpm.inference.joint_doubts import joint_estimate_notes, listed
from volpm.inference.joint_zero import joint_zero_test
from volpm.inference.outcome import HypothesisTest, format_pvalue
from volpm.models.names import whole_number
from volpm.qml.joint_estimate import JointEstimate
from volpm.results.filtered import label_index
from volpm.results.joint_filtered import JointFiltered
from volpm.results.summary import Summary, coefficient_table

#: A summary lists the correlations of up to this many series.
LISTED_SERIES = 10

METHODS = {
    "joint": "joint Gaussian QML",
    "two-step": "two steps (each equation, then the correlations)",
}


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(JointFiltered):
    """A `CCC` model estimated by `volpm.fit`. Whatever is not asked for is not computed.

    Its state is plain, and its fields are all of it. `_likelihood` holds the model, a univariate
    `Likelihood` for each series, the pre-sample numbers and notes. `_estimate` holds that again,
    the parameter vector, masks, flags, and after two steps each equation's univariate `Estimate`.

    Attributes
    ----------
    cov_kind : str
        The covariance behind `std_errors` and `pvalues`, and the default of every method.

    Examples
    --------
    >>> import volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "GBP"]])
    >>> fit = vp.fit(vp.CCC(), y)
    >>> fit.estimator, fit.volatility.columns.tolist(), fit.correlation.shape
    ('joint', ['USD', 'GBP'], (2, 2))
    """

    _estimate: JointEstimate
    cov_kind: str = "robust"

    @property
    def estimator(self) -> str:
        """Which was used: "joint" or "two-step"."""
        return self._estimate.estimator

    @property
    def converged(self) -> bool:
        """Whether the first-order conditions hold at the estimate."""
        return self._estimate.converged

    @property
    def aic(self) -> float:
        """``-2 loglik + 2 k``, for ``k`` estimated parameters."""
        return -2 * self.loglik + 2 * int(self._estimate.free.sum())

    @property
    def bic(self) -> float:
        """``-2 loglik + k log(nobs)``, for ``k`` estimated parameters."""
        return -2 * self.loglik + math.log(self.nobs) * int(self._estimate.free.sum())

    @property
    def std_errors(self) -> pd.Series:
        """Standard errors by label. `notes` explain any NaN, as for a fixed parameter."""
        return self._by_label(self._errors(self.cov_kind), "std_errors")

    @property
    def pvalues(self) -> pd.Series:
        """P-values of each coefficient being zero; one-sided if it cannot be negative."""
        return self._by_label(self._pvalues(self.cov_kind), "pvalues")

    def cov(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimated parameters, of the kinds that `Fit.cov` lists.

        After two steps it covers both, across equations too; "hessian" and "opg" do not apply.
        """
        kept = np.flatnonzero(self._estimate.free)
        labels = label_index(self.model.labels)[kept]
        return pd.DataFrame(self._information.covariance(self._kind(kind), kept), labels, labels)

    def conf_int(self, level: float = 0.95, *, cov: str | None = None) -> pd.DataFrame:
        """Normal intervals of coverage `level`, cut at the bounds: columns ``lower``, ``upper``."""
        ends = self._intervals(self._kind(cov), level)
        return pd.DataFrame(ends, label_index(self.model.labels).view(), ["lower", "upper"])

    def test_zero(
        self,
        names: str | Iterable[str],
        *,
        method: str = "wald",
        cov: str | None = None,
        draws: int = 10_000,
        seed: Any = 0,
    ) -> HypothesisTest:
        """Test that coefficients are zero, by a law that holds where zero is their bound.

        Parameters
        ----------
        names : str or list of str
            Labels, blocks, or groups of spillovers at all lags: ``"JPY->USD"``, ``"JPY->*"``,
            ``"*->USD"`` or ``"spillovers"``.
        method : "wald", "t", "lr" or "score"
            The last two need the joint estimator.
        cov, draws, seed
            As in `Fit.test_zero`.

        Examples
        --------
        >>> import volpm as vp
        >>> fit = vp.fit(vp.CCC(), vp.log_returns(vp.datasets.ecb_rates()[["USD", "GBP"]]))
        >>> fit.test_zero("GBP->USD").hypothesis
        'alpha[GBP->USD,1] = 0'
        """
        draws = whole_number("draws", draws, 100, 10**7)
        return joint_zero_test(self._information, names, method, cov or self.cov_kind, draws, seed)

    def portmanteau(self, lags: int = 12) -> pd.DataFrame:
        """Test for dependence left in ``z' R^-1 z``: ``statistic`` and ``pvalue`` by lag.

        The row for ``m`` tests the first ``m`` autocovariances against a chi-square law with
        ``m`` degrees of freedom, allowing for the estimates.
        """
        table = joint_diagnostics.portmanteau(self._information, lags)
        index = pd.RangeIndex(1, len(table) + 1, name="lag")
        return pd.DataFrame(table, index, ["statistic", "pvalue"])

    def test_constant_correlation(self, lags: int = 10) -> HypothesisTest:
        """Test that the correlations are constant, against their following the last `lags` periods.

        With ``p = z_i z_j - rho (z_i^2 + z_j^2) / 2``, it tests the autocovariances of
        ``p / (1 - rho^2)``, summed over the pairs of series.
        """
        correlation = self.model.layout.correlation(self._theta)
        return joint_diagnostics.constant_correlation(self._estimate.shocks, correlation, lags)

    def summary(self, *, cov: str | None = None) -> Summary:
        """The report: text when printed, a table in a notebook."""
        kind, model, sample = cov or self.cov_kind, self.model, self._likelihood.sample
        layout, errors = model.layout, self._errors(kind)
        columns = np.array(
            [self._theta, errors, self._pvalues(kind), *self._intervals(kind, 0.95).T]
        )
        span = f"{self.nobs:,} observations"
        if sample.labelled:
            span += f", {label(sample.index[self._likelihood.skip])} to {label(sample.index[-1])}"
        facts = {
            "Series": listed(model.names),
            "Sample": span,
            "Method": METHODS[self.estimator]
            + (", converged" if self.converged else ", NOT CONVERGED"),
            "Log-likelihood": f"{self.loglik:.3f} (AIC {self.aic:.2f}, BIC {self.bic:.2f})",
            "Covariance": f"{kind}; p-values are one-sided for non-negative coefficients",
        }
        rows = slice(None)
        if len(model.names) > LISTED_SERIES:
            rows, rho = slice(layout.correlations.start), self._theta[layout.correlations]
            facts["Correlations"] = f"from {rho.min():.3f} to {rho.max():.3f}; see .correlation"
        table = coefficient_table(
            model.labels[rows], columns[:, rows], self._estimate.free[rows], layout.lower[rows]
        )
        sections = {
            "Models": [
                f"{n}: {m.label}" for n, m in zip(model.names, model.own_models, strict=True)
            ]
            * (len({own.label for own in model.own_models}) > 1),
            "Diagnostics": self._verdicts(),
            "Notes": (*self._common_notes, *self._information.variances(kind).notes),
        }
        return Summary(model.label, facts, table, sections)

    def _verdicts(self) -> list[str]:
        lags = min(10, self.nobs // 4)
        tests = {
            f"Portmanteau test of the squares, {lags} lags": (
                self.portmanteau(lags)["pvalue"].iloc[-1],
                "the variances miss some dependence",
            ),
            "Constant correlation": (
                self.test_constant_correlation(lags).pvalue,
                "the correlations move, so read R as their average",
            ),
        }
        return [
            f"{name}: p-value {format_pvalue(pvalue)}{f'; {meaning}' * bool(pvalue < 0.05)}."
            for name, (pvalue, meaning) in tests.items()
        ]

    @cached_property
    def _information(self) -> JointInformation | TwoStepInformation:
        return information_of(self._estimate)

    def _kind(self, kind: str | None) -> str:
        """`notes` speak of the fit's own kind alone, so another kind's troubles are warnings."""
        if kind is not None and kind != self.cov_kind:
            for note in self._information.variances(kind).notes:
                warnings.warn(note, VolpmWarning, stacklevel=3)
        return kind or self.cov_kind

    def _errors(self, kind: str) -> np.ndarray:
        variances = self._information.variances(kind).matrix
        return np.where(self._estimate.free, np.sqrt(variances), math.nan)

    def _pvalues(self, kind: str) -> np.ndarray:
        return coefficients.pvalues(self._theta, self._errors(kind), self.model.layout.lower)

    def _intervals(self, kind: str, level: float) -> np.ndarray:
        layout, errors = self.model.layout, self._errors(kind)
        return coefficients.intervals(self._theta, errors, layout.lower, layout.upper, level)

    @cached_property
    def _common_notes(self) -> tuple[str, ...]:
        return (*self._path_notes, *joint_estimate_notes(self._estimate, self._paths))

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        return (*self._common_notes, *self._information.variances(self.cov_kind).notes)
