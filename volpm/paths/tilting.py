"""Importance sampling of past dates, so that most paths end near the loss that is asked about."""

from __future__ import annotations

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from volpm.paths.pareto import ParetoTails
from volpm.paths.residuals import POOL

#: The share of the paths that is not tilted. No weight exceeds its inverse.
PLAIN = 0.1

#: The rare large loss is drawn evenly on a log scale of its probability, up to this.
LARGE = 0.05


class Picks(NamedTuple):
    """As ``(step, path)``: the past date whose shocks drive a step, and a factor on them."""

    dates: np.ndarray
    factors: np.ndarray


class Cells(NamedTuple):
    """Equally likely `Picks`, from the worst for a position to the best."""

    dates: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, gains: np.ndarray, smoothed: bool) -> Cells:
        """From what the position gains by each date's shocks. If `smoothed`, the dates in a tail
        are stretched to its Pareto law, so the series stay as dependent as they were.
        """
        order, each = gains.argsort(kind="stable"), math.ceil(POOL / len(gains))
        factors = np.ones((len(gains), each))
        if smoothed:
            law = ParetoTails(gains)
            for side, cells in zip((1, -1), law.cells(each), strict=True):
                own = law.ordered[::side][: law.count, None]
                np.divide(cells, own, out=factors[::side, ::side][: law.count], where=own != 0)
            factors *= np.sqrt(np.mean(gains**2) / np.mean((factors * law.ordered[:, None]) ** 2))
        return cls(order.repeat(each), factors.ravel())

    def draw(
        self,
        size: tuple[int, int],
        probability: float,
        summed: bool,
        generator: np.random.Generator,
    ) -> tuple[Picks, np.ndarray]:
        """Paths that favour this tail of each step, or of the sums up to it; and their weights.

        Each share of the paths is tilted in one run of steps. A weight allows for all the shares.
        """
        (steps, count), cells = size, generator.integers(len(self.dates), size=size)
        lengths = dict.fromkeys(math.ceil(steps / 3**k) for k in range(4)) if summed else {1: None}
        tables = {n: _tilt(len(self.dates), n, probability) for n in lengths}
        runs = [(0, n) for n in lengths] if summed else [(k, 1) for k in range(steps)]
        share, ratios = int(count * (1 - PLAIN)) // len(runs), np.zeros(count)
        for k, (first, length) in enumerate(runs):
            own = cells[first : first + length, k * share : (k + 1) * share]
            own[:] = tables[length][0][own]
        for first, length in runs:
            ratios += np.exp(tables[length][1][cells[first : first + length]].sum(axis=0))
        weights = count / (count - share * len(runs) + share * ratios)
        return Picks(self.dates[cells], self.factors[cells]), weights


@lru_cache(maxsize=64)
def _tilt(size: int, steps: int, probability: float) -> tuple[np.ndarray, np.ndarray]:
    """A table of cells to draw from evenly, and the logarithm of how often it has each.

    A sum gets far by many small losses or by one large. So the normal scores of the cells are
    shifted, and about every other path has one draw from the far tail.
    """
    from scipy.special import ndtr, ndtri

    edges = np.arange(size + 1) / size
    shift = -0.7 * NormalDist().inv_cdf(probability) / math.sqrt(steps)
    large = np.log1p(np.minimum(edges, LARGE) * size) / math.log1p(LARGE * size)
    chances = ndtr(ndtri(edges) + shift) * (1 - (rate := 0.6 / (steps + 0.5))) + rate * large
    counts = np.diff(np.round(chances * size).astype(int))
    with np.errstate(divide="ignore"):
        return np.arange(size).repeat(counts), np.log(counts)
