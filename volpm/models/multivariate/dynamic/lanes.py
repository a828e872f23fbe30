"""Small matrices, one for each period, side by side. These are native routines.

An entry is a row with a column for each period, and the columns are a multiple of `WIDTH`. `at` has
the row of each entry. LAPACK, which takes one matrix at a time, is many times slower.
"""

from __future__ import annotations

import numpy as np

from volpm.engine.native.language import (
    WIDTH,
    IntegerMatrix,
    Integers,
    Matrix,
    Vector,
    lanes_at,
    put_lanes,
)


def multiply(values: Matrix, left: Integers, right: Integers, products: Matrix) -> None:
    for k in range(len(left)):
        for group in range(values.shape[1] // WIDTH):
            t = group * WIDTH
            put_lanes(products[k], t, lanes_at(values[left[k]], t) * lanes_at(values[right[k]], t))


def spread(weights: Matrix, values: Matrix, left: Integers, right: Integers, out: Matrix) -> None:
    """Add to `out` the gradient by `values` of the weighted sum of their products."""
    for k in range(len(left)):
        i, j = left[k], right[k]
        for group in range(values.shape[1] // WIDTH):
            t = group * WIDTH
            weight = lanes_at(weights[k], t)
            put_lanes(out[i], t, lanes_at(out[i], t) + weight * lanes_at(values[j], t))
            put_lanes(out[j], t, lanes_at(out[j], t) + weight * lanes_at(values[i], t))


def factorise(q: Matrix, at: IntegerMatrix, x: Matrix) -> None:
    """Replace `q` by Cholesky's ``L``, with its diagonal inverted, and `x` by ``L^-1 x``."""
    for group in range(q.shape[1] // WIDTH):
        t = group * WIDTH
        for i in range(len(at)):
            white = lanes_at(x[i], t)
            for j in range(i + 1):
                rest = lanes_at(q[at[i, j]], t)
                for k in range(j):
                    rest -= lanes_at(q[at[i, k]], t) * lanes_at(q[at[j, k]], t)
                if j < i:
                    rest *= lanes_at(q[at[j, j]], t)
                    white -= rest * lanes_at(x[j], t)
                else:
                    rest = 1.0 / np.sqrt(rest)
                    put_lanes(x[i], t, white * rest)
                put_lanes(q[at[i, j]], t, rest)


def differentiate(q: Matrix, at: IntegerMatrix, x: Matrix, weight: Vector) -> None:
    """After `factorise`, replace `x` by ``v = Q^-1 x``, and `q` by the slopes of the log density:
    ``weight v v' - Q^-1``, halved on the diagonal.
    """
    size = len(at)
    for group in range(q.shape[1] // WIDTH):
        t = group * WIDTH
        for i in range(size):  # L becomes its inverse M,
            for j in range(i):
                total = lanes_at(q[at[i, j]], t) * lanes_at(q[at[j, j]], t)
                for k in range(j + 1, i):
                    total += lanes_at(q[at[i, k]], t) * lanes_at(q[at[k, j]], t)
                put_lanes(q[at[i, j]], t, -total * lanes_at(q[at[i, i]], t))
        for i in range(size):  # and the inverse of Q is M' M.
            total = lanes_at(q[at[i, i]], t) * lanes_at(x[i], t)
            for k in range(i + 1, size):
                total += lanes_at(q[at[k, i]], t) * lanes_at(x[k], t)
            put_lanes(x[i], t, total)
            for j in range(i + 1):
                total = lanes_at(weight, t) * lanes_at(x[i], t) * lanes_at(x[j], t)
                for k in range(i, size):
                    total -= lanes_at(q[at[k, i]], t) * lanes_at(q[at[k, j]], t)
                put_lanes(q[at[i, j]], t, total * (0.5 if i == j else 1.0))
