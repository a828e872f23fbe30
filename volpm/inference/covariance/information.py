"""The covariance of an estimate: a bread, which is an information matrix, around a meat.

A period's log-likelihood depends on the parameters through its residual, its log variance and
the shape of the shock law. With ``W`` their gradients (the residual's divided by the volatility),
each matrix here is a sum of ``W' L W`` over periods, for some small *local* matrix ``L``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from volpm.engine.solve.quadratic import identity
from volpm.errors import ModelError, unknown_name
from volpm.estimation.estimate import Estimate

KINDS = ("robust", "semistrong", "iid", "sandwich", "hessian", "opg", "hac")

#: The exact asymptotic variance, which only some models have.
EXACT = "asymptotic"

#: An eigenvalue of an information matrix, in correlation form, that counts as zero.
SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Covariance:
    """A matrix over every label: 0 for a fixed parameter, NaN where `notes` say why."""

    matrix: np.ndarray
    notes: tuple[str, ...] = ()


class Information:
    """The matrices of an estimate, summed over periods, each computed when first needed."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate
        self.law = estimate.model.shocks
        size, count = len(estimate.theta), len(self.law.initial_values())
        self.shape = list(range(size - count, size))
        #: The parameters with a standard error. A shape on its bound has next to no information.
        self.varying = estimate.free.copy()
        for k in self.shape:
            self.varying[k] &= not estimate.at_bound[k]
        self._covariances: dict[str, Covariance] = {}

    def _products(self, *triples: tuple[str, str, str]) -> np.ndarray:
        estimate, size = self.estimate, len(self.estimate.theta)
        kernel = estimate.likelihood.program.outer_products(*triples)
        return estimate.likelihood.run(kernel, estimate.theta)[0].reshape(-1, size, size)

    @cached_property
    def _squares(self) -> np.ndarray:
        return self._products(
            ("e", "e", "counted/s^2"),
            ("log_variance", "log_variance", "counted"),
            ("loglik", "loglik", "counted"),
        )

    @cached_property
    def _crosses(self) -> np.ndarray:
        shapes = [f"parameter:{self.estimate.model.labels[k]}" for k in self.shape]
        return self._products(
            ("e", "log_variance", "counted/s^1"),
            *(
                (a, b, w)
                for b in shapes
                for a, w in (("e", "counted/s^1"), ("log_variance", "counted"))
            ),
        )

    def _spread(self, local: np.ndarray) -> np.ndarray:
        """The sum of ``W' local W``."""
        weights = np.append(local[0, 1], local[:2, 2:].T)
        cross = np.einsum("k,kij->ij", weights, self._crosses)
        matrix = local[0, 0] * self._squares[0] + local[1, 1] * self._squares[1] + cross + cross.T
        first = len(matrix) - len(self.shape)
        matrix[first:, first:] += self.estimate.likelihood.nobs * local[2:, 2:]
        return np.asarray(matrix)

    @cached_property
    def _local_products(self) -> np.ndarray:
        """The mean outer product of the local scores."""
        z, size = self.estimate.shocks, 2 + len(self.shape)
        if self.law.gaussian:
            skewness, kurtosis = np.mean(z**3), np.mean(z**4)
            return np.array([[1, -skewness / 2], [-skewness / 2, (kurtosis - 1) / 4]])
        kernel = self.law.local_program().outer_products(("term", "term", "one"))
        return kernel([0, 0, *self.estimate.theta[self.shape]], [z])[0].reshape(size, size) / len(z)

    @cached_property
    def expected(self) -> np.ndarray:
        """Minus the Hessian's conditional expectation; ``n J / 2`` for a zero-mean Gaussian."""
        if self.law.gaussian:
            return np.asarray(self._squares[0] + self._squares[1] * 0.5)
        z, size = self.estimate.shocks, 2 + len(self.shape)
        jet = self.law.local_program().derivatives("total")(
            [0, 0, *self.estimate.theta[self.shape]], [z]
        )[0]
        local = -jet[1 + size :].reshape(size, size) / len(z)
        if not self.law.smooth:
            # The curvature in the residual has a pole at 0; the information equality replaces it.
            local[0, 0] = self._local_products[0, 0]
        return self._spread(local)

    @property
    def outer(self) -> np.ndarray:
        """The outer product of the scores."""
        return np.asarray(self._squares[2])

    @cached_property
    def scores(self) -> np.ndarray:
        """The gradient of each period's log-likelihood, as ``(period, parameter)``."""
        return self.estimate.likelihood.period_gradients(self.estimate.theta, "loglik")

    @cached_property
    def _exact(self) -> tuple[np.ndarray, np.ndarray, str | None]:
        from volpm.theory.asymptotic import asymptotic_sandwich

        return asymptotic_sandwich(self.estimate)

    def bread(self, kind: str) -> np.ndarray:
        if kind == EXACT:
            return self._exact[0]
        if kind == "opg":
            return self.outer
        return -self.estimate.hessian if kind in ("sandwich", "hessian", "hac") else self.expected

    def meat(self, kind: str) -> np.ndarray:
        """The variance of the score, as this kind estimates it."""
        if kind in ("hessian", "opg"):
            return self.bread(kind)
        if kind == EXACT:
            return self._exact[1]
        if kind == "iid":
            return self._spread(self._local_products)
        if kind == "hac":
            return newey_west(self.scores)
        if kind == "semistrong" and self.law.gaussian:
            fourth, third = self._products(
                ("log_variance", "log_variance", "counted z^4-1"),
                ("e", "log_variance", "counted z^3/s"),
            )
            return np.asarray(self._squares[0] + fourth / 4 - (third + third.T) / 2)
        return self.outer

    def covariance(self, kind: str) -> Covariance:
        """The covariance of the estimate, of one of `KINDS`."""
        if kind not in self._covariances:
            self._covariances[kind] = self._covariance(check_kind(kind))
        return self._covariances[kind]

    def _covariance(self, kind: str) -> Covariance:
        estimate, size = self.estimate, len(self.varying)
        if kind == EXACT and (obstacle := self._exact[2]):
            return Covariance(np.full((size, size), math.nan), (obstacle,))
        matrix, notes = np.zeros((size, size)), []
        if np.count_nonzero(self.varying):
            found = sandwich(
                self.bread(kind), self.meat(kind), self.varying, estimate.model.labels, kind
            )
            matrix, notes = found.matrix, list(found.notes)
        for k in self.shape:
            if estimate.free[k] and not self.varying[k]:
                matrix[k, :] = matrix[:, k] = math.nan
                notes.append(
                    f"{estimate.model.labels[k]} is on its bound, so it has no standard error."
                )
        if estimate.first_step is not None:
            first = Information(estimate.first_step).covariance(kind)
            count = len(first.matrix) - 1
            matrix[:count, :count] = first.matrix[:count, :count]
            notes += first.notes
        return Covariance(matrix, tuple(notes))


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
    bread: np.ndarray, meat: np.ndarray, varying: np.ndarray, labels: tuple[str, ...], kind: str
) -> Covariance:
    """``bread^-1 meat bread^-1`` over the `varying` parameters, with a note for each NaN."""
    (rows,) = varying.nonzero()
    block = (slice(None), slice(None)) if len(rows) == len(varying) else np.ix_(rows, rows)
    inverse, lost = _invert(bread[block])
    inner = inverse.dot(meat[block]).dot(inverse)
    matrix = inner = (inner + inner.T) * 0.5
    if len(rows) < len(varying):
        matrix = np.zeros(bread.shape)
        matrix[block] = inner
    if lost is None and all(variance > 0 for variance in inner.diagonal().tolist()):
        return Covariance(matrix)

    positive = inner.diagonal() > 0
    lost = np.zeros(len(rows), dtype=bool) if lost is None else lost
    problems = (
        (lost, "The information matrix is singular: {} cannot be identified from these data, and "
         "no standard error exists. Fix or drop one of the terms."),
        (~positive & ~lost, f"The {kind!r} covariance is not positive for {{}}, as happens on a "
         "bound or in a short sample. Try another kind, such as 'robust' or 'opg'."),
    )  # fmt: skip
    notes = []
    for which, problem in problems:
        if which.any():
            matrix[rows[which], :] = matrix[:, rows[which]] = math.nan
            notes.append(problem.format(", ".join(labels[k] for k in rows[which])))
    return Covariance(matrix, tuple(notes))


def _invert(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The inverse; or a generalised one, and the rows that the null space involves."""
    _, inverse, failed = dposv(matrix, identity(len(matrix)))
    if not failed and inverse.diagonal().dot(matrix.diagonal()) < 0.01 / SINGULAR:
        return inverse, None
    if not np.isfinite(matrix).all():
        return np.zeros(matrix.shape), np.ones(len(matrix), dtype=bool)
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    null = np.abs(values) < SINGULAR
    kept = vectors[:, ~null] / size[:, None]
    return (kept / values[~null]) @ kept.T, (np.abs(vectors[:, null]) > 1e-4).any(axis=1)
