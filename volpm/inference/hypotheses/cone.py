"""A normal vector projected on a cone, and the laws of quadratic forms in it.

The point nearest to ``z`` in the metric ``H^-1``, among those whose coordinates ``C`` are
non-negative, is ``z + H[:, C] m``. The multipliers ``m`` are non-negative, and each is zero unless
its coordinate is. That linear complementarity problem is solved for all draws at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

#: Up to this many bounded coordinates, every face of the cone is inverted once and looked up.
TABULATED = 8

#: Rounds in which every wrong coordinate changes side. After them only the first does (Murty's
#: rule), which is slower but cannot cycle.
BOLD_ROUNDS = 8


def project(
    points: np.ndarray, inverse_metric: np.ndarray, bounded: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Project each column of `points`: the nearest points, and their squared distances.

    Examples
    --------
    >>> nearest, distances = project(np.array([[-1.0], [2.0]]), np.eye(2), [0, 1])
    >>> nearest.ravel().tolist(), distances.tolist()
    ([0.0, 2.0], [1.0])
    """
    rows = list(bounded)
    if not rows:
        return points, np.zeros(points.shape[1])
    scale = np.sqrt(inverse_metric.diagonal()[rows])[:, None]
    correlation = inverse_metric[np.ix_(rows, rows)] / (scale * scale.T)
    standard = points[rows] / scale
    step = max(2_000_000 // len(rows) ** 2, 1)
    parts = [standard[:, first : first + step] for first in range(0, points.shape[1], step)]
    multipliers = np.hstack([_multipliers(part, correlation) for part in parts])
    nearest = points + inverse_metric[:, rows] @ (multipliers / scale)
    nearest[rows] = np.maximum(nearest[rows], 0) * (multipliers == 0)
    return nearest, -np.einsum("ij,ij->j", multipliers, standard)


def _multipliers(points: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Block principal pivoting: guess which coordinates end at zero, solve, and mend the guess."""
    size = len(correlation)
    identity, bits = np.eye(size), 1 << np.arange(min(size, TABULATED))
    if size <= TABULATED:
        faces = np.arange(2**size)[:, None] & bits > 0
        table = np.linalg.inv(np.where(faces[:, None, :], -correlation, identity))
    result = np.zeros(points.shape[::-1])
    pending = np.flatnonzero((points < 0).any(axis=0))
    targets = points.T[pending]
    held, rounds = targets < 0, 0
    while len(pending):
        if size <= TABULATED:
            solution = np.einsum("nij,nj->ni", table.take(held @ bits, axis=0), targets)
        else:
            systems = np.where(held[:, None, :], -correlation, identity)
            solution = np.linalg.solve(systems, targets[..., None])[..., 0]
        result[pending] = np.maximum(solution, 0) * held
        wrong = solution < -1e-9
        if (rounds := rounds + 1) > BOLD_ROUNDS:
            wrong &= wrong.cumsum(axis=1) == 1
        again = np.flatnonzero(wrong @ np.ones(size))
        pending, targets, held = pending[again], targets[again], (held ^ wrong)[again]
    return result.T


def chi_bar_tail(statistic: float, covariance: np.ndarray, unbounded: int) -> float:
    """The tail of a mixture of chi-squares, for at most three bounded coordinates (Kudo, 1963).

    It is the law of the squared norm of a projection made in the metric of the vector's own
    covariance. `covariance` is that of the bounded coordinates; `unbounded` counts the others.

    Examples
    --------
    >>> round(chi_bar_tail(2.7055, np.eye(1), 0), 4)
    0.05
    """
    from scipy.special import chdtrc

    size = len(covariance)
    weights = [1.0] if size == 0 else [0.5, 0.5]
    if size > 1:
        none, every = _orthant(np.linalg.inv(covariance)), _orthant(covariance)
        weights = [none, 0.5, every] if size == 2 else [none, 0.5 - every, 0.5 - none, every]
    return float(sum(w * chdtrc(k, statistic) for k, w in enumerate(weights, unbounded) if k))


def _orthant(covariance: np.ndarray) -> float:
    """The probability that two or three centred normal variables are all positive."""
    size, scale = len(covariance), np.sqrt(covariance.diagonal())
    angles = np.arcsin((covariance / np.outer(scale, scale))[np.triu_indices(size, 1)])
    return float((1 + 2 * angles.sum() / math.pi) / 2**size)


def radial_tail(statistic: float, forms: np.ndarray, normals: np.ndarray) -> tuple[float, float]:
    """``P(form > statistic)`` and its Monte Carlo error, from the form at each column of `normals`.

    The form grows with the square of the draw's length, which is chi-square and independent of
    its direction. Integrating the length out leaves far less noise than counting exceedances, and
    a p-value that does not stop at one over the number of draws.
    """
    from scipy.special import chdtrc

    squares = np.einsum("ij,ij->j", normals, normals)
    positive = forms > 1e-12 * squares
    tails = np.zeros(len(forms))
    tails[positive] = chdtrc(len(normals), statistic * squares[positive] / forms[positive])
    return max(float(tails.mean()), math.ulp(0)), float(tails.std() / math.sqrt(len(tails)))
