"""Tests on a fit."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.errors import ModelError, VolpmError, VolpmWarning
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.information import Information, check_kind
from volpm.inference.diagnostics.checks import LEVEL, diagnose
from volpm.inference.diagnostics.memory import persistence_notes
from volpm.inference.diagnostics.portmanteau import OBSERVATIONS_PER_LAG, portmanteau
from volpm.inference.hypotheses import boundary, restrictions
from volpm.inference.hypotheses.bootstrap import bootstrap_pvalues, bootstrapped
from volpm.inference.hypotheses.outcome import HypothesisTest, format_pvalue
from volpm.inference.hypotheses.zero import caveats, expand, on_zero, positions_of, zero_test

_BY_LAG = pd.Index(["statistic", "pvalue", "autocorrelation", "std_error"])


@dataclass(frozen=True, eq=False)
class LimitLaw:
    """The large-sample law of the estimator, bounds included.

    Attributes
    ----------
    draws : pandas.DataFrame
        A row for each draw, in the units of the parameters.
    zero_probability : pandas.Series
        The probability that each coefficient is estimated at exactly zero.
    """

    draws: pd.DataFrame
    zero_probability: pd.Series


class InferenceMethods:
    """Tests on a fit."""

    if TYPE_CHECKING:
        _estimate: Estimate
        cov_kind: str

        @property
        def _information(self) -> Information: ...

    def test_zero(
        self,
        names: str | Iterable[str],
        method: str = "wald",
        *,
        cov: str | None = None,
        draws: int = boundary.DRAWS,
        bootstrap: int = 0,
        seed: Any = 0,
    ) -> HypothesisTest:
        """Test that coefficients are zero, by a law that holds where zero is their bound.

        The estimator tends to a normal vector projected on the cone in which the tested
        non-negative coefficients, and any others near zero, stay non-negative (Francq and Thieu).

        Parameters
        ----------
        names : str or list of str
            Labels, blocks, or covariates, each of which stands for all its lags.
        method : "wald", "t", "lr" or "score"
            "t" is for one coefficient and gives its entry in `pvalues`. "lr" and "score" fit the
            model again under the hypothesis.
        cov : str, optional
            The kind of covariance; by default the fit's.
        draws : int
            How many draws of the limit law to use where it has no closed form.
        bootstrap : int
            Take the p-value from this many refitted samples instead, such as 999.
        seed : int or numpy.random.Generator

        Examples
        --------
        >>> import volpm as vp
        >>> fit = vp.fit(vp.GARCH(arch=2), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
        >>> fit.test_zero("alpha[2]").law
        'a mixture of chi-square(0) to chi-square(1)'
        """
        return zero_test(
            self._information,
            positions_of(self._estimate.model, names),
            method,
            self._chosen(cov),
            draws=whole_number("draws", draws, 100, 10**7),
            bootstrap=_samples(bootstrap),
            seed=seed,
        )

    def test_linear(
        self,
        equations: str | Iterable[str],
        *,
        cov: str | None = None,
        bootstrap: int = 0,
        seed: Any = 0,
    ) -> HypothesisTest:
        """Wald's test of linear restrictions on parameters inside their ranges.

        Parameters
        ----------
        equations : str or list of str
            Such as ``"alpha[1] + beta[1] = 1"``. A block stands for each of its lags in turn, so
            ``"alpha_pos = alpha_neg"`` is symmetry at any order.
        cov : str, optional
        bootstrap : int
            If positive, the p-value comes from this many samples simulated from the fit, in which
            the restrictions' true values are their estimates.
        seed : int or numpy.random.Generator

        Examples
        --------
        >>> import volpm as vp
        >>> fit = vp.fit(vp.GJR(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
        >>> fit.test_linear("alpha_pos = alpha_neg").law
        'chi-square(1)'
        """
        found, layout = self._estimate, self._estimate.model.layout
        several = isinstance(equations, Iterable) and not isinstance(equations, str | dict)
        listed: list[Any] = list(equations) if several else [equations]
        rows, targets = restrictions.parse(listed, layout)
        _refuse_bounds(rows, targets, found)
        kind, hypothesis = self._chosen(cov), ", ".join(listed)

        def wald(information: Information, values: np.ndarray) -> HypothesisTest:
            variance = restrictions.spread(rows, information.covariance(kind).matrix, layout.labels)
            gaps = rows @ information.estimate.theta - values
            return restrictions.linear_test(hypothesis, gaps, variance)

        test = wald(self._information, targets)
        if samples := _samples(bootstrap):
            (test,) = bootstrapped(
                [test], found, lambda again: [wald(again, rows @ found.theta)], samples, seed
            )
        return replace(test, notes=(*test.notes, *_on_zero(rows, found), *caveats(found)))

    def delta_method(
        self, function: Callable[[pd.Series], Any], *, cov: str | None = None
    ) -> pd.Series | pd.DataFrame:
        """The ``estimate`` and ``std_error`` of a smooth function of the parameters.

        The variance is ``g' V g``, for the function's gradient ``g`` and the covariance ``V``.

        Parameters
        ----------
        function : callable
            Takes the parameters by label. It returns a number, which gives a Series, or several
            (by name or in order), which give a frame with a row for each.
        cov : str, optional

        Examples
        --------
        >>> import volpm as vp
        >>> fit = vp.fit(vp.GARCH(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
        >>> fit.delta_method(lambda p: p["alpha[1]"] + p["beta[1]"]).index.tolist()
        ['estimate', 'std_error']
        """
        found, layout = self._estimate, self._estimate.model.layout
        if not callable(function):
            raise ModelError("Pass a function of the parameters, such as lambda p: p['beta[1]'].")
        labels = pd.Index(layout.labels)

        def values(theta: np.ndarray) -> np.ndarray:
            result = pd.Series(function(pd.Series(theta, labels, copy=True)), dtype=float)
            if not np.isfinite(result).all():
                raise ModelError("The function is not finite at or beside the estimate.")
            return np.asarray(result)

        covariance = self._information.covariance(self._chosen(cov)).matrix
        slopes = restrictions.jacobian(values, found.theta, np.sqrt(covariance.diagonal()), layout)
        errors = np.sqrt(restrictions.spread(slopes, covariance, layout.labels).diagonal())
        for note in (*_on_zero(slopes, found), *caveats(found)):
            warnings.warn(note, VolpmWarning, stacklevel=2)
        result = function(pd.Series(found.theta, labels, copy=True))
        table = pd.DataFrame({"estimate": pd.Series(result, dtype=float), "std_error": errors})
        return table.iloc[0].rename(None) if np.isscalar(result) else table

    def limit_law(
        self,
        *,
        zero: str | Iterable[str] | None = None,
        cov: str | None = None,
        draws: int = boundary.DRAWS,
        seed: Any = 0,
    ) -> LimitLaw:
        """Draws from the estimator's limit law, a projected normal (Francq and Thieu, theorem 2).

        Parameters
        ----------
        zero : str or list of str, optional
            The non-negative coefficients that are truly zero; the others are taken at their
            estimates. By default, those with a t-ratio under ``sqrt(log log n)``.
        cov, draws, seed
            As in `test_zero`.

        Examples
        --------
        >>> import volpm as vp
        >>> fit = vp.fit(vp.GARCH(arch=2), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
        >>> float(fit.limit_law(zero="alpha[2]").zero_probability["alpha[2]"].round(1))
        0.5
        """
        model, varying = self._estimate.model, self._information.varying
        if not varying.any():
            raise ModelError("No parameter was estimated, so there is no estimator to draw.")
        expansion = expand(self._information, self._chosen(cov))
        if zero is None:
            rows = boundary.near_zero(expansion)
        else:
            bounded = dict(zip(expansion.labels, expansion.lower == 0, strict=True))
            names = [model.labels[k] for k in positions_of(model, zero)]
            if wrong := [name for name in names if not bounded.get(name)]:
                raise ModelError(
                    f"zero= is for estimated coefficients whose bound is 0, not {', '.join(wrong)}."
                )
            rows = [expansion.labels.index(name) for name in names]
        count = whole_number("draws", draws, 1, 10**7)
        values = boundary.limit_draws(expansion, rows, draws=count, seed=seed)
        values[:, model.layout.upper[varying] == 0] *= -1
        for note in caveats(self._estimate):
            warnings.warn(note, VolpmWarning, stacklevel=2)
        frame = pd.DataFrame(values, columns=list(expansion.labels))
        return LimitLaw(frame, (frame == 0).mean().rename("zero_probability"))

    def portmanteau(self, lags: int = 12, *, bootstrap: int = 0, seed: Any = 0) -> pd.DataFrame:
        """Carbon and Francq's test that no autocorrelation is left in the squared shocks.

        For the autocovariances ``r`` of ``z^2`` up to lag ``m``, ``n r' V^-1 r`` is chi-square with
        ``m`` degrees of freedom. ``V`` allows for the parameters estimated inside their ranges.

        Parameters
        ----------
        lags : int
        bootstrap : int
            Take the p-values from this many refitted samples instead, such as 999. This is the
            safer choice for shocks with very heavy tails.
        seed : int or numpy.random.Generator

        Returns
        -------
        pandas.DataFrame
            By lag: the ``statistic`` and ``pvalue`` of all lags up to it, and its own
            ``autocorrelation`` and ``std_error``. A bootstrap adds ``mc_error``.

        Examples
        --------
        >>> import volpm as vp
        >>> fit = vp.fit(vp.GARCH(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
        >>> fit.portmanteau(3).index.tolist()
        [1, 2, 3]
        """
        found, samples = self._estimate, _samples(bootstrap)
        test = portmanteau(self._information, lags)
        columns = np.array([test.statistics, test.pvalues, test.autocorrelations, test.errors])
        table = pd.DataFrame(columns.T, pd.RangeIndex(1, lags + 1, name="lag"), _BY_LAG.view())
        notes = list(test.notes)
        if not found.converged:
            notes += caveats(found)[:1]
        if samples:

            def statistics(again: Estimate) -> np.ndarray:
                return portmanteau(Information(again), lags).statistics

            table["pvalue"], table["mc_error"], failures = bootstrap_pvalues(
                found, found, statistics, test.statistics, samples, seed
            )
            notes += failures
        if notes:
            table.attrs["notes"] = tuple(notes)
            if np.isnan(test.statistics[-1]) or not found.converged:
                warnings.warn(" ".join(notes), VolpmWarning, stacklevel=2)
        return table

    def diagnostics(
        self, lags: int | None = None, *, bootstrap: int = 0, seed: Any = 0
    ) -> pd.DataFrame:
        """Five checks of the model, each with its ``statistic``, ``law``, ``pvalue``, ``reading``.

        They are the `portmanteau` test, Ljung and Box's on the shocks, Engle and Ng's sign bias,
        Nyblom's stability and Jarque and Bera's normality. Readings are at the 5% level.

        Parameters
        ----------
        lags : int, optional
            For the first two: 12, or fewer in a very short sample.
        bootstrap : int
            If positive, the first four p-values come from this many samples simulated from the
            fit's own shocks.
        seed : int or numpy.random.Generator

        Examples
        --------
        >>> import volpm as vp
        >>> fit = vp.fit(vp.GARCH(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
        >>> fit.diagnostics().index.tolist()
        ['portmanteau', 'autocorrelation', 'sign bias', 'stability', 'normality']
        """
        lags = self._usual_lags if lags is None else lags
        checks = diagnose(self._information, lags)
        if samples := _samples(bootstrap):
            # Resampled shocks are no more normal than the fit's own.
            names = [n for n, c in checks.items() if n != "normality" and c.test.pvalue >= 0]

            def repeat(again: Information) -> list[HypothesisTest]:
                repeated = diagnose(again, lags)
                return [repeated[name].test for name in names]

            tests = [checks[name].test for name in names]
            tests = bootstrapped(tests, self._estimate, repeat, samples, seed)
            checks |= {n: checks[n]._replace(test=t) for n, t in zip(names, tests, strict=True)}
        rows = [(c.test.statistic, c.test.law, c.test.pvalue, c.reading) for c in checks.values()]
        index = pd.Index(checks, name="test")
        return pd.DataFrame(rows, index, ["statistic", "law", "pvalue", "reading"])

    @property
    def _usual_lags(self) -> int:
        return min(12, self._estimate.likelihood.nobs // OBSERVATIONS_PER_LAG)

    def _chosen(self, cov: str | None) -> str:
        return self.cov_kind if cov is None else check_kind(cov)

    def _inference_notes(self) -> list[str]:
        return list(persistence_notes(self._estimate.likelihood))

    def _verdicts(self) -> list[str]:
        """The portmanteau test's reading, and that of each other check that asks for action."""
        try:
            with np.errstate(all="ignore"):
                checks = diagnose(self._information, self._usual_lags)
        except (VolpmError, np.linalg.LinAlgError) as error:
            return [f"Not available. {error}"]
        if not self._estimate.model.shocks.gaussian:
            del checks["normality"]
        return [
            f"{name.capitalize()} (p-value {format_pvalue(check.test.pvalue)}). {check.reading}"
            for name, check in checks.items()
            if name == "portmanteau" or check.test.pvalue < LEVEL
        ]


def _samples(bootstrap: int) -> int:
    if 0 < whole_number("bootstrap", bootstrap, 0) < 19:
        raise ModelError(f"bootstrap={bootstrap} is too few samples. Use 999, or at least 19.")
    return bootstrap


def _refuse_bounds(rows: np.ndarray, targets: np.ndarray, found: Estimate) -> None:
    """A restriction that only the edge of the parameter space meets has no chi-square law."""
    layout = found.model.layout
    for row, target in zip(rows, targets, strict=True):
        used = row != 0
        ends = np.sort(row[used] * np.array([layout.lower[used], layout.upper[used]]), axis=0)
        if used.any() and not ends[0].sum() < target < ends[1].sum():
            names = ", ".join(np.array(layout.labels)[used])
            raise ModelError(
                f"This restriction puts {names} on or beyond a bound, where the chi-square law "
                "fails. To test that coefficients are zero, use fit.test_zero."
            )


def _on_zero(slopes: np.ndarray, found: Estimate) -> list[str]:
    zero = slopes.any(axis=0) & on_zero(found)
    names = ", ".join(np.array(found.model.labels)[zero])
    return [f"Estimated on the bound of zero, where a normal law is rough: {names}."] * bool(names)
