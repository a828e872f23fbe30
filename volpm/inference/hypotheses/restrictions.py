"""Linear restrictions and smooth functions of parameters inside their ranges."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from volpm.errors import DataError, ModelError
from volpm.inference.covariance.sandwich import SINGULAR
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.models.core.layout import Layout

_TERM = re.compile(
    r"\s*(?P<sign>[+-])?\s*(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)?\s*"
    r"(?:(?(number)\*?)\s*(?P<name>[^\W\d]\w*(?:\[[^\]]*\])?))?\s*"
)
_EQUALS = re.compile(r"==?(?![^\[]*\])")


def parse(equations: Sequence[str], layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """``R`` and ``q`` in ``R theta = q``. Blocks give a row for each lag.

    Examples
    --------
    >>> import volpm as vp
    >>> rows, targets = parse(["alpha + beta[1] = 1"], vp.Model(vp.GARCH()).layout)
    >>> rows.tolist(), targets.tolist()
    ([[0.0, 1.0, 1.0]], [1.0])
    """
    if not equations:
        raise ModelError("Give at least one restriction, such as 'alpha_pos = alpha_neg'.")
    rows = np.vstack([_rows(equation, layout) for equation in equations])
    return rows[:, :-1], -rows[:, -1]


def _rows(equation: str, layout: Layout) -> np.ndarray:
    unreadable = ModelError(
        f"Cannot read the restriction {equation!r}. Write a linear equation in the labels, such "
        "as 'alpha_pos = alpha_neg' or '0.5 * alpha[1] + beta[1] = 1'."
    )
    sides = _EQUALS.split(equation) if isinstance(equation, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise unreadable
    terms: list[tuple[float, tuple[int, ...]]] = []
    for direction, side in zip((1, -1), sides, strict=True):
        place = 0
        while place < len(side):
            term = _TERM.match(side, place)
            if not term or not (term["number"] or term["name"]) or (place and not term["sign"]):
                raise unreadable
            weight = direction * float(f"{term['sign'] or ''}{term['number'] or 1}")
            terms.append((weight, layout.find(term["name"]) if term["name"] else (len(layout),)))
            place = term.end()
    sizes = {len(where) for _, where in terms if where != (len(layout),)}
    if len(sizes) != 1 or 0 in sizes:
        raise ModelError(
            f"{equation!r} must name parameters, and a block stands for each of its lags in turn, "
            "so all must have equally many. Write the labels out, as in 'alpha[1] + alpha[2] = 0'."
        )
    rows = np.zeros((sizes.pop(), len(layout) + 1))
    for weight, where in terms:
        rows[np.arange(len(rows)), list(where)] += weight
    return rows


def spread(slopes: np.ndarray, covariance: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    """``slopes covariance slopes'``. A parameter without a variance may not be involved."""
    used = np.flatnonzero(slopes.any(axis=0)).tolist()
    if lost := [labels[k] for k in used if np.isnan(covariance[k, k])]:
        raise DataError(
            f"The covariance is singular: {', '.join(lost)} has no standard error, as the fit's "
            "notes explain. Fix or drop a term, or try another cov=."
        )
    return np.asarray(slopes[:, used] @ covariance[np.ix_(used, used)] @ slopes[:, used].T)


def linear_test(hypothesis: str, gaps: np.ndarray, variance: np.ndarray) -> HypothesisTest:
    """Wald's test that ``gaps = R estimate - q``, with this variance, are zero."""
    from scipy.special import chdtrc

    size = np.sqrt(np.abs(variance.diagonal()))
    if not size.all() or np.linalg.eigvalsh(variance / np.outer(size, size))[0] < SINGULAR:
        raise ModelError(
            f"The restrictions {hypothesis} have a singular covariance: one follows from the "
            "others, or involves only fixed parameters. Leave it out."
        )
    statistic = float(gaps @ np.linalg.solve(variance, gaps))
    law = f"chi-square({len(gaps)})"
    return HypothesisTest(hypothesis, statistic, law, chdtrc(len(gaps), statistic))


def jacobian(
    function: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    errors: np.ndarray,
    layout: Layout,
) -> np.ndarray:
    """Central differences over a small part of each standard error, inside the bounds."""
    slopes = np.zeros((len(function(theta)), len(theta)))
    steps = 1e-4 * np.where(np.isnan(errors), np.abs(theta) + 1e-3, errors)
    for k in np.flatnonzero(steps):
        below, above = theta.copy(), theta.copy()
        for point, value in ((below, theta[k] - steps[k]), (above, theta[k] + steps[k])):
            point[k] = value if layout.owners[k].admits(value) else theta[k]
        slopes[:, k] = (function(above) - function(below)) / (above[k] - below[k])
    return slopes
