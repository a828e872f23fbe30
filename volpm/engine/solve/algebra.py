"""Linear algebra on small symmetric matrices, as native routines."""

from __future__ import annotations

import math

import numpy as np

from volpm.engine.native.language import Integers, Matrix, Vector

#: Curvature that holds a coordinate still, in place of deleting its row and column.
STIFF = 1e150

#: An eigenvalue of an information matrix, in correlation form, that counts as zero.
SINGULAR = 1e-11


def cholesky(matrix: Matrix, factor: Matrix) -> bool:
    """Write the lower triangle of ``L``, with ``L L' = matrix``, if that is positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j] - factor[i, :j] @ factor[j, :j]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            elif rest > 0:
                factor[i, i] = math.sqrt(rest)
            else:
                return False
    return True


def solve_lower(factor: Matrix, vector: Vector) -> None:
    """Replace `vector` by ``L^-1 vector``."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - factor[i, :i] @ vector[:i]) / factor[i, i]


def solve_upper(factor: Matrix, vector: Vector) -> None:
    """Replace `vector` by ``L'^-1 vector``."""
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= factor[i, i]
        vector[:i] -= vector[i] * factor[i, :i]


def is_positive(matrix: Matrix) -> bool:
    return cholesky(matrix, np.zeros(matrix.shape))


def invert(matrix: Matrix, inverse: Matrix) -> bool:
    """Write the inverse, if the matrix is positive definite."""
    factor = np.zeros(matrix.shape)
    if not cholesky(matrix, factor):
        return False
    inverse[:] = 0.0
    for k in range(len(matrix)):
        inverse[k, k] = 1.0
        solve_lower(factor, inverse[k])
        solve_upper(factor, inverse[k])
    return True


def congruence(outer: Matrix, inner: Matrix, product: Matrix) -> None:
    """Write ``outer inner outer'``, exactly symmetric. `product` may be `inner`."""
    half = np.zeros(outer.shape)
    for i in range(len(outer)):
        half[i] = inner @ outer[i]
    for i in range(len(outer)):
        for j in range(i + 1):
            product[i, j] = half[i] @ outer[j]
            product[j, i] = product[i, j]


def eigen(matrix: Matrix, values: Vector, vectors: Matrix) -> None:
    """The eigenvalues of the matrix scaled to a unit diagonal, and each one's vector in a row.

    The vectors carry the scale, so that ``matrix = sum(value vector vector')``. This is Jacobi's
    method, which keeps small eigenvalues accurate.
    """
    size = len(matrix)
    scale = np.sqrt(abs(matrix.diagonal()))
    scale[:] = np.maximum(scale, 1e-6 * scale.max() if scale.any() else 1.0)
    work = np.zeros((size, size))
    vectors[:] = 0.0
    for i in range(size):
        work[i] = matrix[i] / scale / scale[i]
        vectors[i, i] = scale[i]
    for _ in range(50):
        turned = False
        for i in range(size):
            for j in range(i):
                if abs(work[i, j]) > 1e-15:
                    _rotate(work, vectors, i, j)
                    turned = True
        if not turned:
            break
    values[:] = work.diagonal()


def _rotate(work: Matrix, vectors: Matrix, i: int, j: int) -> None:
    """Turn the plane of two coordinates so that their entry vanishes."""
    ratio = (work[j, j] - work[i, i]) / (2 * work[i, j])
    tangent = (1.0 if ratio >= 0 else -1.0) / (abs(ratio) + math.sqrt(1 + ratio**2))
    cosine, shift = 1 / math.sqrt(1 + tangent**2), tangent * work[i, j]
    sine, first, second = tangent * cosine, work[i, i] - shift, work[j, j] + shift
    for k in range(len(work)):
        a, b = vectors[i, k], vectors[j, k]
        vectors[i, k], vectors[j, k] = cosine * a - sine * b, sine * a + cosine * b
        a, b = work[i, k], work[j, k]
        work[i, k], work[j, k] = cosine * a - sine * b, sine * a + cosine * b
    work[i, i], work[j, j], work[i, j], work[j, i] = first, second, 0.0, 0.0
    work[:, i] = work[i]
    work[:, j] = work[j]


def make_positive(matrix: Matrix) -> None:
    """Reflect the eigenvalues above a floor, whatever the scale of the rows."""
    values, vectors = np.zeros(len(matrix)), np.zeros(matrix.shape)
    eigen(matrix, values, vectors)
    matrix[:] = 0.0
    for k in range(len(matrix)):
        add_outer(matrix, max(abs(values[k]), 1e-9), vectors[k])


def add_outer(matrix: Matrix, weight: float, vector: Vector) -> None:
    for i in range(len(matrix)):
        matrix[i] += weight * vector[i] * vector


def detach(matrix: Matrix, k: int) -> None:
    """Leave coordinate `k` a unit curvature, and no tie to the others."""
    matrix[k] = 0.0
    matrix[:, k] = 0.0
    matrix[k, k] = 1.0


def sandwich(bread: Matrix, meat: Matrix, rows: Integers, product: Matrix) -> bool:
    """Write ``bread^-1 meat bread^-1`` in the given rows and columns, and zero elsewhere.

    It fails if the bread is nearly singular, or a variance is not positive.
    """
    size = len(rows)
    outer, inner, inverse = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        outer[i], inner[i] = bread[rows[i]][rows], meat[rows[i]][rows]
    if not invert(outer, inverse) or not inverse.diagonal() @ outer.diagonal() < 0.01 / SINGULAR:
        return False
    congruence(inverse, inner, inner)
    product[:] = 0.0
    for i in range(size):
        product[rows[i]][rows] = inner[i]
    return bool((inner.diagonal() > 0).all())
