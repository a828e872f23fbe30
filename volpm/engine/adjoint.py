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


def pulled_back(
    program: Program, names: tuple[str, ...], scalars: np.ndarray, columns: Any, weights: Any
) -> tuple[np.ndarray, np.ndarray]:
    """For a batch, the gradient of the outputs' weighted sum by the scalars and by the columns.

    Each output's weights are ``(batch, period)``, or ``(batch, 1)`` for a scalar.
    """
    tape, adjoint = adjoint_kernels(program, names)
    totals, taps = tape(scalars, columns)
    given, series = [scalars, totals], [*columns, *taps]
    for name, weight in zip(names, weights, strict=True):
        (series if name in program.series else given).append(weight)
    by_scalars, by_columns = adjoint(np.hstack(given), [item[:, ::-1] for item in series])
    return by_scalars, by_columns[..., ::-1]
