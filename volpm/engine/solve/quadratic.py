"""The step of Newton's method: the best point of a quadratic model, within constraints.

The model is ``gradient'd - d' curvature d / 2``. These are native routines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from volpm.engine.native.language import Integers, Matrix, Vector
from volpm.engine.solve.algebra import STIFF, cholesky, solve_lower, solve_upper


@dataclass
class Box:
    lower: Vector
    upper: Vector

    def clip(self, point: Vector) -> None:
        point[:] = np.minimum(np.maximum(point, self.lower), self.upper)

    def touches(self, point: Vector, k: int) -> bool:
        return point[k] == self.lower[k] or point[k] == self.upper[k]  # type: ignore[no-any-return]


def clamped_target(
    curvature: Matrix, gradient: Vector, point: Vector, box: Box, held: Integers, target: Vector
) -> bool:
    """The usual case, quickly: clamp what leaves the box, and solve again for the rest.

    It fails if the curvature is not positive, or if clamping took the gain away.
    """
    size = len(point)
    matrix, factor, move = curvature.copy(), np.zeros((size, size)), np.zeros(size)
    ends = np.where(held, point, math.nan)
    for clamps in range(size + 1):
        move[:] = gradient
        for k in range(size):
            if not math.isnan(ends[k]):
                matrix[k, k], move[k] = STIFF, STIFF * (ends[k] - point[k])
        if not cholesky(matrix, factor):
            return False
        solve_lower(factor, move)
        solve_upper(factor, move)
        target[:] = np.where(np.isnan(ends), point + move, ends)
        # Only the bound that is met first: holding it may bring the others back inside.
        first, share = -1, math.inf
        for k in range(size):
            end = min(max(target[k], box.lower[k]), box.upper[k])
            if end != target[k] and (end - point[k]) / move[k] < share:
                first, share = k, (end - point[k]) / move[k]
        if first < 0:
            gain = move @ (gradient - curvature @ move / 2)
            return bool(gain > 1e-3 or (not clamps and math.isfinite(gain)))
        ends[first] = min(max(target[first], box.lower[first]), box.upper[first])
    return False


def constrained_step(
    curvature: Matrix, gradient: Vector, rows: Matrix, least: Vector, move: Vector, prices: Vector
) -> bool:
    """The exact step subject to ``rows @ move >= least``, and the multipliers.

    It fails if the constraints contradict each other. With ``curvature = L L'`` it is the point
    nearest to the free step, in the coordinates ``L' move``.
    """
    factor = np.zeros(curvature.shape)
    if not cholesky(curvature, factor):
        return False
    move[:] = gradient
    solve_lower(factor, move)
    normals, norms, distances = rows.copy(), np.zeros(len(rows)), np.zeros(len(rows))
    for k in range(len(rows)):
        solve_lower(factor, normals[k])
        norms[k] = math.sqrt(normals[k] @ normals[k]) + 1e-150
        normals[k] /= norms[k]
        distances[k] = least[k] / norms[k] - normals[k] @ move
    shift = np.zeros(len(move))
    if not _nearest(normals, distances, shift, prices):
        return False
    prices /= norms
    move += shift
    solve_upper(factor, move)
    return True


@dataclass
class _Face:
    """The constraints that hold with equality. Their normals are ``triangle @ basis``."""

    members: Integers
    basis: Matrix
    triangle: Matrix
    count: int = 0

    def split(self, normal: Vector) -> float:
        """Write the normal's part across the face, and its loadings, in the next rows. Returns
        that part's squared length.
        """
        across, loadings = self.basis[self.count], self.triangle[self.count]
        across[:] = normal
        loadings[:] = 0.0
        for _ in range(2):  # Once more, for what rounding left.
            for j in range(self.count):
                loading = self.basis[j] @ across
                across -= loading * self.basis[j]
                loadings[j] += loading
        return float(across @ across)

    def add(self, member: int, normal: Vector) -> None:
        length = math.sqrt(self.split(normal))
        self.basis[self.count] /= length
        self.triangle[self.count, self.count], self.members[self.count] = length, member
        self.count += 1

    def drop(self, position: int, normals: Matrix) -> None:
        last, self.count = self.count, position
        for j in range(position + 1, last):
            self.add(self.members[j], normals[self.members[j]])


def _nearest(normals: Matrix, distances: Vector, point: Vector, prices: Vector) -> bool:
    """From zero, the shortest `point` with ``normals @ point >= distances``, for unit normals.

    This is Goldfarb and Idnani's (1983) dual method: take in the most violated constraint, and let
    go of any whose multiplier falls to zero on the way.
    """
    size = len(point)
    face = _Face(np.zeros(size, np.int64), np.zeros((size + 1, size)), np.zeros((size + 1, size)))
    gaps, trade = np.zeros(len(normals)), np.zeros(size)
    noise, entering = 1e-13 * max(distances.max(), 0.0), -1
    prices[:] = 0.0
    for _ in range(50 * len(normals)):
        gaps[:] = distances - normals @ point
        gaps[face.members[: face.count]] = 0.0
        if entering < 0:
            entering = int(gaps.argmax())
            if not gaps[entering] > noise:
                return True
        square, count = face.split(normals[entering]), face.count
        trade[:] = face.triangle[count]
        solve_upper(face.triangle, trade[:count])
        length = gaps[entering] / square if square > 1e-14 and count < size else math.inf
        leaving = -1
        for j in range(count):
            if trade[j] > 0 and prices[face.members[j]] < length * trade[j]:
                length, leaving = prices[face.members[j]] / trade[j], j
        if not math.isfinite(length):
            return False
        point += length * face.basis[count]
        prices[face.members[:count]] -= length * trade[:count]
        prices[entering] += length
        if leaving < 0:
            face.add(entering, normals[entering])
            entering = -1
        else:
            prices[face.members[leaving]] = 0.0
            face.drop(leaving, normals)
    return False
