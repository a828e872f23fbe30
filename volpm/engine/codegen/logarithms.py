"""A sum of logarithms as the logarithm of a product, taken once a block instead of each period.

With ``x = m 2^k`` and ``m`` near 1, ``sum(log x) = log(2) sum(k) + log(prod(m))``, and no product
of a block can overflow.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import ONE, ZERO, Node


class Summand(NamedTuple):
    """What a total adds each period: `rest`, and ``weight log(mantissa)`` for each pair."""

    rest: Node
    weights: tuple[float, ...] = ()
    mantissas: tuple[Node, ...] = ()


def summands(
    totals: list[Node], paths: list[Node], inputs: Callable[[Node], Iterable[Node]]
) -> dict[Node, Summand]:
    """Take out the logarithms that nothing but these totals needs."""
    hopeful = [_summand(total.args[0], ()) for total in totals]
    roots = [node for each in hopeful for node in (each.rest, *each.mantissas)]
    needed = set(nd.walk([*roots, *paths], inputs))
    return {total: _summand(total.args[0], needed) for total in totals}


def _summand(term: Node, needed: Collection[Node]) -> Summand:
    rest, logs = _split(term, needed)
    if not logs:
        return Summand(term)
    powers = (nd.scale(weight * math.log(2), nd.make("exponent", x)) for weight, x in logs)
    mantissas = tuple(nd.make("mantissa", x) for _, x in logs)
    return Summand(nd.add(rest, *powers), tuple(weight for weight, _ in logs), mantissas)


def _split(node: Node, needed: Collection[Node]) -> tuple[Node, list[tuple[float, Node]]]:
    """The node as ``rest + sum(weight log(x))``."""
    if not node.varying:
        return node, []
    if node.op == "log" and node not in needed:
        return ZERO, [(1.0, node.args[0])]
    rest, logs = node, []
    if node.op in ("add", "cut"):
        parts = [_split(item, needed) for item in node.args]
        rest, logs = nd.add(*(part[0] for part in parts)), [p for part in parts for p in part[1]]
    elif node.op == "mul" and node.args[0].op == "const":
        inner, found = _split(node.args[1], needed)
        rest = nd.mul(node.args[0], inner)
        logs = [(node.args[0].payload * weight, x) for weight, x in found]
    elif node.op == "select" and node.args[2] is ZERO:
        inner, found = _split(node.args[1], needed)
        rest = nd.select(node.args[0], inner, ZERO)
        logs = [(weight, nd.select(node.args[0], x, ONE)) for weight, x in found]
    return (rest, logs) if logs else (node, [])
