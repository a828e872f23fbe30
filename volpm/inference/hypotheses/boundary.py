"""Tests that coefficients are zero where zero may be a bound, from plain arrays.

Francq and Thieu (2015, theorem 2): the estimation error tends to a normal vector with the sandwich
covariance, projected in the metric of the bread on the cone of the coefficients that are zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from volpm.arguments import random_generator
from volpm.errors import DataError, ModelError
from volpm.inference.covariance.sandwich import SINGULAR, sandwich
from volpm.inference.hypotheses.cone import chi_bar_tail, project, radial_tail
from volpm.inference.hypotheses.outcome import HypothesisTest, all_zero
from volpm.notes import Note

DRAWS = 10_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """A log-likelihood to second order at `values`, over the parameters that vary.

    Attributes
    ----------
    bread, meat : arrays
        The information and the variance of the score, summed over the `nobs` periods.
    lower : array
        The lower bounds. Those equal to 0 make the cone.
    gradient : array
        The score at `values`. At a maximum it is zero except on a bound.
    kind : str
        The name of the covariance, for messages.
    """

    labels: tuple[str, ...]
    values: np.ndarray
    bread: np.ndarray
    meat: np.ndarray
    lower: np.ndarray
    gradient: np.ndarray
    nobs: int
    kind: str = "robust"

    def _around(self, meat: np.ndarray) -> np.ndarray:
        every = np.ones(len(self.labels), dtype=bool)
        return sandwich(self.bread, meat, every, self.labels, self.kind).matrix

    @cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich; NaN for a parameter that is not identified."""
        return self._around(self.meat)

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of the bread; NaN for a parameter that is not identified."""
        return self._around(self.bread)

    @cached_property
    def unbounded(self) -> np.ndarray:
        """Where the maximum would be without bounds: one Newton step from `values`."""
        return np.asarray(self.values + np.nan_to_num(self.inverse) @ self.gradient)

    def root(self, matrix: np.ndarray, rows: Sequence[int]) -> np.ndarray:
        """The Cholesky factor of a block, which must be positive definite."""
        block = matrix.take(rows, axis=0).take(rows, axis=1)
        root, failed = dpotrf(block, lower=True)
        if failed or not (root.diagonal() ** 2 > SINGULAR * block.diagonal()).all():
            raise DataError(
                f"The {self.kind!r} covariance of {', '.join(self.labels[k] for k in rows)} is "
                "singular or not positive, so there is no valid test. "
                + ("Try cov='robust'. Failing that, the" if self.kind != "robust" else "The")
                + " data cannot tell the model's terms apart: fix or drop one of them."
            )
        return np.asarray(root)

    def hypothesis(self, tested: Sequence[int]) -> str:
        return all_zero([self.labels[k] for k in tested])


def near_zero(expansion: Expansion, tested: Sequence[int] = ()) -> list[int]:
    """The untested non-negative coefficients whose t-ratio is under ``sqrt(log log n)``.

    The ratios are those under the hypothesis. Otherwise a tested coefficient that is large by
    chance would push a correlated one towards zero, and so lower its own critical value.
    """
    rows, values = list(tested), expansion.unbounded
    variances = expansion.covariance.diagonal()
    if rows:
        expansion.root(expansion.inverse, rows)
        inverse, covariance = expansion.inverse[rows], expansion.covariance[rows]
        slopes = np.linalg.solve(inverse[:, rows], inverse)
        values = values - values[rows] @ slopes
        variances = variances + (slopes * (covariance[:, rows] @ slopes - 2 * covariance)).sum(0)
    limit = math.log(math.log(max(expansion.nobs, 16)))
    near = (expansion.lower == 0) & (values * np.abs(values) < limit * variances)
    return [k for k in np.flatnonzero(near).tolist() if k not in rows]


def t_test(expansion: Expansion, tested: Sequence[int]) -> HypothesisTest:
    """One estimate over its standard error; one-sided if the coefficient cannot be negative."""
    if len(tested) != 1:
        raise ModelError(
            f"A t test is for one coefficient, and {expansion.hypothesis(tested)} has "
            f"{len(tested)}. Use method='wald' to test them together."
        )
    ratio = expansion.values[tested[0]] / expansion.root(expansion.covariance, tested)[0, 0]
    pvalue, law, notes = math.erfc(abs(ratio) / math.sqrt(2)), "standard normal, two-sided", []
    if expansion.lower[tested[0]] == 0:
        pvalue, law = pvalue / 2, "standard normal, one-sided"
        if near := near_zero(expansion, tested):
            notes.append(
                Note(
                    "boundary",
                    f"This law takes {', '.join(expansion.labels[k] for k in near)} to be "
                    "positive, which is in doubt. method='wald' allows for that.",
                )
            )
    return HypothesisTest(expansion.hypothesis(tested), ratio, law, pvalue, notes=tuple(notes))


def wald_statistic(expansion: Expansion, tested: Sequence[int], values: np.ndarray) -> float:
    """The squared norm of the tested `values` in the metric of their covariance."""
    standard = np.linalg.solve(expansion.root(expansion.covariance, tested), values[list(tested)])
    return float(standard @ standard)


def wald_test(
    expansion: Expansion, tested: Sequence[int], *, draws: int = DRAWS, seed: Any = 0
) -> HypothesisTest:
    """``estimate' covariance^-1 estimate``, against its law on the cone."""
    statistic = wald_statistic(expansion, tested, expansion.values)
    return _on_cone(expansion, list(tested), statistic, False, draws, seed)


def ratio_test(
    expansion: Expansion, tested: Sequence[int], ratio: float, *, draws: int = DRAWS, seed: Any = 0
) -> HypothesisTest:
    """`ratio`, twice the gain in log-likelihood over the hypothesis, against its law."""
    return _on_cone(expansion, list(tested), ratio, True, draws, seed)


def score_test(restricted: Expansion, tested: Sequence[int]) -> HypothesisTest:
    """The score under the hypothesis, net of the other parameters'. Bounds leave its law alone."""
    statistic = wald_statistic(restricted, tested, restricted.unbounded)
    pvalue = chi_bar_tail(statistic, np.eye(0), len(tested))
    law = f"chi-square({len(tested)})"
    return HypothesisTest(restricted.hypothesis(tested), statistic, law, pvalue)


def limit_draws(
    expansion: Expansion, zero: Sequence[int], *, draws: int = DRAWS, seed: Any = 0
) -> np.ndarray:
    """Draws of the estimator, a row each, if the coefficients `zero` are truly zero."""
    every = range(len(expansion.labels))
    expansion.root(expansion.inverse, every)
    normals = random_generator(seed).standard_normal((len(every), draws))
    errors = expansion.root(expansion.covariance, every) @ normals
    centre = expansion.values.copy()
    centre[list(zero)] = 0
    return np.asarray(centre + project(errors, expansion.inverse, zero)[0].T)


def _on_cone(
    expansion: Expansion, tested: list[int], statistic: float, ratio: bool, draws: int, seed: Any
) -> HypothesisTest:
    count = len(tested)
    signed = [i for i, k in enumerate(tested) if expansion.lower[k] == 0]
    near = near_zero(expansion, tested) if signed else []
    rows, hypothesis = tested + near, expansion.hypothesis(tested)
    root, metric_root = (expansion.root(m, rows) for m in (expansion.covariance, expansion.inverse))
    scale = (root[0, 0] / metric_root[0, 0]) ** 2
    relative = np.linalg.solve(metric_root, root) / math.sqrt(scale)
    proportional = np.abs(relative - np.eye(len(rows))).max() < 1e-8

    if not near and len(signed) <= 3 and (proportional or not (signed or ratio)):
        scale = scale if ratio else 1.0
        covariance = root[signed] @ root[signed].T
        pvalue = chi_bar_tail(statistic / scale, covariance, count - len(signed))
        law = f"chi-square({count})"
        if signed:
            law = f"a mixture of chi-square({count - len(signed)}) to {law}"
        law = f"{scale:.4g} times {law}" if abs(scale - 1) > 1e-8 else law
        return HypothesisTest(hypothesis, statistic, law, pvalue)

    normals = random_generator(seed).standard_normal((len(rows), draws))
    errors, inverse = root @ normals, metric_root @ metric_root.T
    nearest, distances = project(errors, inverse, [*signed, *range(count, len(rows))])
    if ratio:
        # With the tested coordinates at zero, what is left of the others is projected on its own.
        standard = np.linalg.inv(metric_root) @ errors
        rest = metric_root[count:, count:]
        remainder = project(rest @ standard[count:], rest @ rest.T, range(len(near)))[1]
        forms = (standard[:count] ** 2).sum(axis=0) + remainder - distances
    else:
        forms = ((np.linalg.inv(root[:count, :count]) @ nearest[:count]) ** 2).sum(axis=0)
    pvalue, error = radial_tail(statistic, forms, normals)
    if statistic == 0 and (count == 1 or pvalue < 0.5):
        pvalue, error = 0.5, 0.0  # An estimate of zero is never evidence against zero.
    law = "a normal vector projected on the cone" if signed else "a weighted sum of chi-squares"
    names = ", ".join(expansion.labels[k] for k in near)
    notes = (
        (Note("boundary", f"Near zero under the hypothesis, and so part of the cone: {names}."),)
        if near
        else ()
    )
    return HypothesisTest(hypothesis, statistic, f"{law}; {draws:,} draws", pvalue, error, notes)
