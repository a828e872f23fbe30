"""The joint likelihood's derivatives, and the coordinates that the optimiser moves in."""

from __future__ import annotations

import math

import numpy as np

from volpm.estimation.objective import STRICT_GAP, natural_units
from volpm.models.multivariate.layout import JointLayout
from volpm.qml.joint_likelihood import JointLikelihood

#: The step of a central difference, in a parameter's natural unit.
DIFFERENCE = 1e-6


def pair_products(matrix: np.ndarray, other: np.ndarray, rows: tuple, columns: tuple) -> np.ndarray:
    """``M[a, c] O[b, d] + M[a, d] O[b, c]`` for (a, b) in `rows` and (c, d) in `columns`."""
    (a, b), (c, d) = (side[:, None] for side in rows), columns
    return np.asarray(matrix[a, c] * other[b, d] + matrix[a, d] * other[b, c])


def joint_units(likelihood: JointLikelihood, theta: np.ndarray) -> np.ndarray:
    """The natural unit of each of the equations' parameters."""
    layout = likelihood.model.layout
    variances = [own.mean_start[1] for own in likelihood.own]
    units = np.array([variances[c.target] / variances[c.source] for c in layout.equation_cells])
    for own, part in zip(likelihood.own, layout.equations, strict=True):
        offset, slopes = natural_units(own)
        mine = slice(part.start, part.start + len(offset))
        units[mine] = np.exp(offset + slopes @ theta[mine])
    return units


def joint_jets(
    likelihood: JointLikelihood, theta: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, gradients and Hessians by label of the likelihood, then of each constraint.

    The loop differentiates by the precision matrix ``P``, and ``dP = -P dR P`` does the rest.
    """
    layout, n = likelihood.model.layout, likelihood.nobs
    correlation, first, pairs = layout.correlation(theta), len(units), layout.pairs
    precision, upper = np.linalg.inv(correlation), np.triu_indices(len(correlation))
    values, slopes, curves = _loop_jets(likelihood, likelihood.scalars(theta, precision), units)

    moments = np.zeros(precision.shape)
    moments[upper] = -slopes[0, first:]
    weighted = precision @ (moments + moments.T) @ precision  # P (sum of z z') P
    sign, log_determinant = np.linalg.slogdet(2 * math.pi * correlation)
    values[0] -= n * log_determinant / 2 if sign > 0 else math.nan
    gradients = np.zeros((len(values), len(theta)))
    gradients[:, :first] = slopes[:, :first]
    gradients[0, first:] = (weighted - n * precision)[pairs]
    hessians = np.zeros((len(values), len(theta), len(theta)))
    hessians[:, :first, :first] = curves[:, :, :first]
    cross = -curves[0, :, first:] @ pair_products(precision, precision, upper, pairs)
    hessians[0, :first, first:], hessians[0, first:, :first] = cross, cross.T
    hessians[0, first:, first:] = pair_products(
        precision, n * precision - weighted, pairs, pairs
    ) - pair_products(weighted, precision, pairs, pairs)
    return values, gradients, hessians


def _loop_jets(
    likelihood: JointLikelihood, scalars: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values, gradients, and the Hessians' rows for the equations' parameters."""
    program, first = likelihood.program, len(units)
    size, count = len(program.parameters), len(program.objectives)
    if not likelihood.model.full_b:
        jets = program.derivatives(*program.objectives)(scalars, likelihood.columns)[0]
        jets = jets.reshape(count, -1)
        return (
            jets[:, 0],
            jets[:, 1 : size + 1],
            jets[:, size + 1 :].reshape(-1, size, size)[:, :first],
        )

    # With a full B every variance has every second derivative, which makes thousands of states.
    # Differences of the exact gradient take one batched call.
    steps = np.eye(first, len(scalars)) * (DIFFERENCE * units)[:, None]
    batch = scalars + np.concatenate([0 * steps[:1], steps, -steps])
    kernel = program.derivatives(*program.objectives, hessian=False)
    jets = kernel(batch, likelihood.columns)[0].reshape(len(batch), count, -1)
    change = jets[1 : first + 1, :, 1:] - jets[first + 1 :, :, 1:]
    curves = change.transpose(1, 0, 2) / (2 * DIFFERENCE * units)[:, None]
    curves[:, :, :first] = (curves[:, :, :first] + curves[:, :, :first].transpose(0, 2, 1)) / 2
    return jets[0, :, 0], jets[0, :, 1:], curves


def correlation_factor(layout: JointLayout, coordinates: np.ndarray) -> np.ndarray:
    """The Cholesky factor of ``R``, from any values for the coordinates of `JointObjective`."""
    triangle = np.eye(len(layout.series))
    triangle[layout.pairs[::-1]] = coordinates
    return np.asarray(triangle / np.linalg.norm(triangle, axis=1, keepdims=True))


class JointObjective:
    """A function of the equations' free parameters in natural units, and of coordinates of ``R``.

    Those fill a lower triangle with ones on its diagonal, whose rows scaled to length 1 are the
    Cholesky factor of ``R``. Any values give a positive definite correlation matrix.
    """

    def __init__(self, likelihood: JointLikelihood, start: np.ndarray, free: np.ndarray) -> None:
        self.likelihood, self.layout, self._start = likelihood, likelihood.model.layout, start
        self.units = joint_units(likelihood, start)
        #: The positions of the equations' free parameters, which lead the coordinates.
        self.rows = rows = np.flatnonzero(free[: len(self.units)])
        owners, endless = self.layout.owners, np.full(len(self.layout.pairs[0]), math.inf)
        low, high = (
            np.array([STRICT_GAP * owners[k].excludes(side) for k in rows])
            for side in ("lower", "upper")
        )
        self.lower = np.append(self.layout.lower[rows] / self.units[rows] + low, -endless)
        self.upper = np.append(self.layout.upper[rows] / self.units[rows] - high, endless)

    def point(self, theta: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(self.layout.correlation(theta))
        triangle = (factor / factor.diagonal()[:, None])[self.layout.pairs[::-1]]
        return np.append(theta[self.rows] / self.units[self.rows], triangle)

    def _factor(self, point: np.ndarray) -> np.ndarray:
        return correlation_factor(self.layout, point[len(self.rows) :])

    def theta(self, point: np.ndarray) -> np.ndarray:
        theta, factor = self._start.copy(), self._factor(point)
        theta[self.rows] = point[: len(self.rows)] * self.units[self.rows]
        theta[self.layout.correlations] = (factor @ factor.T)[self.layout.pairs]
        return np.asarray(np.clip(theta, self.layout.lower, self.layout.upper))

    def __call__(self, point: np.ndarray) -> np.ndarray:
        theta, factor, count = self.theta(point), self._factor(point), len(self.rows)
        try:
            values, gradients, hessians = joint_jets(self.likelihood, theta, self.units)
        except np.linalg.LinAlgError:  # So far out that R is singular to rounding.
            return np.full((1, 1), math.nan)
        jacobian = np.zeros((len(theta), len(point)))
        jacobian[self.rows, np.arange(count)] = self.units[self.rows]
        (a, b), (column, row) = (side[:, None] for side in self.layout.pairs), self.layout.pairs
        rho = theta[self.layout.correlations, None]
        for moved, other in ((a, b), (b, a)):
            slope = (factor[other, column] - rho * factor[moved, column]) * factor[row, row]
            jacobian[self.layout.correlations, count:] += (moved == row) * slope
        # The curvature of the coordinates multiplies the gradient in R, which is zero at the
        # maximum. Without it Newton's method still converges quadratically.
        curvature = (jacobian.T @ hessians @ jacobian).reshape(len(values), -1)
        return np.column_stack([values, gradients @ jacobian, curvature])
