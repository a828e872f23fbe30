"""The constant correlation matrix ``R`` that joins the shocks of several series."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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

    def log_density(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The Gaussian log density of each column of `z`; NaN unless ``R`` is positive definite."""
        try:
            factor = np.linalg.cholesky(self.matrix(theta))
        except np.linalg.LinAlgError:
            return np.full(z.shape[-1], math.nan)
        white = np.linalg.inv(factor) @ z
        constant = len(z) * math.log(2 * math.pi) / 2 + np.log(factor.diagonal()).sum()
        return np.asarray(-constant - np.einsum("it,it->t", white, white) / 2)

    def symbolic_factor(self, parameters: Sequence[Any]) -> list[list[Any]]:
        """The Cholesky factor of ``R`` in scalars, by row."""
        pairs = combinations(range(len(self.names)), 2)
        rho = dict(zip(pairs, parameters[self.first :], strict=True))
        factor: list[list[Any]] = [[pt.constant(1.0, dtype="float64")]]
        for i in range(1, len(self.names)):
            row: list[Any] = []
            for j, above in enumerate(factor):
                row.append((rho[j, i] - _dot(row, above)) / above[-1])
            factor.append([*row, pt.sqrt(1 - _dot(row, row))])
        return factor

    def symbolic_parts(self, parameters: Sequence[Any], z: Sequence[Any]) -> tuple[Any, Any]:
        """``log det(R) / 2`` and ``z' R^-1 z``, from a tensor for each parameter."""
        factor, white = self.symbolic_factor(parameters), []  # type: ignore[var-annotated]
        for shock, row in zip(z, factor, strict=True):
            white.append((shock - _dot(white, row)) / row[-1])
        return pt.add(*(pt.log(row[-1]) for row in factor)), _dot(white, white)

    def symbolic_density(self, parameters: Sequence[Any], z: Sequence[Any]) -> Any:
        """`log_density` as a tensor."""
        log_root, square = self.symbolic_parts(parameters, z)
        return -(len(z) * math.log(2 * math.pi) / 2 + log_root) - square / 2

    def draw(
        self,
        theta: np.ndarray,
        size: tuple[int, ...],
        generator: np.random.Generator,
        quantiles: Sequence[Callable[[np.ndarray], np.ndarray] | None],
    ) -> np.ndarray:
        """Shocks as ``(series, *size)`` with the correlations ``R``, joined by a Gaussian copula.

        `quantiles` has each series' quantile function, or None for normal shocks.
        """
        from scipy.special import ndtr

        def bent(normal: np.ndarray) -> np.ndarray:
            for k, quantile in enumerate(quantiles):
                if quantile is not None:
                    normal[k] = quantile(np.clip(ndtr(normal[k]), 1e-16, 1 - 1e-16))
            return normal

        matrix = _copula(self.matrix(theta), bent) if any(quantiles) else self.matrix(theta)
        draws = generator.standard_normal((len(matrix), math.prod(size)))
        return bent((square_root(matrix) @ draws).reshape(-1, *size))


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum((a * b for a, b in zip(left, right, strict=False)), 0.0)


def _copula(wanted: np.ndarray, bent: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """By Mehler's formula, shocks correlate as ``sum(a_k b_k r^k)`` in Hermite coefficients."""
    hermite = np.polynomial.hermite_e
    nodes, weights = hermite.hermegauss(64)
    basis = hermite.hermevander(nodes, 15) / np.sqrt([math.factorial(k) for k in range(16)])
    coefficients = (bent(np.tile(nodes, (len(wanted), 1))) * weights / weights.sum()) @ basis
    products = np.einsum("ik,jk->kij", coefficients, coefficients)
    low, high = -np.ones(wanted.shape), np.ones(wanted.shape)
    for _ in range(45):
        middle = (low + high) / 2
        short = np.polynomial.polynomial.polyval(middle, products, tensor=False) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    np.fill_diagonal(low, 1.0)
    if np.linalg.eigvalsh(low)[0] < 1e-10:
        raise ModelError(
            "No Gaussian copula gives these shock laws such strong correlations. Forecast with "
            "method='bootstrap', or pass shocks of your own to simulate()."
        )
    return low
