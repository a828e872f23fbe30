"""Sums over periods whose terms are surprises times loadings.

A surprise depends on its period's shocks alone, and a loading is known before that period. The
kinds of covariance differ in what they assume of the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from volpm.data.sample import Sample
from volpm.inference.covariance.sandwich import newey_west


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
    def loaded(
        cls, surprises: np.ndarray, centres: np.ndarray, gradients: Sequence[np.ndarray]
    ) -> Scores:
        """From each surprise's ``(period, parameter)`` loadings, without the idle columns."""
        used = [np.flatnonzero(gradient.any(axis=0)) for gradient in gradients]
        loadings = np.hstack([g[:, columns] for g, columns in zip(gradients, used, strict=True)])
        channels = np.repeat(np.arange(len(used)), [len(columns) for columns in used])
        mixing = np.eye(gradients[0].shape[1])[np.concatenate(used)]
        return cls(surprises, centres, loadings, channels, mixing)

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

    def on_all_dates(self, sample: Sample, series: int) -> Scores:
        """From those of one series. In its gaps it loads on nothing, and its surprises repeat."""
        if not sample.ragged:
            return self
        surprises = sample.spread(series, self.surprises.T).T
        gaps = np.isnan(surprises[:, 0])
        surprises[gaps] = self.surprises[np.arange(gaps.sum()) % len(self.surprises)]
        loadings = sample.spread(series, self.loadings.T, 0.0).T
        return Scores(surprises, self.centres, loadings, self.channels, self.mixing)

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
