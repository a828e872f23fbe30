"""Recompute a lagged series instead of carrying it, where that shortens the recursion.

A term that feeds back through another state, such as a standardised residual, would carry a full
set of derivatives of its own through the serial loop. Written as a function of that other state's
last value, it carries none.
"""

from __future__ import annotations

from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import Node, State


def recomputed_taps(states: list[State], fresh: nd.States) -> dict[State, Node]:
    """For each state that is worth it, a node equal to its value one period ago."""
    owners = {state.update: state for state in states if state.update.op == "cut"}

    def reads(node: Node, stop: Node | None = None) -> list[Node]:
        return nd.walk(
            [node], lambda n: n.args if n.varying and (n is stop or n not in owners) else ()
        )

    def feeds_back(state: State) -> bool:
        """It reads no past of its own, but a state of this period that reads it."""
        inputs = reads(state.update, state.update)
        sources = [node for node in inputs if node in owners and node is not state.update]
        return not any(node.op == "tap" and node.payload[0] is state for node in inputs) and any(
            nd.tap(state, 1) in reads(source, source) for source in sources
        )

    chosen = [state for state in states if len(state.initial) == 1 and feeds_back(state)]
    earlier = {update: nd.tap(state, 1) for update, state in owners.items() if state not in chosen}
    order = nd.walk(
        [s.update for s in chosen], lambda n: n.args if n.varying and n not in earlier else ()
    )
    for node in order:
        if node in earlier:
            continue
        if not node.varying:
            earlier[node] = node
        elif node.args and node.op not in ("each", "lagsum"):
            earlier[node] = nd.make(
                node.op, *(earlier[arg] for arg in node.args), payload=node.payload
            )
        else:
            # The first period takes the state's own initial value, so this one is never used.
            copy = next(fresh)
            copy.update, copy.initial = node, [nd.ONE]
            earlier[node] = nd.tap(copy, 1)
    first = nd.compare("oeq", nd.TIME, nd.ZERO)
    return {state: nd.select(first, state.initial[0], earlier[state.update]) for state in chosen}
