"""The constant correlation matrix ``R`` that joins the shocks of several series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.errors import ModelError


def pair_products(matrix: np.ndarray, other: np.ndarray, rows: tuple, columns: tuple) -> np.ndarray:
    """``M[a, c] O[b, d] + M[a, d] O[b, c]`` for (a, b) in `rows` and (c, d) in `columns`."""
    (a, b), (c, d) = (side[:, None] for side in rows), columns
    return np.asarray(matrix[a, c] * other[b, d] + matrix[a, d] * other[b, c])


def correlation_surprises(left: np.ndarray, right: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Each period's pull on a correlation. An error in a variance leaves its mean at zero."""
    return np.asarray(left * right - rho / 2 * (left**2 + right**2))


def square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric root: unlike Cholesky's, it does not depend on the order of the series."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    roots = np.sqrt(matrix.diagonal())
    scaled = matrix / np.outer(roots, roots)
    np.fill_diagonal(scaled, 1.0)
    return np.asarray(scaled)


def checked_matrix(value: Any, size: int) -> np.ndarray:
    """The user's correlations: a matrix, or one number for every pair."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if not matrix.ndim:
        matrix = np.where(np.eye(size), 1.0, matrix)
    sound = matrix.shape == (size, size) and np.allclose(matrix, matrix.T)
    if not (sound and np.allclose(matrix.diagonal(), 1) and np.linalg.eigvalsh(matrix)[0] > 1e-12):
        raise ModelError(
            f"params['rho'] must be a positive definite {size} by {size} matrix with ones on its "
            "diagonal, or one number for every pair."
        )
    return matrix


class Correlation:
    """The correlations of the named series, which end the parameter vector, row by row."""

    def __init__(self, names: Sequence[str], first: int) -> None:
        self.names, self.first = tuple(names), first
        #: The two series of each correlation.
        self.pairs = np.triu_indices(len(names), 1)

    def matrix(self, theta: np.ndarray) -> np.ndarray:
        matrix = np.eye(len(self.names))
        matrix[self.pairs] = matrix[self.pairs[::-1]] = theta[self.first :]
        return matrix

    def symbolic_factor(self, parameters: Sequence[Any]) -> list[list[Any]]:
        """The Cholesky factor of ``R`` in scalars, by row."""
        pairs = combinations(range(len(self.names)), 2)
        rho = dict(zip(pairs, parameters[self.first :], strict=True))
        factor: list[list[Any]] = [[pt.constant(1.0, dtype="float64")]]
        for i in range(1, len(self.names)):
            row: list[Any] = []
            for j, above in enumerate(factor):
                row.append((rho[j, i] - dot(row, above)) / above[-1])
            factor.append([*row, pt.sqrt(1 - dot(row, row))])
        return factor

    def symbolic_parts(self, parameters: Sequence[Any], z: Sequence[Any]) -> tuple[Any, Any]:
        """``log det(R) / 2`` and ``z' R^-1 z``, from a tensor for each parameter."""
        factor, white = self.symbolic_factor(parameters), []  # type: ignore[var-annotated]
        for shock, row in zip(z, factor, strict=True):
            white.append((shock - dot(white, row)) / row[-1])
        return pt.add(*(pt.log(row[-1]) for row in factor)), dot(white, white)

    def symbolic_density(self, parameters: Sequence[Any], z: Sequence[Any]) -> Any:
        """The Gaussian log density of each period's `z`."""
        log_root, square = self.symbolic_parts(parameters, z)
        return -(len(z) * math.log(2 * math.pi) / 2 + log_root) - square / 2


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum((a * b for a, b in zip(left, right, strict=False)), 0.0)
