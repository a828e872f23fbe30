"""A Markov chain's probabilities, in arithmetic that suits numbers and tensors alike."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

Matrix = list[list[Any]]


def moves(count: int) -> list[tuple[int, int]]:
    """Each change of regime, from the first of a pair to the second."""
    return [(i, j) for i in range(count) for j in range(count) if i != j]


def transition_matrix(count: int, probabilities: Iterable[Any]) -> Matrix:
    """From those of `moves`. A row is the regime that is left."""
    given = dict(zip(moves(count), probabilities, strict=True))
    rows = [[given.get((i, j), 0.0) for j in range(count)] for i in range(count)]
    return [[*row[:i], 1 - sum(row), *row[i + 1 :]] for i, row in enumerate(rows)]


def whole(others: Any) -> list[Any]:
    """All probabilities, from those of every regime but the first."""
    return [1 - sum(others), *others]


def stationary(matrix: Matrix) -> list[Any]:
    """By state reduction (Grassmann, Taksar and Heyman, 1985), which never subtracts."""
    if (last := len(matrix) - 1) == 0:
        return [1.0]
    leaving, kept = sum(matrix[last][:last]), range(last)
    reduced = [[row[j] + row[last] * matrix[last][j] / leaving for j in kept] for row in matrix]
    others = stationary(reduced[:last])
    own = sum(others[i] * matrix[i][last] for i in kept) / leaving
    return [share / (1 + own) for share in (*others, own)]
