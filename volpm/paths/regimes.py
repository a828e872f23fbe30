"""What the whole sample says of the regimes, from the filter's probabilities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from volpm.errors import ModelError, unknown_name
from volpm.models.regimes.switching import switching
from volpm.models.tree.likelihood import Likelihood

KINDS = ("predicted", "filtered", "smoothed")


class Regimes(NamedTuple):
    """Probabilities as ``(period, regime)`` and the transition matrix, with the calmest first.

    `numbers` are those that the regimes have in the labels of the parameters.
    """

    predicted: np.ndarray
    filtered: np.ndarray
    matrix: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood, theta: np.ndarray) -> Regimes:
        model = switching(likelihood.model)
        order = model.calmest_first(likelihood, theta)
        predicted, filtered = model.regime_probabilities(likelihood, theta)[:, order]
        matrix: np.ndarray = np.array(model.transitions(theta))[np.ix_(order, order)]
        return cls(predicted.T, filtered.T, matrix, order)

    def probabilities(self, kind: str) -> np.ndarray:
        if not isinstance(kind, str) or kind not in KINDS:
            raise ModelError(unknown_name("kind of probability", kind, KINDS))
        return np.asarray(getattr(self, kind))

    @property
    def smoothed(self) -> np.ndarray:
        """Kim's (1994) pass backward."""
        smoothed, predicted = self.filtered.copy(), self.predicted.clip(1e-300)
        for t in range(len(smoothed) - 2, -1, -1):
            smoothed[t] *= self.matrix @ (smoothed[t + 1] / predicted[t + 1])
        return np.asarray(smoothed / smoothed.sum(axis=1, keepdims=True))

    @property
    def likeliest(self) -> np.ndarray:
        """Viterbi's path. Filtered over predicted is each regime's density, up to a factor."""
        predicted, filtered, moves = (np.log(a.clip(1e-300)) for a in self[:3])
        best, sources = filtered[0], np.zeros(filtered.shape, dtype=int)
        for t in range(1, len(filtered)):
            routes = best[:, None] + moves
            best = routes.max(axis=0) + filtered[t] - predicted[t]
            sources[t] = routes.argmax(axis=0)
        path = np.full(len(filtered), best.argmax())
        for t in range(len(path) - 1, 0, -1):
            path[t - 1] = sources[t, path[t]]
        return np.asarray(self.numbers[path])
