"""Ledoit and Wolf's (2020) analytical nonlinear shrinkage of a covariance matrix."""

from __future__ import annotations

import math

import numpy as np

ROOT_5 = math.sqrt(5)


def shrunk(covariance: np.ndarray, periods: int) -> np.ndarray:
    """The matrix with its own eigenvectors, and with the variance that each would have in new
    data. It is positive definite even with more series than periods.
    """
    values, vectors = np.linalg.eigh(covariance)
    size, width = len(values), periods ** (-1 / 3)
    kept = values[values > 1e-10 * values[-1]][-periods:]
    density, transform = _smoothed(kept, kept, width)
    if (nulls := size - len(kept)) == 0:
        c = size / periods
        new = kept / (
            (math.pi * c * kept * density) ** 2 + (1 - c - math.pi * c * kept * transform) ** 2
        )
    else:
        at_zero = _smoothed(np.zeros(1), kept, width)[1]
        floor = len(kept) / (math.pi * nulls * at_zero)
        new = np.append(
            np.repeat(floor, nulls), 1 / (math.pi**2 * kept * (density**2 + transform**2))
        )
    return np.asarray((vectors * new) @ vectors.T)


def _smoothed(at: np.ndarray, values: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues' density under Epanechnikov's kernel, and its Hilbert transform."""
    local = width * values
    x = (at[:, None] - values) / local
    arch = 3 / (4 * ROOT_5) * (1 - x**2 / 5)
    with np.errstate(all="ignore"):
        near = np.nan_to_num(arch * np.log(np.abs((ROOT_5 - x) / (ROOT_5 + x)))) - 0.3 * x
        # Far out the two terms cancel, and the series takes over.
        transform = np.where(np.abs(x) > 100, -1 / x - 1 / x**3, near) / math.pi
    return (arch.clip(0) / local).mean(axis=1), (transform / local).mean(axis=1)
