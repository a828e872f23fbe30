"""Gradients with respect to whole series: the adjoint loop, generated from the same nodes.

A forward loop keeps a *tape* of every lagged value and total. A second loop reads the tape from
the last period to the first. In reversed time the adjoint of a lagged value is an ordinary state,
and the adjoint of a total is a total, so the engine schedules it like any other recursion.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cache

import pytensor.tensor as pt

from volpm.engine.codegen.kernel import Kernel
from volpm.engine.derive.derivatives import Derivatives
from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import ZERO, Node, State
from volpm.engine.program import BUILDING, Program


def adjoint_kernels(program: Program, names: tuple[str, ...]) -> tuple[Kernel, Kernel]:
    """The two loops that differentiate a weighted sum of the named outputs by every input.

    The first takes the program's inputs, and returns the tape. The second takes the program's
    scalars, the tape's results and a weight for each scalar output; then, all reversed in time,
    the program's columns, the tape's paths and a weight for each series output. Its results are
    the gradient by each scalar, and its paths that by each column, reversed.
    """
    with BUILDING:
        roots = [node for name in names for node in program.nodes[name]]
        every = nd.walk(roots, nd.inputs_of)
        totals, taps = ([node for node in every if node.op == op] for op in ("total", "tap"))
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
            adjoint = _Adjoint(every, taped, list(zip(roots, weights, strict=True)))
            return (
                [adjoint.of(nd.make("scalar", payload=k)) for k in range(tape.scalars)],
                [adjoint.of(nd.make("column", payload=k)) for k in range(tape.columns)],
            )

        scalars = [pt.dscalar() for _ in range(counts["scalar"])]
        backward = Program([], scalars, [pt.dvector() for _ in range(counts["column"])], {})
        backward.foreign = program.foreign
        return tape, backward.kernel(f"adjoint of {tape.key}", (), recipe)


class _Adjoint:
    """The derivative of a weighted sum of outputs by each leaf, in reversed time."""

    def __init__(
        self, every: list[Node], taped: dict[Node, Node], outputs: list[tuple[Node, Node]]
    ) -> None:
        self.outputs = outputs
        self.of = cache(self._of)
        self._weight = cache(self._weight_of)
        self._reversed = taped | {nd.TIME: nd.add(nd.LENGTH, nd.const(-1), nd.scale(-1, nd.TIME))}

        #: For each lagged value, the state that carries its adjoint back to where it was made.
        self._carriers = {tap: State(f"a{k}") for k, tap in enumerate(taped) if tap.op == "tap"}
        self._taps: dict[State, list[Node]] = defaultdict(list)
        for tap in self._carriers:
            self._taps[tap.payload[0]].append(tap)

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

        for tap, carrier in self._carriers.items():
            carrier.update, carrier.initial = self.of(tap), [ZERO] * tap.payload[1]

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
                later = (nd.tap(self._carriers[tap], tap.payload[1]) for tap in self._taps[state])
                return nd.add(*later), True
            case "initial", (State() as state, Node() as value):
                early = (self._before_sample(tap, value) for tap in self._taps[state])
                return nd.total(nd.add(*early)), False
        raise NotImplementedError(kind)

    def _before_sample(self, tap: Node, value: Node) -> Node:
        """The adjoint of a lagged value, in the periods where it is the pre-sample `value`."""
        (state, lag), time = tap.payload, self._reversed[nd.TIME]
        periods = [t for t in range(lag) if state.initial[lag - t - 1] is value]
        if len(periods) == lag:
            reads = nd.compare("olt", time, nd.const(lag))
        else:
            reads = nd.add(*(nd.compare("oeq", time, nd.const(t)) for t in periods))
        return nd.select(reads, self.of(tap), ZERO)
