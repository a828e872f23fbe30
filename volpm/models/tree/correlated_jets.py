"""The Hessian of the Gaussian likelihood of correlated series.

That likelihood is linear in the precision matrix ``P``, so a loop that differentiates by ``P``
stays small, and ``dP = -P dR P`` does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.program import Program
from volpm.models.core.correlation import Correlation, pair_products
from volpm.models.tree.programs import ModelProgram, of_series

#: The step of a central difference, in a parameter's natural unit.
DIFFERENCE = 1e-6


@lru_cache(maxsize=32)
def _by_precision(program: ModelProgram, width: int, first: int) -> Program:
    """The likelihood less the determinant's term, with the upper triangle of ``P`` for ``R``."""
    with BUILDING:
        z, logs = (
            [program.outputs[of_series(name, k)] for k in range(width)]
            for name in ("z", "log_variance")
        )
        precision = {pair: pt.dscalar() for pair in combinations_with_replacement(range(width), 2)}
        squares = [(1 + (i != j)) * entry * z[i] * z[j] for (i, j), entry in precision.items()]
        terms = pt.switch(program.outputs["counted"] > 0, -0.5 * pt.add(*squares, *logs), 0)
        outputs = {"total": terms.sum(), **{n: program.outputs[n] for n in program.slacks}}
        parameters = [*program.parameters[:first], *precision.values()]
        return Program(parameters, program.settings, program.columns, outputs)


class CorrelatedJets:
    """As an engine's `Call`: change `scalars` in place, and `run` overwrites `results`.

    With the parameters' `units`, second derivatives are differences of the exact gradient.
    """

    def __init__(
        self,
        program: ModelProgram,
        correlation: Correlation,
        scalars: np.ndarray,
        columns: Sequence[np.ndarray],
        units: np.ndarray | None,
    ) -> None:
        self.correlation, self.columns, self.units = correlation, columns, units
        self.program = _by_precision(program, len(correlation.names), correlation.first)
        self.scalars, self.size = scalars, len(program.parameters)
        self.results = np.empty(len(self.program.outputs) * (1 + self.size + self.size**2))

    def run(self) -> np.ndarray:
        size, first, pairs = self.size, self.correlation.first, self.correlation.pairs
        matrix, n = self.correlation.matrix(self.scalars[:size]), len(self.columns[0])
        n -= int(self.scalars[size])
        if not (spectrum := np.linalg.eigvalsh(matrix))[0] > 1e-12:
            self.results[:] = math.nan
            return self.results
        precision, upper = np.linalg.inv(matrix), np.triu_indices(len(matrix))
        scalars = np.concatenate([self.scalars[:first], precision[upper], self.scalars[size:]])
        values, slopes, curves = self._loop(scalars)
        moments = np.zeros(precision.shape)
        moments[upper] = -slopes[0, first:]
        weighted = precision @ (moments + moments.T) @ precision  # P (sum of z z') P
        values[0] -= n * np.log(2 * math.pi * spectrum).sum() / 2

        gradients, hessians = np.zeros((len(values), size)), np.zeros((len(values), size, size))
        gradients[:, :first], hessians[:, :first, :first] = slopes[:, :first], curves[:, :, :first]
        gradients[0, first:] = (weighted - n * precision)[pairs]
        cross = -curves[0, :, first:] @ pair_products(precision, precision, upper, pairs)
        hessians[0, :first, first:], hessians[0, first:, :first] = cross, cross.T
        hessians[0, first:, first:] = pair_products(
            precision, n * precision - weighted, pairs, pairs
        ) - pair_products(weighted, precision, pairs, pairs)
        flat = np.column_stack([values, gradients, hessians.reshape(len(values), -1)])
        self.results[:] = flat.ravel()
        return self.results

    def _loop(self, scalars: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, gradients, and the Hessians' rows for the parameters of the variances."""
        program, first = self.program, self.correlation.first
        size, count = len(program.parameters), len(program.outputs)
        kernel = program.derivatives(*program.outputs, hessian=self.units is None)
        if self.units is None:
            jets = kernel(scalars, self.columns)[0].reshape(count, -1)
            hessians = jets[:, size + 1 :].reshape(-1, size, size)
            return jets[:, 0], jets[:, 1 : size + 1], hessians[:, :first]
        reach = DIFFERENCE * self.units[:first, None]
        steps = np.eye(first, len(scalars)) * reach
        batch = scalars + np.concatenate([0 * steps[:1], steps, -steps])
        moved = kernel(batch, self.columns)[0].reshape(len(batch), count, -1)
        change = moved[1 : first + 1, :, 1:] - moved[first + 1 :, :, 1:]
        curves = change.transpose(1, 0, 2) / (2 * reach)
        curves[:, :, :first] = (curves[:, :, :first] + curves[:, :, :first].transpose(0, 2, 1)) / 2
        return moved[0, :, 0], moved[0, :, 1:], curves
