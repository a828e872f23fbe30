"""Shocks that were not observed, in the recursion of the correlations.

Their outer product is replaced by its expectation given the observed ones, under the target. That
is positive semi-definite, so ``Q`` stays a covariance, and it moves no entry of observed series.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from volpm.models.core.correlation import square_root


class Group(NamedTuple):
    """The periods that lack the same series, and the covariance of those given the others."""

    periods: np.ndarray
    series: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class Gaps:
    """`missing` is ``(series, period)``. The covariances are multiplied by any `roots`."""

    missing: np.ndarray
    groups: Sequence[Group]
    roots: np.ndarray | None = None
    _known: dict[bytes, np.ndarray] = field(default_factory=dict)

    def scaled(self, roots: np.ndarray) -> Gaps:
        return replace(self, roots=roots)

    def at(self, left: np.ndarray, right: np.ndarray, span: slice = slice(None)) -> np.ndarray:
        """Those of some entries, as ``(entry, period)``."""
        if (key := left.tobytes() + right.tobytes()) not in self._known:
            if sum(known.size for known in self._known.values()) > 2e7:
                self._known.clear()
            self._known[key] = values = np.zeros((len(left), self.missing.shape[1]))
            for periods, series, covariance in self.groups:
                lacks = self.missing[:, periods[0]]
                rows = np.flatnonzero(lacks[left] & lacks[right])
                i, j = (series.searchsorted(side[rows]) for side in (left, right))
                values[np.ix_(rows, periods)] = covariance[i, j, None]
        values = self._known[key][:, span]
        if self.roots is None:
            return values
        return np.asarray(values * self.roots[left, span] * self.roots[right, span])

    @property
    def variances(self) -> np.ndarray:
        return self.at(every := np.arange(len(self.missing)), every)

    def summed(self, weights: np.ndarray, first: int) -> np.ndarray:
        """The weighted sum of the matrices of the periods from `first` on."""
        total = np.zeros((len(self.missing),) * 2)
        for periods, series, covariance in self.groups:
            if len(own := periods[(periods >= first) & (periods < first + len(weights))]):
                shares = weights[own - first]
                roots = None if self.roots is None else self.roots[np.ix_(series, own)]
                factor = shares.sum() if roots is None else roots * shares @ roots.T
                total[np.ix_(series, series)] += factor * covariance
        return total

    def log_determinants(self) -> np.ndarray:
        logs = np.zeros(self.missing.shape[1])
        for periods, _, covariance in self.groups:
            logs[periods] = np.linalg.slogdet(covariance)[1]
        return logs

    def surprises(self, z: np.ndarray) -> np.ndarray:
        """Draws of what `expected` leaves out, made of each series' own shocks `z`."""
        generator, draws = np.random.default_rng(0), np.zeros(z.shape)
        for own, row, lacks in zip(draws, z, self.missing, strict=True):
            seen = row[~lacks]
            own[lacks] = generator.choice(seen / np.sqrt(np.mean(seen**2)), lacks.sum())
        for periods, series, covariance in self.groups:
            at = np.ix_(series, periods)
            draws[at] = square_root(covariance) @ draws[at]
        return draws


def expected(z: np.ndarray, target: Any) -> tuple[np.ndarray, Gaps | None]:
    """The shocks with each NaN at its expectation, given the others of its period."""
    if not (missing := np.isnan(z)).any():
        return z, None
    z, precision = np.where(missing, 0.0, z), np.linalg.inv(target)
    alike: dict[bytes, list[int]] = {}
    for t in np.flatnonzero(missing.any(axis=0)).tolist():
        alike.setdefault(missing[:, t].tobytes(), []).append(t)
    groups, pulls = [], precision @ z
    for periods in map(np.array, alike.values()):
        series = np.flatnonzero(missing[:, periods[0]])
        covariance = np.linalg.inv(precision[np.ix_(series, series)])
        z[np.ix_(series, periods)] = -covariance @ pulls[np.ix_(series, periods)]
        groups.append(Group(periods, series, covariance))
    return z, Gaps(missing, groups)
