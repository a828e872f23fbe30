"""Gradients with respect to whole series, by the adjoint loop."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Kernel
from volpm.engine.derive.reversal import Adjoint, Tape
from volpm.engine.graph import nodes as nd
from volpm.engine.graph import vectors
from volpm.engine.graph.nodes import Node
from volpm.engine.program import Program


@lru_cache(maxsize=64)
def adjoint_kernels(program: Program, names: tuple[str, ...]) -> tuple[Kernel, Kernel]:
    """The two loops that differentiate a weighted sum of the named outputs by every input.

    The first takes the program's inputs, and returns the tape. The second takes the program's
    scalars, the tape's results and a weight for each scalar output; then, all reversed in time,
    the program's columns, the tape's paths and a weight for each series output. Its results are
    the gradient by each scalar, and its paths that by each column, reversed.
    """
    with BUILDING:
        roots = [node for name in names for node in program.nodes[name]]
        if not vectors.reversible(roots):
            raise NotImplementedError("These outputs have no adjoint loop: see `has_adjoint`.")
        tape = Tape(roots, program.scalars, len(program.columns))
        forward = program.kernel("tape", names, lambda _: (tape.totals, tape.taps))
        weights = [
            tape.new_input(name in program.series) for name in names for _ in program.nodes[name]
        ]

        def recipe(_: list[Node]) -> tuple[list[Node], list[Node]]:
            adjoint = Adjoint(tape, list(zip(roots, weights, strict=True)))
            return (
                [adjoint.of(nd.make("scalar", payload=k)) for k in range(forward.scalars)],
                [adjoint.of(nd.make("column", payload=k)) for k in range(forward.columns)],
            )

        return forward, program.kernel("adjoint", names, recipe, tape.counts)


class Taped:
    """A batch that has run forward. `taps` holds the past values that its states read."""

    def __init__(
        self, program: Program, names: tuple[str, ...], scalars: np.ndarray, columns: Any
    ) -> None:
        self.inputs, self.is_series = (scalars, columns), [n in program.series for n in names]
        tape, self.adjoint = adjoint_kernels(program, names)
        self.totals, self.taps = tape(scalars, columns)

    def pulled_back(self, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the outputs' weighted sum by the scalars and by the columns.

        Each output's weights are ``(batch, period)``, or ``(batch, 1)`` for a scalar.
        """
        given, series = [self.inputs[0], self.totals], [*self.inputs[1], *self.taps]
        for is_series, weight in zip(self.is_series, weights, strict=True):
            (series if is_series else given).append(weight)
        by_scalars, by_columns = self.adjoint(np.hstack(given), [s[..., ::-1] for s in series])
        return by_scalars, by_columns[..., ::-1]


def pulled_back(
    program: Program, names: tuple[str, ...], scalars: np.ndarray, columns: Any, weights: Any
) -> tuple[np.ndarray, np.ndarray]:
    return Taped(program, names, scalars, columns).pulled_back(weights)
