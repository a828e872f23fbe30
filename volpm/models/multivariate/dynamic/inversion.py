"""Many small matrices inverted side by side, as native routines.

An entry is a row with a column for each period, so every step runs on vectors. LAPACK, which
takes one matrix at a time, needs ten times as long for 30 series.
"""

from __future__ import annotations

import numpy as np

from volpm.engine.native.language import IntegerMatrix, Matrix


def solve(q: Matrix, at: IntegerMatrix, x: Matrix, pivots: Matrix, v: Matrix) -> None:
    """Replace `q` by minus its inverse, by the sweep operator, and write ``v = Q^-1 x``.

    `at` has the row of each entry. The product of the `pivots` is the determinant.
    """
    size = len(at)
    ratios = np.zeros(x.shape)
    for k in range(size):
        pivots[k] = q[at[k, k]]
        q[at[k, k]] = -1.0 / pivots[k]
        for i in range(size):
            ratios[i] = -q[at[i, k]] * q[at[k, k]]
        for i in range(size):
            if i != k:
                for j in range(i + 1):
                    if j != k:
                        q[at[i, j]] -= ratios[i] * q[at[j, k]]
        for i in range(size):
            if i != k:
                q[at[i, k]] = ratios[i]
    v[:] = 0.0
    for i in range(size):
        for j in range(size):
            v[i] -= q[at[i, j]] * x[j]
