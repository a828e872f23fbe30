"""The closed forms of ``h = omega + sum(A e^2) + sum(B h)``, which is linear in the variances."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from volpm.models.core.forms import spectral_radius
from volpm.models.multivariate.layout import JointLayout
from volpm.models.multivariate.steps import news
from volpm.notes import Note

#: A block, a series and a lag.
Slot = tuple[str, int, int]


def _share(block: str) -> float:
    """The expectation of what a block multiplies, over the variance, for symmetric shocks."""
    return 1.0 if block in ("alpha", "beta") else 0.5


class LinearSystem:
    """Variances with spillovers, at `theta`. `slots` lists the numbers of a state."""

    def __init__(self, layout: JointLayout, theta: np.ndarray, slots: Sequence[Slot]) -> None:
        self.slots, self.omega = slots, theta[[part.start for part in layout.equations]]
        names = dict.fromkeys(block for block, _, _ in slots)
        #: Each matrix, with its block and lag.
        self.matrices = [
            (block, lag, matrix)
            for block in names
            for lag, matrix in layout.matrices(theta, block).items()
        ]

    def _summed(self, *blocks: str) -> np.ndarray:
        chosen = (_share(b) * m for b, _, m in self.matrices if b in blocks or not blocks)
        return np.asarray(sum(chosen, np.zeros((len(self.omega),) * 2)))

    @cached_property
    def persistence(self) -> float:
        return spectral_radius(self._summed())

    @property
    def root(self) -> float:
        """The rate at which the expected effect of a shock changes, in the long run."""
        size, depth = len(self.omega), max(lag for _, lag, _ in self.matrices)
        companion = np.eye(depth * size, k=-size)
        for block, lag, matrix in self.matrices:
            companion[:size, (lag - 1) * size : lag * size] += _share(block) * matrix
        return spectral_radius(companion)

    def variances(self) -> np.ndarray:
        """A variance is finite if the series that reach it, directly or not, contract together."""
        total, size = self._summed(), len(self.omega)
        reach = (total > 0) | np.eye(size, dtype=bool)
        for _ in range(size.bit_length()):
            reach = reach @ reach
        finite = np.array([spectral_radius(total[np.ix_(row, row)]) < 1 - 1e-12 for row in reach])
        variances, inner = np.full(size, math.inf), total[np.ix_(finite, finite)]
        variances[finite] = np.linalg.solve(np.eye(len(inner)) - inner, self.omega[finite])
        return variances

    def resting_state(self) -> tuple[float, ...]:
        """At the unconditional variances; without any, at the level without shocks, or omega."""
        level = self.omega
        for total in (self._summed("beta"), self._summed()):
            if spectral_radius(total) < 1 - 1e-9:
                level = np.linalg.solve(np.eye(len(total)) - total, self.omega)
        return tuple(_share(block) * float(level[k]) for block, k, _ in self.slots)

    def expected(self, state: np.ndarray, horizon: int) -> np.ndarray:
        """``E h`` as ``(series, step)``."""
        known, series = dict(zip(self.slots, state, strict=True)), range(len(self.omega))
        variances = np.tile(self.omega, (horizon, 1))
        for t in range(horizon):
            for block, lag, matrix in self.matrices:
                if lag <= t:
                    variances[t] += matrix @ variances[t - lag] * _share(block)
                else:
                    variances[t] += matrix @ [known[block, k, lag - t] for k in series]
        return variances.T

    def jacobian(self, z: np.ndarray) -> dict[tuple[str, tuple[str, int]], np.ndarray]:
        """The entries of ``A diag(z^2) + B`` along shocks, by variance and lagged variance."""
        entries: dict[tuple[str, tuple[str, int]], np.ndarray] = {}
        for block, lag, matrix in self.matrices:
            terms = np.ones(z.shape) if block == "beta" else np.roll(news(block, z), lag, axis=1)
            for i, j in np.argwhere((matrix != 0) | np.eye(len(z), dtype=bool)):
                key = (f"h{i}", (f"h{j}", lag))
                entries[key] = entries.get(key, 0) + matrix[i, j] * terms[j]
        return entries

    def notes(self) -> Iterator[str]:
        if (memory := spectral_radius(self._summed("beta"))) >= 1:
            yield Note(
                "path",
                f"The spectral radius of B is {memory:.6g}, not below 1: the filter never "
                "forgets its start, and the model is not stationary.",
            )
        elif self.persistence >= 1:
            yield Note(
                "persistence",
                f"The persistence is {self.persistence:.6g}, so some variance is infinite and "
                "long forecasts grow without limit. stationarity() says whether the model is "
                "still strictly stationary.",
            )
