"""The tail of any function of simulated paths, to a stated error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from volpm.paths.scenarios import Scenarios
from volpm.paths.tails import check_paths
from volpm.paths.tilting import Cells

#: Paths are added until each figure has this relative standard error.
ERROR = 0.008

#: They stop at so many simulated returns, and so many outcomes in memory.
MOST_SIMULATED, MOST_KEPT = 4 * 10**7, 10**7

#: From a block of paths to its outcomes, as ``(row, step, path)``.
Outcomes = Callable[[Scenarios], np.ndarray]


@dataclass(frozen=True, eq=False)
class Tail:
    """The lower tail of the `outcomes`, at a `probability` of up to a half.

    Where residuals drive the paths, `gains` has what each date's shocks do to the one row.
    """

    scenarios: Scenarios
    outcomes: Outcomes
    probability: float
    gains: np.ndarray | None
    #: Whether the outcome of a step is that of all steps up to it.
    cumulative: bool

    def _blocks(self) -> Iterator[tuple[Scenarios, np.ndarray]]:
        """Without end, each with the weights of its paths."""
        scenarios, cells = self.scenarios, None
        if self.gains is not None and scenarios.residuals:
            cells = Cells.of(self.gains, scenarios.residuals.smoothed)
        for block in scenarios.endless():
            if cells is None:
                yield block, np.ones(block.count)
            else:
                generator = np.random.default_rng(block.seed)
                tail = self.probability, self.cumulative
                picks, weights = cells.draw((len(block.x), block.count), *tail, generator)
                yield replace(block, picks=picks), weights

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `figures`, the outcomes and their weights."""
        scenarios, blocks = self.scenarios, self._blocks()
        kept: list[tuple[np.ndarray, np.ndarray]] = []
        check_paths(wanted := scenarios.count, self.probability)
        most = min(scenarios.effort * wanted, MOST_SIMULATED // scenarios.size)
        while True:
            while (count := sum(len(weights) for _, weights in kept)) < wanted:
                block, weights = next(blocks)
                kept.append((self.outcomes(block), weights))
            values, weights = (np.concatenate(part, axis=-1) for part in zip(*kept, strict=True))
            kept, rows = [(values, weights)], values.reshape(-1, count)
            figures = np.transpose([_figures(row, weights, self.probability) for row in rows])
            # Sizes are taken from the mean, so that a quantile near 0 or a shift changes nothing.
            sizes = rows @ weights / weights.sum() - figures[:2]
            sizes, spread = np.maximum(sizes, sizes[1] / 2), np.ptp(rows, axis=1)
            varying = spread > 1e-7 * np.abs(figures[0])
            worst = np.max(figures[2:, varying] / sizes[:, varying], initial=0.0)
            wanted = min(
                math.ceil(1.2 * count * (worst / ERROR) ** 2), most, MOST_KEPT // len(rows)
            )
            if worst <= ERROR or wanted <= count:
                return figures.reshape(4, *values.shape[:2]), values, weights

    @property
    def figures(self) -> np.ndarray:
        """The quantile, the mean below it, and their standard errors, each as ``(row, step)``."""
        return self._sample[0]

    def parts(self, split: Callable[[Scenarios], Iterator[np.ndarray]]) -> np.ndarray:
        """The means in the tail, as ``(step, part)``, of parts that add up to the one row.

        `split` gives those of each step as ``(part, path)``. The paths run again, so that none is
        kept.
        """
        _, (values,), weights = self._sample
        shares, means, done = np.zeros(values.shape), 0.0, 0
        for own, row in zip(shares, values, strict=True):
            order, mass, _ = _lowest(row, weights, self.probability)
            own[order] = np.diff(mass.clip(max=self.probability), prepend=0) / self.probability
        for block, _ in self._blocks():
            own = shares[:, done : (done := done + block.count)]
            means = means + np.array([*map(np.matmul, split(block), own)])
            if done >= len(weights):
                break
        return np.asarray(means)


def _lowest(
    values: np.ndarray, weights: np.ndarray, probability: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paths well into the tail in order, the probability up to each, and their values."""
    count = int(1.5 * probability * len(values)) + 2
    if weights.min() < 1 or count >= len(values):
        order = values.argsort()
    else:
        order = np.argpartition(values, count)[:count]
        order = order[values[order].argsort()]
    return order, weights[order].cumsum() / len(values), values[order]


def _figures(values: np.ndarray, weights: np.ndarray, probability: float) -> list[float]:
    order, mass, lowest = _lowest(values, weights, probability)
    own, count = weights[order], len(values)
    near = probability * np.array([0.7, 1, 1.3])
    low, quantile, high = np.interp(near, mass - own / (2 * count), lowest)
    mean = np.diff(mass.clip(max=probability), prepend=0) @ lowest / probability

    def error(terms: np.ndarray) -> float:
        return math.sqrt(max(terms @ terms - terms.sum() ** 2 / count, 0.0)) / count

    sparsity = (high - low) / (0.6 * probability)
    beyond = own * (quantile - lowest).clip(0) / probability
    return [quantile, mean, error(own * (lowest < quantile)) * sparsity, error(beyond)]
