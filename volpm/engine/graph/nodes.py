"""The scalar graph that loops are generated from.

A node is one number, either fixed over the sample or `varying` from period to period. Equal
nodes are the same object, and the constructors simplify as they build, so common work is shared.

===================  ==========================================================================
``const``            the number in `payload`
``scalar``           the scalar input at position `payload`
``column``           this period's value of the series input at position `payload`
``time, length``     the period, counted from 0, and the number of periods
``tap``              a `State` some periods ago; `payload` is ``(state, lag)``
``total``            the sum of its argument over all periods
``cut``              its argument; derivatives are chained here instead of expanded through it
``held``             its argument, which counts as a constant in derivatives
``add, mul, power``  arithmetic; the exponent of ``power`` is a constant multiple of a half
``pow``              any other power, as ``(base, exponent, log(base))``
``raised``           a power whose exponent has no derivative, and whose base may be negative
``select, compare``  branches; a comparison is 0 or 1
``call, foreign``    a function of the C library, or one that PyTensor evaluates
``exponent``         ``k`` in ``x = m 2^k``, with ``mantissa`` for ``m``; only a schedule has them
===================  ==========================================================================

`volpm.engine.graph.vectors` lists the nodes for long vectors and weighted sums of lags.
"""

from __future__ import annotations

import itertools
import math
import operator
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar
from weakref import WeakValueDictionary

Item = TypeVar("Item", bound=Hashable)

#: Nodes that stand for a whole vector.
VECTORS = ("numbers", "settings", "table", "joined", "tail")


class Node:
    """One number in the graph. Build nodes with the functions of this module."""

    __slots__ = ("__weakref__", "args", "factors", "op", "payload", "rank", "varying")

    def __init__(self, op: str, args: tuple[Node, ...], payload: Any) -> None:
        self.op, self.args, self.payload = op, args, payload
        self.varying: bool = op in ("column", "time", "tap", "each") or (
            op not in ("total", "table", "tail") and any(arg.varying for arg in args)
        )
        self.factors: int = sum(arg.factors for arg in args) if op == "mul" else 1
        # Operands are ordered by structure, not by age, so that every process rounds alike.
        self.rank: int = hash((zlib.crc32(f"{op}{payload}".encode()), *(a.rank for a in args)))

    def __add__(self, other: Node) -> Node:
        """For NumPy, when it increments entries of an array of nodes."""
        return add(self, other) if isinstance(other, Node) else NotImplemented


class State:
    """A series whose past is read: its value each period, and its values before the sample."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.update: Node = ZERO
        self.initial: list[Node] = []  # lag 1 first

    def __repr__(self) -> str:
        return self.name


#: A supply of states, numbered so that equal graphs get equal names.
States = Iterator[State]


def new_states() -> States:
    return (State(f"s{number}") for number in itertools.count())


_interned: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()


def make(op: str, *args: Node, payload: Any = None) -> Node:
    """The one node with this operation and these arguments, without simplifying."""
    # The key holds no node or state, or it would keep every recursion alive.
    identity = (id(payload[0]), payload[1]) if op == "tap" else payload
    key = (op, identity, *map(id, args))
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(op, args, payload)
    return node


def const(value: float) -> Node:
    return make("const", payload=float(value) + 0.0)


ZERO, ONE = const(0), const(1)
TIME, LENGTH = make("time"), make("length")


def tap(state: State, lag: int) -> Node:
    return make("tap", payload=(state, lag))


def total(term: Node) -> Node:
    return make("total", term) if term.varying else mul(LENGTH, term)


def add(*terms: Node) -> Node:
    offset = sum(term.payload for term in terms if term.op == "const")
    kept = sorted((term for term in terms if term.op != "const"), key=lambda term: term.rank)
    if offset or not kept:
        kept.insert(0, const(offset))
    return kept[0] if len(kept) == 1 else make("add", *kept)


def _split_factor(node: Node) -> tuple[float, Node]:
    if node.op == "const":
        return node.payload, ONE
    if node.op == "mul" and node.args[0].op == "const":
        return node.args[0].payload, node.args[1]
    return 1.0, node


def mul(left: Node, right: Node) -> Node:
    if left is ZERO or right is ZERO:
        return ZERO
    if left is ONE or right is ONE:
        return right if left is ONE else left
    if right.op == "const":
        left, right = right, left
    if left is right and left.op != "const":
        return power(left, 2)
    if left.op != "const":
        return make("mul", *sorted((left, right), key=lambda node: node.rank))
    factor, rest = _split_factor(right)
    factor *= left.payload
    if rest is ONE:
        return const(factor)
    return rest if factor == 1 else make("mul", const(factor), rest)


def scale(factor: float, node: Node) -> Node:
    return mul(const(factor), node)


def subtract(left: Node, right: Node) -> Node:
    return add(left, scale(-1, right))


def divide(left: Node, right: Node) -> Node:
    return mul(left, power(right, -1))


def power(base: Node, exponent: float) -> Node:
    """`base` to a multiple of a half, which needs no logarithm."""
    whole = exponent == int(exponent)
    if exponent in (0, 1):
        return base if exponent else ONE
    if base.op == "const" and base.payload > 0:
        return const(base.payload**exponent)
    if base.op == "exp":
        return exp(scale(exponent, base.args[0]))
    if base.op == "pow":
        return general_power(base.args[0], scale(exponent, base.args[1]))
    if base.op == "abs" and exponent % 2 == 0:
        return power(base.args[0], exponent)
    if base.op == "mul" and whole and base.factors <= 64:
        return mul(power(base.args[0], exponent), power(base.args[1], exponent))
    if base.op == "power":
        product = base.payload * exponent
        if whole:
            return power(base.args[0], product)
        if base.payload % 2 == 0:
            return power(absolute(base.args[0]), product)
    return make("power", base, payload=float(exponent))


def general_power(base: Node, exponent: Node) -> Node:
    if exponent.op == "const":
        value = exponent.payload
        # Half powers above zero take the general form, whose derivatives are safe at a zero base.
        if value.is_integer() or (value < 0 and (2 * value).is_integer()):
            return power(base, value)
    return make("pow", base, exponent, log(base))


def exp(node: Node) -> Node:
    return ONE if node is ZERO else make("exp", node)


def log(node: Node) -> Node:
    if node.op == "const" and node.payload > 0:
        return const(math.log(node.payload))
    if node.op == "exp":
        return node.args[0]
    if node.op == "pow":
        return mul(node.args[1], node.args[2])
    if node.op == "power":
        base = node.args[0]
        return scale(node.payload, log(absolute(base) if node.payload % 2 == 0 else base))
    return make("log", node)


def absolute(node: Node) -> Node:
    if node.op == "const":
        return const(abs(node.payload))
    return node if node.op in ("abs", "exp", "pow") else make("abs", node)


def compare(relation: str, left: Node, right: Node) -> Node:
    """1 where the relation holds, else 0. `relation` is an LLVM predicate, such as ``olt``."""
    if left.op == right.op == "const" and not math.isnan(left.payload + right.payload):
        holds = getattr(operator, relation[1:], None)
        return ONE if holds and holds(left.payload, right.payload) else ZERO
    return make("compare", left, right, payload=relation)


def select(condition: Node, yes: Node, no: Node) -> Node:
    if condition.op == "const":
        return yes if condition.payload else no
    return yes if yes is no else make("select", condition, yes, no)


def sign(node: Node) -> Node:
    return select(
        compare("ogt", node, ZERO), ONE, select(compare("olt", node, ZERO), const(-1), ZERO)
    )


def inputs_of(node: Node) -> Iterable[Node]:
    """What a node reads, in this period or an earlier one."""
    if node.op == "tap":
        state = node.payload[0]
        return (state.update, *state.initial)
    return node.args


def walk(roots: Iterable[Item], children: Callable[[Item], Iterable[Item]]) -> list[Item]:
    """Everything reachable from `roots`; children come first, except around a cycle."""
    order: list[Item] = []
    seen: set[Item] = set()
    stack: list[tuple[Any, Any]] = [(None, iter(roots))]
    while stack:
        parent, pending = stack[-1]
        for item in pending:
            if item not in seen:
                seen.add(item)
                stack.append((item, iter(children(item))))
                break
        else:
            stack.pop()
            if stack:
                order.append(parent)
    return order


def substitute(root: Node, known: dict[Node, Node]) -> Node:
    """`root` with some nodes replaced as in `known`, which also keeps the work done.

    Vectors stay as they are, since they count periods of their own.
    """
    for node in walk([root], lambda item: () if item in known or item.op in VECTORS else item.args):
        if node.op in VECTORS:
            known[node] = node
        elif node not in known:
            args = [known[arg] for arg in node.args]
            if node.op in ("add", "mul"):
                args.sort(key=lambda arg: (arg.op != "const", arg.rank))
            known[node] = make(node.op, *args, payload=node.payload)
    return known[root]


def describe(roots: list[Node]) -> str:
    """A text that is equal for two graphs exactly when they have the same structure."""
    order = walk(roots, inputs_of)
    number = {node: position for position, node in enumerate(order)}
    lines = [f"{n.op} {n.payload} {[number[arg] for arg in inputs_of(n)]}" for n in order]
    return "\n".join([*lines, str([number[root] for root in roots])])
