"""The parameters of a switching model: the mean's, each regime's, and the transitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.models.core.layout import Layout
from volpm.models.core.parameter import Parameter
from volpm.models.regimes.chain import moves
from volpm.models.univariate.model import Model


class SwitchingLayout(Layout):
    """A regime's blocks end in its number, as ``omega_0``.

    Attributes
    ----------
    regimes : matrix
        For each regime, the positions of the parameters of `model`.
    """

    def __init__(self, model: Model, count: int) -> None:
        shared, self._own = model.mean.parameters(), model.layout
        blocks = [
            *shared,
            *(_of(b, k) for k in range(count) for b in self._own.declared[len(shared) :]),
        ]
        pairs = tuple(f"{i},{j}" for i, j in moves(count))
        super().__init__(
            [*blocks, Parameter("transition", lags=pairs, lower=0, upper=1, strict=True)]
        )
        first, at = sum(len(block.labels) for block in shared), np.arange(len(self._own))
        self.regimes = at + np.outer(range(count), (at >= first) * (len(at) - first))
        self.derived = tuple(self.regimes[:, list(self._own.derived)].ravel().tolist())

    def completed(self, values: Sequence[Any]) -> list[Any]:
        values = list(values)
        for at in self.regimes.tolist() if self.derived else ():
            for k, value in zip(at, self._own.completed([values[k] for k in at]), strict=True):
                values[k] = value
        return values

    def reordered(self, order: np.ndarray) -> np.ndarray:
        """The positions that make regime ``order[k]`` regime ``k``."""
        positions = np.arange(len(self))
        positions[self.regimes] = self.regimes[order]
        pairs, first = moves(len(order)), self.positions["transition"][0]
        positions[first:] = [first + pairs.index((order[i], order[j])) for i, j in pairs]
        return positions


def _of(block: Parameter, regime: int) -> Parameter:
    units = f"{block.units}_{regime}" if isinstance(block.units, str) else block.units
    return replace(block, name=f"{block.name}_{regime}", units=units)
