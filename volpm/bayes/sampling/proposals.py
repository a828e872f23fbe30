"""Mixtures of Student laws, fitted to weighted points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

#: The degrees of freedom. A proposal's tails must outweigh the posterior's.
DEGREES = 10

#: The share of a wide law beside several parts, which guards the gaps between them.
DEFENSIVE = 0.05


class Proposal(NamedTuple):
    """For each part: its share, its mean, and a Cholesky factor as its scale."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @classmethod
    def standard(cls, size: int) -> Proposal:
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    @classmethod
    def fitted(
        cls, points: np.ndarray, weights: np.ndarray, parts: int, rng: np.random.Generator
    ) -> Proposal:
        """By a few steps of EM, from parts at random points."""
        weights, size = weights / weights.sum(), points.shape[1]
        mean, whole = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
        root = np.linalg.cholesky(whole)
        if parts == 1:
            return cls(np.ones(1), mean[None], root[None])
        centres = points[rng.choice(len(points), parts, replace=False, p=weights)]
        mixture = cls(np.full(parts, 1 / parts), centres, np.tile(root / 2, (parts, 1, 1)))
        for _ in range(12):
            own = softmax(mixture._logs(points), axis=0) * weights + 1e-300
            shares = own.sum(axis=1)
            means = (own := own / shares[:, None]) @ points
            gaps = points - means[:, None]
            moments = (gaps * own[..., None]).swapaxes(1, 2) @ gaps
            # A part of few points leans on the whole.
            lean = 1 / (1 + 3 / (size * np.sum(own**2, axis=1)))[:, None, None]
            mixture = cls(shares, means, np.linalg.cholesky(moments + lean**2 * whole))
        shares = np.append((1 - DEFENSIVE) * shares, DEFENSIVE)
        return cls(shares, np.vstack([means, mean]), np.array([*mixture.roots, 1.5 * root]))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        own = rng.choice(len(self.shares), count, p=self.shares)
        z = rng.standard_normal((count, self.means.shape[1]))
        z /= np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            z[own == k] = mean + z[own == k] @ root.T
        return z

    def _logs(self, points: np.ndarray) -> np.ndarray:
        """Of each part's density times its share, as ``(part, point)``."""
        z = (points - self.means[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        power, half = (DEGREES + points.shape[1]) / 2, points.shape[1] / 2
        constant = (
            math.lgamma(power) - math.lgamma(DEGREES / 2) - half * math.log(DEGREES * math.pi)
        )
        heights = np.log(self.shares / self.roots.diagonal(0, 1, 2).prod(axis=1)) + constant
        return np.asarray(heights[:, None] - power * np.log1p(np.vecdot(z, z) / DEGREES))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        logs = self._logs(points)
        return np.asarray(logs[0] if len(logs) == 1 else logsumexp(logs, axis=0))
