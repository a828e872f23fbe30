"""The likelihood as the optimiser sees it: free parameters only, and free of units."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from volpm.models.core.layout import Layout
from volpm.models.core.likelihood import Likelihood

#: How far inside a strict bound an estimate stays, in its natural unit.
STRICT_GAP = 1e-10


@lru_cache(maxsize=256)
def _limits(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds, and how far the search stays from each."""
    return np.array([layout.lower, layout.upper]), layout.strict * [[STRICT_GAP], [-STRICT_GAP]]


class Objective:
    """A function of the free parameters, each divided by its natural unit.

    The data are never rescaled. The same search in other units passes through the same points.
    With `scoring`, the scores' outer product stands for the likelihood's curvature (BHHH).
    """

    def __init__(
        self, likelihood: Likelihood, fixed: Mapping[int, float], scoring: bool = False
    ) -> None:
        self._scored = likelihood if scoring else None
        layout = likelihood.model.layout
        size = len(layout)
        self.free, held = np.array([True] * size, dtype=bool), np.zeros(size)
        for k, value in fixed.items():
            self.free[k], held[k] = False, value
        self._select = np.flatnonzero(self.free) if fixed else slice(size)

        self._call = likelihood.jets_call(held)
        self._jets = self._call.results.reshape(-1, 1 + size + size**2)
        self._entries = None
        if fixed:
            rows = np.flatnonzero(self.free)
            pairs = (rows[:, None] * size + rows).ravel()
            self._entries = np.concatenate([[0], 1 + rows, 1 + size + pairs])

        offset, slopes = likelihood.model.units(likelihood)
        self._slopes = None
        if np.count_nonzero(slopes):
            offset = offset + slopes.dot(held)
            self._slopes = slopes[self._select][:, self._select]
        self._unit = unit = np.exp(offset[self._select])
        units = unit.tolist()
        self._factors = np.array([1.0, *units, *(a * b for a in units for b in units)])
        self._bounds, gaps = _limits(layout)
        limits = self._bounds[:, self._select] / unit + gaps[:, self._select]
        self.lower, self.upper = limits[0], limits[1]

    def point(self, theta: np.ndarray) -> np.ndarray:
        """The optimiser's coordinates of a parameter vector."""
        point = theta[self._select] / self._unit
        return point if self._slopes is None else point * np.exp(-self._slopes @ point)

    def theta(self, point: np.ndarray) -> np.ndarray:
        """The parameter vector, in the user's units and within its bounds to the last bit."""
        theta = self._call.scalars[: len(self.free)].copy()
        theta[self._select] = point * self._units_at(point)
        return np.minimum(np.maximum(theta, self._bounds[0]), self._bounds[1])

    def on_bounds(self, point: np.ndarray) -> list[int]:
        """The coordinates that lie on a bound."""
        ends = zip(point.tolist(), self.lower.tolist(), self.upper.tolist(), strict=True)
        return [k for k, (value, low, high) in enumerate(ends) if value in (low, high)]

    def _units_at(self, point: np.ndarray) -> np.ndarray:
        return self._unit if self._slopes is None else self._unit * np.exp(self._slopes @ point)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        unit = self._units_at(point)
        self._call.scalars[self._select] = point * unit
        self._call.run()
        if self._scored is not None:
            scores = self._scored.period_gradients(self._call.scalars[: len(self.free)], "loglik")
            self._jets[0, 1 + len(self.free) :] = -(scores.T @ scores).ravel()
        jets = self._jets if self._entries is None else self._jets[:, self._entries]
        if self._slopes is None:
            return np.asarray(jets * self._factors)

        # The chain rule for theta_i = point_i unit_i exp(B_i point).
        size, slopes, theta = len(point), self._slopes, point * unit
        jacobian = np.diag(unit) + theta[:, None] * slopes
        gradients, hessians = (
            jets[:, 1 : size + 1],
            jets[:, size + 1 :].reshape(len(jets), size, size),
        )
        cross = (gradients * unit)[:, :, None] * slopes
        bend = cross + cross.transpose(0, 2, 1) + (slopes.T * (gradients * theta)[:, None]) @ slopes
        hessians = jacobian.T @ hessians @ jacobian + bend
        return np.concatenate(
            [jets[:, :1], gradients @ jacobian, hessians.reshape(len(jets), -1)], 1
        )
