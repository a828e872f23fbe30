"""The covariance of a joint estimate, from either estimator.

An estimate's error is, to first order, a sum over periods of *influences*. Each is a sum of
surprises, which depend on that period's shocks alone, times loadings, which are known before it.
The kinds of covariance differ in what they assume of the two, and in the bread of the loadings.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from volpm.errors import ModelError, unknown_name
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.information import Covariance, Information, newey_west, sandwich
from volpm.qml.joint_estimate import JointEstimate
from volpm.qml.joint_objective import pair_products

KINDS = ("robust", "semistrong", "iid", "sandwich", "hessian", "opg", "hac")


@dataclass(frozen=True, eq=False)
class Scores:
    """Period ``t`` adds ``(loadings[t] * surprises[t, channels]) @ mixing`` to a vector.

    A surprise is a product of shocks less its expectation, which is in `centres`.
    """

    surprises: np.ndarray
    centres: np.ndarray
    loadings: np.ndarray
    channels: np.ndarray
    mixing: np.ndarray

    @classmethod
    def plain(cls, surprises: np.ndarray, centres: np.ndarray | None = None) -> Scores:
        """Each surprise is an entry of the vector."""
        count = surprises.shape[1]
        centres = np.zeros(count) if centres is None else centres
        return cls(surprises, centres, np.ones(surprises.shape), np.arange(count), np.eye(count))

    @classmethod
    def stacked(cls, parts: Sequence[Scores]) -> Scores:
        """The vectors end to end."""
        offsets = np.cumsum([0, *(len(part.centres) for part in parts)])
        return cls(
            np.hstack([part.surprises for part in parts]),
            np.concatenate([part.centres for part in parts]),
            np.hstack([part.loadings for part in parts]),
            np.concatenate([part.channels + k for part, k in zip(parts, offsets, strict=False)]),
            block_diag(*(part.mixing for part in parts)),
        )

    def times(self, matrix: np.ndarray) -> Scores:
        return Scores(
            self.surprises, self.centres, self.loadings, self.channels, self.mixing @ matrix
        )

    @cached_property
    def by_period(self) -> np.ndarray:
        return np.asarray((self.loadings * self.surprises[:, self.channels]) @ self.mixing)

    def spread(self, local: np.ndarray) -> np.ndarray:
        """The variance of the sum if the surprises have the covariance `local` in every period."""
        inner = (self.loadings.T @ self.loadings) * local[np.ix_(self.channels, self.channels)]
        return np.asarray(self.mixing.T @ inner @ self.mixing)

    def variance(self, kind: str) -> np.ndarray:
        """The variance of the sum over periods, as this kind estimates it."""
        if kind == "iid":
            return self.spread(self.surprises.T @ self.surprises / len(self.surprises))
        if kind == "hac":
            return newey_west(self.by_period)
        total = self.by_period.T @ self.by_period
        if kind == "semistrong":  # z^4 - 1 in place of (z^2 - 1)^2, and the like
            cross = self.by_period.T @ ((self.loadings * self.centres[self.channels]) @ self.mixing)
            total = total + cross + cross.T
        return np.asarray(total)


def inverse_over(matrix: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """A generalised inverse of the `varying` block, whatever its units; 0 elsewhere."""
    block, inverse = np.ix_(varying, varying), np.zeros(matrix.shape)
    size = np.sqrt(np.abs(matrix[block].diagonal()))
    scale = np.outer(size, size) + np.finfo(float).tiny
    if varying.any() and np.isfinite(matrix[block]).all():
        inverse[block] = np.linalg.pinv(matrix[block] / scale, 1e-13, hermitian=True) / scale
    return inverse


def _loaded(surprises: np.ndarray, centres: np.ndarray, gradients: Sequence[np.ndarray]) -> Scores:
    """Scores from each surprise's ``(period, parameter)`` loadings, without the idle columns."""
    used = [np.flatnonzero(gradient.any(axis=0)) for gradient in gradients]
    loadings = np.hstack([g[:, columns] for g, columns in zip(gradients, used, strict=True)])
    channels = np.repeat(np.arange(len(used)), [len(columns) for columns in used])
    mixing = np.eye(gradients[0].shape[1])[np.concatenate(used)]
    return Scores(surprises, centres, loadings, channels, mixing)


class _Equation:
    """One series in the first of two steps."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate, self.information = estimate, Information(estimate)
        likelihood, theta, shape = estimate.likelihood, estimate.theta, self.information.shape
        volatility = likelihood.paths(theta, "volatility")[0, likelihood.skip :, None]
        self.residual = likelihood.period_gradients(theta, "e") / volatility
        self.log_variance = likelihood.period_gradients(theta, "log_variance")
        law = estimate.model.shocks
        kernel = law.local_program().period_gradients("term")
        surprises = kernel([0, 0, *theta[shape]], [estimate.shocks])[1].T
        units = [np.broadcast_to(row, self.residual.shape) for row in np.eye(len(theta))[shape]]
        centres = np.array([0, 0.5 * law.gaussian, *[0] * len(shape)])
        self.scores = _loaded(surprises, centres, [self.residual, self.log_variance, *units])
        self.mean = None if estimate.first_step is None else _Equation(estimate.first_step)

    def influence(self, kind: str, interior: bool = False) -> Scores:
        varying = self.information.varying & ~(self.estimate.at_bound & interior)
        bread = self.information.bread(kind) if varying.any() else np.eye(len(varying))
        own = self.scores.times(inverse_over(bread, varying))
        if self.mean is None:
            return own
        # The mean's parameters lead both vectors; the first step's last is its constant variance.
        size = len(self.mean.estimate.theta)
        placing = np.vstack([np.eye(size, len(varying)), np.eye(len(varying))])
        placing[size - 1] = 0
        return Scores.stacked([self.mean.influence(kind, interior), own]).times(placing)


class TwoStepInformation:
    """Each equation's own influence, and that of correlations computed from its residuals."""

    def __init__(self, estimate: JointEstimate) -> None:
        self.estimate, self.layout = estimate, estimate.model.layout
        self.equations = [_Equation(equation) for equation in estimate.equations]
        self._influences: dict[str, list[Scores]] = {}
        self._variances: dict[str, Covariance] = {}

    def _first_step(self, kind: str) -> list[Scores]:
        if kind not in self._influences:
            check_joint_kind(kind, "two-step")
            self._influences[kind] = [equation.influence(kind) for equation in self.equations]
        return self._influences[kind]

    def _correlations(self, kind: str, pairs: np.ndarray) -> Scores:
        z, (a, b) = self.estimate.shocks, (side[pairs] for side in self.layout.pairs)
        size = np.sqrt(np.mean(z**2, axis=0))
        z, rho = z / size, self.estimate.theta[self.layout.correlations][pairs]
        surprises = correlation_surprises(z[:, a], z[:, b], rho)
        # The first step moves the residuals. If the model is right that cancels on average, in a
        # correlation normalised by their own variances, and two of the kinds assume so.
        for moved, other in ((a, b), (b, a)) if kind not in ("iid", "semistrong") else ():
            for k in np.unique(moved):
                mine, equation = np.flatnonzero(moved == k), self.equations[k]
                slopes = equation.residual / size[k] - z[:, [k]] * equation.log_variance / 2
                effects = slopes.T @ (z[:, other[mine]] - rho[mine] * z[:, [k]])
                surprises[:, mine] += self._first_step(kind)[k].by_period @ effects
        return Scores.plain(surprises / len(z))

    def _lost(self, kind: str) -> tuple[np.ndarray, list[str]]:
        """The parameters that have no standard error in their own equation, and why."""
        lost, notes = np.zeros(len(self.layout), dtype=bool), []
        for equation, part in zip(self.equations, self.layout.equations, strict=True):
            own = equation.information.covariance(kind)
            lost[part] = np.isnan(own.matrix.diagonal())
            if own.notes:
                labels = zip(equation.estimate.model.labels, self.layout.labels[part], strict=True)
                notes += _relabelled(own.notes, dict(labels))
        return lost, notes

    def _matrix(self, kind: str, positions: np.ndarray) -> np.ndarray:
        first, parts = self.layout.correlations.start, []
        covered: list[int] = []
        for influence, part in zip(self._first_step(kind), self.layout.equations, strict=True):
            if ((part.start <= positions) & (positions < part.stop)).any():
                parts.append(influence)
                covered += range(part.start, part.stop)
        if len(pairs := np.unique(positions[positions >= first])):
            parts.append(self._correlations(kind, pairs - first))
            covered += pairs.tolist()
        rows = np.searchsorted(covered, positions)
        return Scores.stacked(parts).variance(kind)[np.ix_(rows, rows)]

    def covariance(self, kind: str, positions: np.ndarray) -> np.ndarray:
        """The covariance of the parameters at `positions`."""
        matrix, lost = (
            self._matrix(kind, positions),
            np.isnan(self.variances(kind).matrix)[positions],
        )
        matrix[lost] = matrix[:, lost] = math.nan
        return matrix

    def variances(self, kind: str) -> Covariance:
        """The covariance's diagonal, a few entries at a time: a wide panel's matrix is huge."""
        if kind not in self._variances:
            parts = [influence.variance(kind).diagonal() for influence in self._first_step(kind)]
            pairs = np.arange(len(self.layout.pairs[0]))
            for chunk in np.array_split(pairs, 1 + len(pairs) // 64):
                parts.append(self._correlations(kind, chunk).variance(kind).diagonal())
            variances, (lost, notes) = np.concatenate(parts), self._lost(kind)
            if (negative := (variances < 0) & ~lost).any():
                names = ", ".join(np.array(self.layout.labels)[negative])
                notes.append(f"The {kind!r} covariance is not positive for {names}. Try 'robust'.")
            variances[lost | negative] = math.nan
            self._variances[kind] = Covariance(variances, tuple(notes))
        return self._variances[kind]

    def objectives(self, kind: str, tested: Sequence[int]) -> tuple[np.ndarray, ...]:
        """The positions, bread and gradient of the equations and correlations that are `tested`."""
        rows, breads, gradients = [], [], []
        for equation, part in zip(self.equations, self.layout.equations, strict=True):
            if any(part.start <= k < part.stop for k in tested):
                varying, bread = equation.information.varying, equation.information.bread(kind)
                # A mean from an earlier step is unbounded, so any metric serves it.
                kept = varying | (equation.estimate.estimated & ~equation.estimate.free)
                bread = np.where(np.outer(varying, varying), bread, np.eye(len(bread)))
                rows += (part.start + np.flatnonzero(kept)).tolist()
                breads.append(bread[np.ix_(kept, kept)])
                gradients += (equation.estimate.gradient * varying)[kept].tolist()
        pairs = [k for k in tested if k >= self.layout.correlations.start]
        bread = block_diag(*breads, np.eye(len(pairs)))
        return np.array(rows + pairs), bread, np.append(gradients, np.zeros(len(pairs)))

    def interior(self) -> tuple[Scores, np.ndarray]:
        """The influence with coefficients on a bound held there, and the gradient of log det H."""
        influences = [equation.influence("iid", interior=True) for equation in self.equations]
        return Scores.stacked(influences), np.hstack([e.log_variance for e in self.equations])


class JointInformation:
    """The scores of the joint likelihood, and its information matrices."""

    def __init__(self, estimate: JointEstimate) -> None:
        self.estimate, self.layout = estimate, estimate.model.layout
        likelihood, theta, z = estimate.likelihood, estimate.theta, estimate.shocks
        (n, count), first, pairs = z.shape, self.layout.correlations.start, self.layout.pairs
        self.correlation = self.layout.correlation(theta)
        self.precision = precision = np.linalg.inv(self.correlation)
        volatility = likelihood.paths(theta)[0][:, likelihood.skip :]

        def gradients(name: str, k: int) -> np.ndarray:
            if name == "e" and not estimate.model.diagonal:
                return np.zeros((n, first))
            if estimate.model.full_b:
                kernel = likelihood.program.period_gradients(f"{name}:{k}")
                paths = kernel(likelihood.scalars(theta, precision), likelihood.columns)[1]
                return paths[:first, likelihood.skip :].T
            padded, part = np.zeros((n, first)), self.layout.equations[k]
            padded[:, part] = equations[k].period_gradients(theta[part], name)
            return padded

        equations = () if estimate.model.full_b else likelihood.equations()
        residuals = [gradients("e", k) / volatility[k, :, None] for k in range(count)]
        variances = [gradients("log_variance", k) for k in range(count)]
        self._log_determinant = np.sum(variances, axis=0)
        w = z @ precision
        own = _loaded(
            np.hstack([-w, (z * w - 1) / 2]), np.repeat([0, 0.5], count), residuals + variances
        )
        products = w[:, pairs[0]] * w[:, pairs[1]] - precision[pairs]
        self.scores = Scores.stacked([own, Scores.plain(products, precision[pairs])])
        self._covariances: dict[str, Covariance] = {}

    @cached_property
    def expected(self) -> np.ndarray:
        """Minus the Hessian's conditional expectation: the scores' variance under normality."""
        precision, pairs = self.precision, self.layout.pairs
        series = np.arange(len(precision))[:, None]
        cross = ((series == pairs[0]) | (series == pairs[1])) * precision[pairs] / 2
        variances = (np.eye(len(precision)) + precision * self.correlation) / 4
        rest = [[variances, cross], [cross.T, pair_products(precision, precision, pairs, pairs)]]
        return self.scores.spread(block_diag(precision, np.block(rest)))

    def bread(self, kind: str) -> np.ndarray:
        if kind == "opg":
            return self.scores.variance("robust")
        return -self.estimate.hessian if kind in ("sandwich", "hessian", "hac") else self.expected

    def meat(self, kind: str) -> np.ndarray:
        return self.bread(kind) if kind in ("hessian", "opg") else self.scores.variance(kind)

    def _whole(self, kind: str) -> Covariance:
        check_joint_kind(kind, "joint")
        if kind not in self._covariances:
            self._covariances[kind] = sandwich(
                self.bread(kind), self.meat(kind), self.estimate.free, self.layout.labels, kind
            )
        return self._covariances[kind]

    def covariance(self, kind: str, positions: np.ndarray) -> np.ndarray:
        """The covariance of the parameters at `positions`."""
        return self._whole(kind).matrix[np.ix_(positions, positions)]

    def variances(self, kind: str) -> Covariance:
        """The covariance's diagonal."""
        return Covariance(self._whole(kind).matrix.diagonal(), self._whole(kind).notes)

    def interior(self) -> tuple[Scores, np.ndarray]:
        """The influence with coefficients on a bound held there, and the gradient of log det H."""
        inverse = inverse_over(self.expected, self.estimate.free & ~self.estimate.at_bound)
        return self.scores.times(
            inverse[:, : self.layout.correlations.start]
        ), self._log_determinant


def _relabelled(notes: Sequence[str], labels: dict[str, str]) -> list[str]:
    words = r"\w+(\[[^]]*\])?"
    return [re.sub(words, lambda word: labels.get(word[0], word[0]), note) for note in notes]


def information_of(estimate: JointEstimate) -> JointInformation | TwoStepInformation:
    return (TwoStepInformation if estimate.equations else JointInformation)(estimate)


def correlation_surprises(left: np.ndarray, right: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Each period's pull on a correlation. An error in a variance leaves its mean at zero."""
    return np.asarray(left * right - rho / 2 * (left**2 + right**2))


def check_joint_kind(kind: str, estimator: str) -> None:
    if kind not in KINDS:
        raise ModelError(unknown_name("kind of covariance for several series", kind, KINDS))
    if estimator == "two-step" and kind in ("hessian", "opg"):
        raise ModelError(
            f"The {kind!r} covariance holds only at the maximum of one likelihood, and this fit "
            "takes two steps. Use 'robust' or 'sandwich', or fit with estimator='joint'."
        )
