"""The step of Newton's method: the best point of a quadratic model, within constraints.

The model is ``gradient'd - d' curvature d / 2``. Vectors this short are quicker as lists.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dsyev, dtrtri

#: Curvature that holds a coordinate still, in place of deleting its row and column.
STIFF = 1e150


@lru_cache(maxsize=64)
def identity(size: int) -> np.ndarray:
    """Shared, and so read-only: making one costs as much as solving with it."""
    matrix = np.eye(size, order="F")
    matrix.flags.writeable = False
    return matrix


def positive_definite(matrix: np.ndarray) -> np.ndarray:
    """The matrix with its eigenvalues reflected above a floor, whatever the scale of its rows."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size = np.maximum(size, 1e-6 * size.max() or 1.0)
    outer = size[:, None] * size
    values, vectors, _ = dsyev(matrix / outer)
    return np.asarray((vectors * np.maximum(np.abs(values), 1e-9)) @ vectors.T * outer)


def free_step(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
    """The unconstrained step, if the curvature is positive definite."""
    _, step, failed = dposv(curvature, gradient)
    return None if failed else step


def clamped_target(
    curvature: np.ndarray,
    gradient: np.ndarray,
    point: list[float],
    lower: list[float],
    upper: list[float],
    held: Sequence[int],
) -> list[float] | None:
    """The usual case, quickly: clamp what leaves the box, and solve again for the rest.

    None if the curvature is not positive, or if clamping took the gain away.
    """
    matrix, pull = curvature, gradient
    clamped = {k: point[k] for k in held}
    fresh = clamped
    while True:
        if fresh:
            matrix, pull = matrix.copy(), pull.copy()
            for k, end in fresh.items():
                matrix[k, k], pull[k] = STIFF, STIFF * (end - point[k])
        move = free_step(matrix, pull)
        if move is None:
            return None
        target = [start + change for start, change in zip(point, move.tolist(), strict=True)]
        for k, end in clamped.items():
            target[k] = end
        fresh = {
            k: min(max(value, lower[k]), upper[k])
            for k, value in enumerate(target)
            if not lower[k] <= value <= upper[k]
        }
        if not fresh:
            exact = len(clamped) == len(held)
            return target if exact or move.dot(gradient - curvature.dot(move) / 2) > 1e-3 else None
        if len(fresh) > 1:
            # Only the bound that is met first: holding it may bring the others back inside.
            k = min(fresh, key=lambda k: (fresh[k] - point[k]) / (target[k] - point[k]))
            fresh = {k: fresh[k]}
        if not fresh.keys().isdisjoint(clamped):  # NaN
            return None
        clamped = clamped | fresh


def constrained_step(
    curvature: np.ndarray, gradient: np.ndarray, rows: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The exact step subject to ``rows @ d >= least``, and the multipliers.

    None if the constraints contradict each other. With ``curvature = L L'`` this is a
    least-distance problem in ``L'd``, which Lawson and Hanson (1974, chapter 23) solve by
    non-negative least squares.
    """
    from scipy.optimize import nnls

    factor, failed = dpotrf(curvature, lower=True)
    if failed:
        return None
    # OpenBLAS starts threads for a triangular solve, however small; for an inverse it does not.
    inverse = dtrtri(factor, lower=True)[0]
    centre, normals = inverse.dot(gradient), inverse.dot(rows.T)
    norms = np.sqrt((normals**2).sum(axis=0)) + 1e-150
    distances = (least - centre.dot(normals)) / norms
    reach = distances.max(initial=0.0)
    multipliers = np.zeros(len(least))
    if reach > 0:
        system = np.concatenate([normals / norms, np.maximum(distances / reach, -1e12)[None]])
        target = np.zeros(len(system))
        target[-1] = 1.0
        try:
            weights, residual = nnls(system, target, maxiter=50 * len(least))
        except (RuntimeError, ValueError):
            return None
        if residual < 1e-7:
            return None
        multipliers = weights * (reach / residual**2) / norms
    return (centre + normals.dot(multipliers)).dot(inverse), multipliers
