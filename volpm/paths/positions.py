"""Positions in money, revalued on each path."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from volpm.arguments import check_tail_probability
from volpm.errors import ModelError
from volpm.paths.outlook import Outlook
from volpm.paths.sampling import Tail
from volpm.paths.scenarios import Scenarios


@dataclass(frozen=True, eq=False)
class Positions:
    """`unit` turns the returns into log changes of the prices."""

    ahead: Outlook
    amounts: np.ndarray
    unit: float
    _tails: dict[tuple[float, bool], Tail] = field(default_factory=dict)

    def growths(self, block: Scenarios) -> Iterator[np.ndarray]:
        """For each step: the change in each price since the origin, as ``(series, path)``.

        Each overwrites the last.
        """
        total, growth = np.zeros((2, len(self.amounts), block.count))
        for step, now in enumerate(block.steps()):
            total += self.ahead.in_own_terms(step, now[0]).reshape(total.shape)
            with np.errstate(over="ignore"):
                np.exp(np.multiply(total, self.unit, out=growth), out=growth)
            growth[self.amounts == 0] = 1.0
            if np.isinf(growth.max()):
                names = self.ahead.model.layout.series or ("the series",)
                raise ModelError(
                    f"A simulated price overflows at step {step + 1}. If the returns are in "
                    "percent, pass percent=True. Otherwise look for a wrong price or an unadjusted "
                    f"split in {names[growth.max(axis=1).argmax()]}."
                )
            growth -= 1
            yield growth

    def profits(self, cumulative: bool, block: Scenarios) -> np.ndarray:
        """Up to each step or in it alone, as ``(1, step, path)``."""
        profits = np.array([[self.amounts @ growth for growth in self.growths(block)]])
        return profits if cumulative else np.diff(profits, axis=1, prepend=0)

    def tail(self, level: float, cumulative: bool = True) -> Tail:
        check_tail_probability("level", level)
        if (key := (level, bool(cumulative) or self.ahead.horizon == 1)) not in self._tails:
            gains = self.ahead.gains(self.amounts)
            profits = partial(self.profits, key[1])
            self._tails[key] = Tail(self.ahead.scenarios, profits, level, gains, key[1])
        return self._tails[key]

    def figures(self, level: float, cumulative: bool) -> np.ndarray:
        """Those of a `Tail`, by step."""
        figures = self.tail(level, cumulative).figures[:, 0].copy()
        figures[:, 0] = self.tail(level).figures[:, 0, 0]  # Step 1 has one answer.
        return figures

    def contributions(self, level: float) -> np.ndarray:
        """Each position's mean loss in the tail, as ``(step, series)``."""
        return np.asarray(0.0 - self.tail(level).parts(self.growths) * self.amounts)
