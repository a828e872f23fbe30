"""`volpm.fit_pymc`: its search, and its result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from volpm.bayes.extended.space import Space
from volpm.bayes.extended.terms import Terms
from volpm.engine.solve.newton import Reason
from volpm.errors import ModelError, VolpmWarning, unknown_name
from volpm.estimation.maxima import maximise
from volpm.estimation.search import STRICT_GAP
from volpm.inference.covariance.sandwich import newey_west, sandwich
from volpm.inference.diagnostics.notes import NOT_CONVERGED
from volpm.inference.intervals import coefficients
from volpm.notes import Note, coded
from volpm.results.summary import Summary

KINDS = ("sandwich", "hessian", "opg", "hac")

#: The step of a difference, in standard errors with the other parameters held.
STEP = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class ExtendedFit:
    """The result of `volpm.fit_pymc`. Its members mean what those of a `Fit` do."""

    loglik: float
    nobs: int
    converged: bool
    notes: tuple[str, ...]
    _labels: tuple[str, ...]
    _theta: np.ndarray
    _bounds: tuple[np.ndarray, np.ndarray]
    _covariances: Mapping[str, np.ndarray]

    def __repr__(self) -> str:
        return f"<ExtendedFit: {self.nobs:,} observations, log-likelihood {self.loglik:.3f}>"

    @property
    def params(self) -> pd.Series:
        """The estimates by label."""
        return pd.Series(self._theta.copy(), list(self._labels), name="params")

    @property
    def std_errors(self) -> pd.Series:
        """Sandwich standard errors by label."""
        errors = np.sqrt(self._covariances["sandwich"].diagonal())
        return pd.Series(errors, list(self._labels), name="std_errors")

    @property
    def pvalues(self) -> pd.Series:
        """P-values of each coefficient being zero; one-sided if it cannot be negative."""
        values = coefficients.pvalues(self._theta, self.std_errors.to_numpy(), self._bounds[0])
        return pd.Series(values, list(self._labels), name="pvalues")

    @property
    def aic(self) -> float:
        """``-2 loglik + 2 k``."""
        return -2 * self.loglik + 2 * len(self._labels)

    @property
    def bic(self) -> float:
        """``-2 loglik + k log(nobs)``."""
        return -2 * self.loglik + math.log(self.nobs) * len(self._labels)

    def cov(self, kind: str = "sandwich") -> pd.DataFrame:
        """The covariance of the estimates: "sandwich", "hessian", "opg" or "hac"."""
        if kind not in KINDS:
            raise ModelError(unknown_name("kind of covariance", kind, KINDS))
        return pd.DataFrame(self._covariances[kind].copy(), list(self._labels), list(self._labels))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals of coverage `level`, cut at the bounds."""
        ends = coefficients.intervals(self._theta, self.std_errors.to_numpy(), *self._bounds, level)
        return pd.DataFrame(ends, list(self._labels), ["lower", "upper"])

    def summary(self) -> Summary:
        """The report: text when printed, a table in a notebook."""
        table = pd.concat([self.params, self.std_errors, self.pvalues, self.conf_int()], axis=1)
        rows = [["", "estimate", "std error", "p-value", "2.5%", "97.5%"]]
        for name, values in table.iterrows():
            cells = (f"{v:.3f}" if k == 2 else f"{v:#.4g}" for k, v in enumerate(values))
            rows.append([name, *cells])
        facts = {
            "Sample": f"{self.nobs:,} periods",
            "Log-likelihood": f"{self.loglik:.3f}",
            "Standard errors": "sandwich",
        }
        return Summary("QML on a PyMC model, priors ignored", facts, rows, {"Notes": self.notes})


def fit_pymc(pm_model: pm.Model, *, initial: Mapping[str, Any] | None = None) -> ExtendedFit:
    """Maximise the likelihood of a PyMC model, ignoring its priors.

    The likelihood is the observed variables and the potentials that have a term for each period.
    The parameters are the free variables, untransformed, each within its distribution's support
    and within the parameter space of any volatility model that it enters. The covariance is
    ``H^-1 (sum of s_t s_t') H^-1``, where ``s_t`` is the score of all the terms of one period.

    Parameters
    ----------
    initial : mapping, optional
        Values to start from, by variable or by label.

    Examples
    --------
    >>> import pymc as pm, volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:1000]
    >>> with pm.Model() as garch:
    ...     _ = vp.Process("returns", vp.GARCH(), vp.priors(vp.GARCH(), y), observed=y)
    >>> fit_pymc(garch).params.index.tolist()
    ['omega', 'alpha[1]', 'beta[1]']
    """
    if not isinstance(pm_model, pm.Model):
        raise ModelError(f"fit_pymc takes a pm.Model, not {pm_model!r:.60}. Otherwise use vp.fit.")
    terms = Terms(pm_model)
    labels, space = terms.labels(pm_model), Space(pm_model, terms)
    start = _started(space, labels, initial or {})
    with np.errstate(all="ignore"):
        periods = len(terms.pointwise(start)) - space.skip
        if len(labels) * 3 > periods:
            raise ModelError(
                f"The model has {len(labels):,} free values for {periods:,} periods. QML cannot "
                "estimate a latent series: sample that model with pm.sample."
            )
        search = _Search(terms, space, start, periods)
        found = maximise(search, start / search.unit, search.lower, search.upper)
        if found.reason == Reason.NOT_FINITE:
            raise ModelError(
                "The likelihood is not finite at the starting point "
                f"{dict(zip(labels, start.tolist(), strict=True))}. Pass another in initial=."
            )
        theta = np.clip(found.point * search.unit, space.lower, space.upper)
        # The units were measured at the start. The errors deserve steps measured at the end.
        final = _Search(terms, space, theta, periods)
        point = theta / final.unit
        scores = final.slopes(final.pointwise, point).T[space.skip :] / final.unit
        hessian = final(point)[0, 1 + len(theta) :].reshape(len(theta), -1)
    bread, outer = -hessian / np.outer(final.unit, final.unit), scores.T @ scores
    pairs = [(bread, outer), (bread, bread), (outer, outer), (bread, newey_west(scores))]
    every = np.ones(len(theta), dtype=bool)
    covariances = {
        kind: sandwich(*pair, every, tuple(labels), kind)
        for kind, pair in zip(KINDS, pairs, strict=True)
    }

    notes = [*terms.notes, *covariances["sandwich"].notes]
    if not (converged := found.reason == Reason.CONVERGED):
        warnings.warn(NOT_CONVERGED, VolpmWarning, stacklevel=2)
        notes.insert(0, NOT_CONVERGED)
    on_bound = (found.point == search.lower) | (found.point == search.upper)
    edges = [*compress(labels, on_bound), *compress(space.constraints, found.multipliers > 0)]
    if edges:
        notes.append(
            Note(
                "boundary",
                f"The estimate is on the bound of {', '.join(edges)}. The observed Hessian "
                "misleads there, so compare the errors with those of cov('opg').",
            )
        )
    matrices = {kind: covariance.matrix for kind, covariance in covariances.items()}
    bounds = space.lower, space.upper
    return ExtendedFit(
        found.value,
        periods,
        converged,
        coded("model", notes),
        tuple(labels),
        theta,
        bounds,
        matrices,
    )


def _started(space: Space, labels: list[str], initial: Mapping[str, Any]) -> np.ndarray:
    places: dict[str, Any] = {label: k for k, label in enumerate(labels)}
    places |= zip((rv.name for rv in space.terms.variables), space.terms.slices, strict=True)
    start = space.start.copy()
    for name, value in initial.items():
        if name not in places:
            raise ModelError(unknown_name("parameter", name, places))
        try:
            start[places[name]] = np.squeeze(np.ravel(value))
        except (TypeError, ValueError):
            raise ModelError(
                f"initial[{name!r}] must be a number, or one for each element."
            ) from None
    return np.clip(start, space.lower, space.upper)


class _Search:
    """The likelihood and the constraints as `maximise` reads them.

    Gradients are exact, and Hessians their differences. A parameter's unit is the change that
    one period could detect, so the search does not depend on the units of the data.
    """

    def __init__(self, terms: Terms, space: Space, start: np.ndarray, periods: int) -> None:
        self.terms, self.step = terms, STEP / math.sqrt(periods)
        self._jets = space.jets
        self.unit = np.where(start, np.abs(start), 1.0)
        for _ in range(2):
            self._confine(space)
            information = np.mean(self.slopes(self.pointwise, start / self.unit) ** 2, axis=1)
            self.unit = self.unit / np.sqrt(np.where(information > 1e-20, information, 1.0))
        self._confine(space)

    def _confine(self, space: Space) -> None:
        self.lower = space.lower / self.unit + STRICT_GAP * space.strict[0]
        self.upper = space.upper / self.unit - STRICT_GAP * space.strict[1]

    def pointwise(self, point: np.ndarray) -> np.ndarray:
        return self.terms.pointwise(point * self.unit)

    def slopes(self, function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
        """Differences of the second order by each coordinate in turn, one-sided at a bound."""
        rows = []
        for k, move in enumerate(self.step * np.eye(len(point))):
            below, above = point[k] - self.step, point[k] + self.step
            side = int(below < self.lower[k]) - int(above > self.upper[k])
            if side:
                at = [function(point + side * count * move) for count in range(3)]
                rows.append(side * (4 * at[1] - 3 * at[0] - at[2]))
            else:
                rows.append(function(point + move) - function(point - move))
        return np.array(rows) / (2 * self.step)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        def gradients(at: np.ndarray) -> np.ndarray:
            return np.asarray(self._jets(at * self.unit)[:, 1:] * self.unit)

        jets = self._jets(point * self.unit)
        hessians = self.slopes(gradients, point).transpose(1, 0, 2)
        hessians = (hessians + hessians.transpose(0, 2, 1)) / 2
        return np.c_[jets[:, 0], jets[:, 1:] * self.unit, hessians.reshape(len(jets), -1)]
