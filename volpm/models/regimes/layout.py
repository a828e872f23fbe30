"""The parameters of a switching model: the mean's, each regime's, and the transitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.models.core.layout import Layout
from volpm.models.core.parameter import Parameter
from volpm.models.regimes.chain import moves
from volpm.models.tree.specification import Leaf


class SwitchingLayout(Layout):
    """A regime's blocks end in its number, as ``omega_0``.

    Attributes
    ----------
    regimes : list of arrays
        For each regime, the positions of its model's parameters.
    """

    def __init__(self, models: Sequence[Leaf], added: Sequence[Parameter]) -> None:
        shared, self._own = models[0].mean.parameters(), [model.layout for model in models]
        own = [[_of(b, k) for b in it.declared[len(shared) :]] for k, it in enumerate(self._own)]
        pairs = tuple(f"{i},{j}" for i, j in moves(len(models)))
        chain = Parameter(
            "transition", lags=pairs, lower=0, upper=1, strict=True, role="transition"
        )
        super().__init__([*shared, *(block for blocks in own for block in blocks), chain, *added])
        self.regimes = [
            np.array([k for block in (*shared, *blocks) for k in self.positions[block.name]], int)
            for blocks in own
        ]
        each = zip(self.regimes, self._own, strict=True)
        self.derived = tuple(int(at[k]) for at, layout in each for k in layout.derived)

    def completed(self, values: Sequence[Any]) -> list[Any]:
        values = list(values)
        for at, layout in zip(self.regimes, self._own, strict=True) if self.derived else ():
            for k, value in zip(at, layout.completed([values[k] for k in at]), strict=True):
                values[k] = value
        return values

    def reordered(self, order: np.ndarray) -> np.ndarray:
        """The positions that make regime ``order[k]`` regime ``k``."""
        positions, pairs, at = np.arange(len(self)), moves(len(order)), self.positions["transition"]
        for own, other in zip(self.regimes, order, strict=True):
            positions[own] = self.regimes[other]
        positions[list(at)] = [at[pairs.index((order[i], order[j]))] for i, j in pairs]
        return positions


def _of(block: Parameter, regime: int) -> Parameter:
    units = f"{block.units}_{regime}" if isinstance(block.units, str) else block.units
    return replace(block, name=f"{block.name}_{regime}", units=units)
