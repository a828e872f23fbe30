"""Gradients with respect to whole series: the adjoint loop, generated from the same nodes.

A forward loop keeps a *tape* of every lagged value and total. A second loop reads the tape from
the last period to the first. In reversed time the adjoint of a lagged value is an ordinary state,
and the adjoint of a total is a total, so the engine schedules it like any other recursion.

The adjoint of a weighted sum of lags has the same weights. Long vectors depend on few scalars, and
are differentiated forward.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.engine.codegen.kernel import Kernel
from volpm.engine.derive.derivatives import Derivatives
from volpm.engine.graph import nodes as nd
from volpm.engine.graph import vectors
from volpm.engine.graph.nodes import ONE, ZERO, Node, State
from volpm.engine.program import BUILDING, Program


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
        every = nd.walk(roots, lambda node: () if node.op in nd.VECTORS else nd.inputs_of(node))
        totals, taps, sums = ([n for n in every if n.op == op] for op in ("total", "tap", "lagsum"))
        slopes = _slopes_through_vectors(every, program.scalars)
        taps += sums + [slope for node in sums for slope in slopes[node].values()]
        shares = {node: _initial_shares(node) for node in sums}
        taps = list(dict.fromkeys(taps + [s for node in sums for s in shares[node].values()]))
        tape = program.kernel("tape", names, lambda _: (totals, taps))

        taped: dict[Node, Node] = {}
        weights: list[Node] = []
        counts = {"scalar": tape.scalars, "column": tape.columns}

        def new_input(kind: str) -> Node:
            counts[kind] += 1
            return nd.make(kind, payload=counts[kind] - 1)

        for node in [*totals, *taps]:
            taped[node] = new_input("column" if node.varying else "scalar")
        for name in names:
            kind = "column" if name in program.series else "scalar"
            weights += [new_input(kind) for _ in program.nodes[name]]

        def recipe(_: list[Node]) -> tuple[list[Node], list[Node]]:
            adjoint = _Adjoint(every, taped, list(zip(roots, weights, strict=True)), slopes, shares)
            return (
                [adjoint.of(nd.make("scalar", payload=k)) for k in range(tape.scalars)],
                [adjoint.of(nd.make("column", payload=k)) for k in range(tape.columns)],
            )

        scalars = [pt.dscalar() for _ in range(counts["scalar"])]
        backward = Program([], scalars, [pt.dvector() for _ in range(counts["column"])], {})
        backward.foreign = program.foreign
        return tape, backward.kernel(f"adjoint of {tape.key}", (), recipe)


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


#: For some nodes, their derivative by each of some others.
Slopes = dict[Node, dict[Node, Node]]


def _slopes_through_vectors(every: list[Node], scalars: int) -> Slopes:
    """The derivative by each scalar of an entry, or of a sum of lags with its past held still."""
    chain, slopes = Derivatives(scalars), {}
    for node in (node for node in every if node.op in ("entry", "lagsum")):
        slopes[node] = {
            nd.make("scalar", payload=k): nd.make(
                node.op, moved, *node.args[1:], payload=node.payload
            )
            for k, moved in enumerate(chain.gradient(node.args[0]))
            if moved is not ZERO
        }
    return slopes


def _nearest(node: Node) -> tuple[State, int]:
    """The state and the lag of a tap, or of the newest term in a sum of lags."""
    state, lag = (node if node.op == "tap" else node.args[1]).payload
    return state, lag


def _initial_shares(node: Node) -> dict[Node, Node]:
    """The weight that a sum of lags puts on each pre-sample value."""
    (state, lag), shares = _nearest(node), {}
    for k, value in enumerate(dict.fromkeys(state.initial)):
        marks = State(f"{state} at {k}")
        marks.initial = [ONE if item is value else ZERO for item in state.initial]
        shares[value] = nd.make("lagsum", node.args[0], nd.tap(marks, lag), payload=node.payload)
    return shares


class _Adjoint:
    """The derivative of a weighted sum of outputs by each leaf, in reversed time."""

    def __init__(
        self,
        every: list[Node],
        taped: dict[Node, Node],
        outputs: list[tuple[Node, Node]],
        slopes: Slopes,
        shares: Slopes,
    ) -> None:
        self.outputs, self._shares = outputs, shares
        self.of = cache(self._of)
        self._weight = cache(self._weight_of)
        self._reversed = taped | {nd.TIME: nd.add(nd.LENGTH, nd.const(-1), nd.scale(-1, nd.TIME))}

        #: For each lagged value, the state that carries its adjoint back to where it was made.
        lagged = (node for node in every if node.op in ("tap", "lagsum"))
        self._carriers = {node: State(f"a{k}") for k, node in enumerate(lagged)}
        self._taps: dict[State, list[Node]] = defaultdict(list)
        for node in self._carriers:
            self._taps[_nearest(node)[0]].append(node)

        # A source is an expression whose own adjoint is known: what it is, and whose it is.
        sources: list[tuple[Node, str, object]] = [
            (node, "output", k) for k, (node, _) in enumerate(outputs)
        ]
        sources += [(node.args[0], "inner", node) for node in every if node.op in ("cut", "total")]
        for state in self._taps:
            sources.append((state.update, "update", state))
            sources += [(v, "initial", (state, v)) for v in dict.fromkeys(state.initial)]
        local = Derivatives(0).local
        self._users: dict[Node, list[tuple[str, object, Node]]] = defaultdict(list)
        for node, kind, owner in sources:
            for leaf, derivative in local(node).items():
                self._users[leaf].append((kind, owner, derivative))
        for node, by_scalar in slopes.items():
            for leaf, derivative in by_scalar.items():
                self._users[leaf].append(("inner", node, derivative))

        for node, carrier in self._carriers.items():
            depth = _nearest(node)[1] + (node.payload - 1 if node.op == "lagsum" else 0)
            carrier.update, carrier.initial = self.of(node), [ZERO] * depth

    def _carried(self, node: Node) -> Node:
        """What later periods' readings of a state add to its adjoint."""
        later = nd.tap(self._carriers[node], _nearest(node)[1])
        return (
            later
            if node.op == "tap"
            else nd.make(node.op, node.args[0], later, payload=node.payload)
        )

    def _of(self, leaf: Node) -> Node:
        each_period: list[Node] = []
        once: list[Node] = []
        for kind, owner, derivative in self._users[leaf]:
            weight, periodic = self._weight(kind, owner)
            (each_period if periodic else once).append(
                nd.mul(weight, nd.substitute(derivative, self._reversed))
            )
        if leaf.varying:
            return nd.add(*each_period)
        return nd.add(nd.total(nd.add(*each_period)), *once)

    def _weight_of(self, kind: str, owner: object) -> tuple[Node, bool]:
        """The adjoint of a source, and whether it counts in every period."""
        match kind, owner:
            case "output", int(position):
                weight = self.outputs[position][1]
                return weight, weight.varying
            case "inner", Node() as leaf:
                return self.of(leaf), leaf.varying or leaf.op == "total"
            case "update", State() as state:
                return nd.add(*map(self._carried, self._taps[state])), True
            case "initial", (State() as state, Node() as value):
                early = (self._before_sample(tap, value) for tap in self._taps[state])
                return nd.total(nd.add(*early)), False
        raise NotImplementedError(kind)

    def _before_sample(self, tap: Node, value: Node) -> Node:
        """The adjoint of a lagged value, in the periods where it is the pre-sample `value`."""
        if tap.op == "lagsum":
            return nd.mul(self.of(tap), self._reversed[self._shares[tap][value]])
        (state, lag), time = tap.payload, self._reversed[nd.TIME]
        periods = [t for t in range(lag) if state.initial[lag - t - 1] is value]
        if len(periods) == lag:
            reads = nd.compare("olt", time, nd.const(lag))
        else:
            reads = nd.add(*(nd.compare("oeq", time, nd.const(t)) for t in periods))
        return nd.select(reads, self.of(tap), ZERO)
