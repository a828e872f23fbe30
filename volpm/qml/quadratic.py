"""The step of Newton's method: the best point of a quadratic model, within constraints."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtrs


def positive_definite(matrix: np.ndarray) -> np.ndarray:
    """The matrix with its eigenvalues reflected above a floor, whatever the scale of its rows."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size = np.maximum(size, 1e-6 * size.max() or 1.0)
    outer = np.outer(size, size)
    values, vectors = np.linalg.eigh(matrix / outer)
    return np.asarray((vectors * np.maximum(np.abs(values), 1e-9)) @ vectors.T * outer)


def free_step(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
    """The unconstrained step, if the curvature is positive definite."""
    _, step, failed = dposv(curvature, gradient)
    return None if failed else step


def constrained_step(
    curvature: np.ndarray, gradient: np.ndarray, rows: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Maximise ``gradient'd - d' curvature d / 2`` subject to ``rows @ d >= least``.

    Returns the step and the multipliers, or None if the constraints contradict each other. With
    ``curvature = L L'`` this is a least-distance problem in ``L'd``, which Lawson and Hanson
    (1974, chapter 23) solve by non-negative least squares.
    """
    from scipy.optimize import nnls

    factor, failed = dpotrf(curvature, lower=True)
    if failed:
        return None
    whitened = dtrtrs(factor, np.column_stack([gradient, rows.T]), lower=True)[0]
    centre, normals = whitened[:, 0], whitened[:, 1:]
    shortfall = least - centre @ normals
    multipliers = np.zeros(len(least))
    if (shortfall > 0).any():
        norms = np.sqrt((normals**2).sum(axis=0)) + np.finfo(float).tiny
        distances = shortfall / norms
        reach = distances.max()
        system = np.vstack([normals / norms, np.maximum(distances / reach, -1e12)])
        target = np.zeros(len(system))
        target[-1] = 1.0
        try:
            weights, residual = nnls(system, target, maxiter=50 * len(least))
        except (RuntimeError, ValueError):
            return None
        if residual < 1e-7:
            return None
        multipliers = weights * reach / (residual**2 * norms)
    step = dtrtrs(factor, centre + normals @ multipliers, lower=True, trans=1)[0]
    return step, multipliers
