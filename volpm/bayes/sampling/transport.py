"""A map from nearly standard normal coordinates to parameters within their bounds.

Each parameter in turn is a regression on those before it, plus its own coordinate, bent smoothly
into its bounds::

    x_i = centre_i + sum_j<i slope_ij (theta_j - centre_j) + scale_i v_i
    theta_i = x_i + scale_i (softplus((lower_i - x_i) / scale_i)
                             - softplus((x_i - upper_i) / scale_i))

Away from the bounds this whitens the posterior. A logarithm or a logit would instead curve the
straight ridges of these likelihoods, such as ``omega = (1 - beta) log variance``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np


class Transport(NamedTuple):
    """`order` lists the positions that vary. The other fields follow that order."""

    order: np.ndarray
    #: The rows are the centre, the scale, the lower bound and the upper bound.
    table: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(
        cls,
        positions: np.ndarray,
        centre: np.ndarray,
        covariance: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> Transport:
        """From a normal approximation. Those nearest a bound go first, so the rest follow them."""
        deviation = np.sqrt(covariance.diagonal())
        order = np.argsort(np.minimum(centre - lower, upper - centre) / deviation, kind="stable")
        correlation = (covariance / np.outer(deviation, deviation))[np.ix_(order, order)]
        root = np.linalg.cholesky(correlation)
        slopes = np.tril(-np.linalg.inv(root / root.diagonal()), -1)
        deviation = deviation[order]
        table = np.array([centre[order], deviation * root.diagonal(), lower[order], upper[order]])
        return cls(positions[order], table, slopes * deviation[:, None] / deviation)

    def parameters(self, v: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of coordinates: `theta` with the entries that vary, and the log Jacobian."""
        thetas, (_, scale, lower, upper) = np.tile(theta[:, None], len(v)), self.table
        logs = forward.py_func(v.T, *self, thetas, np.empty((2, *v.T.shape)))
        return thetas.T.copy(), logs + np.log(-scale * np.expm1((lower - upper) / scale)).sum()

    def coordinates(self, thetas: np.ndarray) -> np.ndarray:
        """The inverse of `parameters`."""
        (centre, scale, lower, upper), own = self.table, thetas[:, self.order]
        above, below = (np.maximum(gap / scale, 1e-300) for gap in (own - lower, upper - own))
        x = own + scale * (np.log(-np.expm1(-above)) - np.log(-np.expm1(-below)))
        return np.asarray((x - centre - (own - centre) @ self.slopes.T) / scale)


@numba.njit
def forward(
    v: np.ndarray,
    order: np.ndarray,
    table: np.ndarray,
    slopes: np.ndarray,
    theta: np.ndarray,
    tape: np.ndarray,
) -> float:
    """Fill `theta` and return the log Jacobian, less a constant. `tape` is for `backward`.

    Uncompiled, it takes arrays with a last axis of points.
    """
    log_jacobian = 0.0
    for i in range(len(order)):
        scale, lower, upper = table[1, i], table[2, i], table[3, i]
        x = table[0, i] + scale * v[i]
        for j in range(i):
            x += slopes[i, j] * (theta[order[j]] - table[0, j])
        above, below = (x - lower) / scale, (upper - x) / scale
        # softplus(-a) = max(-a, 0) + log(1 + exp(-|a|)), and the first term clips x.
        lift, drop = np.log1p(np.exp(-np.abs(above))), np.log1p(np.exp(-np.abs(below)))
        theta[order[i]] = np.minimum(np.maximum(x, lower), upper) + scale * (lift - drop)
        # The slope of the bend is proportional to sigmoid(above) sigmoid(below).
        log_above, log_below = np.minimum(above, 0.0) - lift, np.minimum(below, 0.0) - drop
        log_jacobian += log_above + log_below
        tape[0, i] = -math.expm1((lower - upper) / scale) * np.exp(log_above + log_below)
        tape[1, i] = (np.exp(log_below) - np.exp(log_above)) / scale
    return log_jacobian


@numba.njit
def backward(
    gradient: np.ndarray, order: np.ndarray, table: np.ndarray, slopes: np.ndarray, tape: np.ndarray
) -> np.ndarray:
    """From a gradient by `theta`, which is overwritten, to that by `v` with the Jacobian's."""
    result = np.empty(len(order))
    for i in range(len(order) - 1, -1, -1):
        by_x = gradient[order[i]] * tape[0, i] + tape[1, i]
        result[i] = by_x * table[1, i]
        for j in range(i):
            gradient[order[j]] += slopes[i, j] * by_x
    return result
