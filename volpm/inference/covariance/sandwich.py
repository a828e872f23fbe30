"""A covariance as a bread, which is an information matrix, around a meat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from volpm.engine.native.routine import native
from volpm.engine.solve import algebra
from volpm.engine.solve.algebra import SINGULAR
from volpm.errors import ModelError, unknown_name
from volpm.notes import Note

KINDS = ("robust", "semistrong", "iid", "sandwich", "hessian", "opg", "hac")

#: The exact asymptotic variance, which only some models have.
EXACT = "asymptotic"


@dataclass(frozen=True, eq=False)
class Covariance:
    """A matrix over every label: 0 for a fixed parameter, NaN where `notes` say why."""

    matrix: np.ndarray
    notes: tuple[Note, ...] = ()


def check_kind(kind: str) -> str:
    if kind not in KINDS and kind != EXACT:
        raise ModelError(unknown_name("kind of covariance", kind, [*KINDS, EXACT]))
    return kind


def newey_west(scores: np.ndarray) -> np.ndarray:
    """The long-run sum of outer products, with Bartlett weights over 4 (n / 100)^(2/9) lags."""
    lags = int(4 * (len(scores) / 100) ** (2 / 9))
    total = scores.T @ scores
    for lag in range(1, lags + 1):
        product = scores[lag:].T @ scores[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    return np.asarray(total)


def sandwich(
    bread: np.ndarray, meat: np.ndarray, varying: np.ndarray, labels: Sequence[str], kind: str
) -> Covariance:
    """``bread^-1 meat bread^-1`` over the `varying` parameters, with a note for each NaN."""
    (rows,) = varying.nonzero()
    matrix, parts = np.zeros(bread.shape), map(np.ascontiguousarray, (bread, meat))
    if native(algebra.sandwich)(*parts, rows.astype(np.int64), matrix):
        return Covariance(matrix)

    block = np.ix_(rows, rows)
    # A bread that is not finite identifies nothing.
    inverse, lost = _invert(np.where(np.isfinite(bread[block]).all(), bread[block], 0.0))
    inner = inverse.dot(meat[block]).dot(inverse)
    matrix[block] = (inner + inner.T) * 0.5
    positive = inner.diagonal() > 0
    problems = (
        (lost, "unidentified",
         "The information matrix is singular: {} cannot be identified from these data, and "
         "no standard error exists. Fix or drop one of the terms."),
        (~positive & ~lost, "covariance",
         f"The {kind!r} covariance is not positive for {{}}, as happens on a "
         "bound or in a short sample. Try another kind, such as 'robust' or 'opg'."),
    )  # fmt: skip
    notes = []
    for which, code, problem in problems:
        if which.any():
            matrix[rows[which], :] = matrix[:, rows[which]] = math.nan
            notes.append(Note(code, problem.format(", ".join(labels[k] for k in rows[which]))))
    return Covariance(matrix, tuple(notes))


def _invert(matrix: np.ndarray, singular: float = SINGULAR) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and the rows that the null space involves."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    null = ~(np.abs(values) > singular)
    kept = vectors[:, ~null] / size[:, None]
    return (kept / values[~null]) @ kept.T, (np.abs(vectors[:, null]) > 1e-4).any(axis=1)


def pseudo_inverse(matrix: np.ndarray, singular: float = SINGULAR) -> np.ndarray:
    """A generalised inverse that does not depend on the units of the rows."""
    return _invert(matrix, singular)[0]
