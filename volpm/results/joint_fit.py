"""An estimated joint model."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.data.returns import label
from volpm.inference import joint_diagnostics
from volpm.inference.hypotheses.outcome import HypothesisTest, format_pvalue
from volpm.inference.joint_covariance import JointInformation, TwoStepInformation, information_of
from volpm.inference.joint_doubts import joint_estimate_notes, listed
from volpm.inference.joint_zero import joint_zero_test
from volpm.qml.joint_estimate import JointEstimate
from volpm.results.estimated import Estimated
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
class JointFit(Estimated, JointFiltered):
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

    def cov(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimated parameters, of the kinds that `Fit.cov` lists.

        After two steps it covers both, across equations too; "hessian" and "opg" do not apply.
        """
        kept = np.flatnonzero(self._estimate.free)
        labels = label_index(self.model.labels)[kept]
        return pd.DataFrame(self._information.covariance(self._kind(kind), kept), labels, labels)

    def test_zero(
        self,
        names: str | Iterable[str],
        method: str = "wald",
        *,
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
        layout, columns = model.layout, self._coefficients(kind)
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
            "Notes": (*self._common_notes, *self._covariance_notes(kind)),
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

    def _errors(self, kind: str) -> np.ndarray:
        variances = self._information.variances(kind).matrix
        return np.where(self._estimate.free, np.sqrt(variances), math.nan)

    def _covariance_notes(self, kind: str) -> tuple[str, ...]:
        return self._information.variances(kind).notes

    @cached_property
    def _common_notes(self) -> tuple[str, ...]:
        return (*self._path_notes, *joint_estimate_notes(self._estimate, self._paths))
