"""PyTensor's scalar operations as nodes, by the name of the operation's class."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce

from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import ONE, ZERO, Node

#: C library functions, by their name there and in ``pytensor.tensor``.
C_FUNCTIONS = {
    "sin": "sin",
    "cos": "cos",
    "tan": "tan",
    "atan": "arctan",
    "sinh": "sinh",
    "cosh": "cosh",
    "tanh": "tanh",
    "asinh": "arcsinh",
    "expm1": "expm1",
    "erf": "erf",
    "erfc": "erfc",
    "floor": "floor",
    "ceil": "ceil",
}


def _sum(*terms: Node) -> Node:
    """One flat sum, which the scheduler is free to reorder."""
    return nd.add(*(part for term in terms for part in (term.args if term.op == "add" else [term])))


def _extreme(relation: str, *values: Node) -> Node:
    # A NaN on either side must survive, as it does in PyTensor.
    return reduce(
        lambda a, b: nd.select(
            nd.compare("uno", a, a), a, nd.select(nd.compare(relation, a, b), a, b)
        ),
        values,
    )


def _log_gamma(x: Node) -> Node:
    """Stirling's series at x + 10, shifted back; exact to rounding for x > 0.

    As arithmetic it brings its own derivatives, which the C library lacks.
    """
    far = nd.add(x, nd.const(10))
    terms = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
    return nd.add(
        nd.mul(nd.add(x, nd.const(9.5)), nd.log(far)),
        nd.scale(-1, far),
        nd.const(0.5 * math.log(2 * math.pi)),
        *(nd.scale(term, nd.power(far, -2 * k - 1)) for k, term in enumerate(terms)),
        *(nd.scale(-1, nd.log(nd.add(x, nd.const(k)))) for k in range(10)),
    )


def _softplus(x: Node) -> Node:
    positive = nd.compare("ogt", x, ZERO)
    below_zero = nd.select(positive, nd.scale(-1, x), x)
    return nd.add(nd.select(positive, x, ZERO), nd.make("log1p", nd.exp(below_zero)))


def _sigmoid(x: Node) -> Node:
    return nd.exp(nd.scale(-1, _softplus(nd.scale(-1, x))))


SCALAR_OPS: dict[str, Callable[..., Node]] = {
    "add": _sum,
    "sub": lambda a, b: _sum(a, nd.scale(-1, b)),
    "neg": partial(nd.scale, -1),
    "mul": lambda *factors: reduce(nd.mul, factors),
    "truediv": nd.divide,
    "reciprocal": lambda a: nd.power(a, -1),
    "sqr": lambda a: nd.power(a, 2),
    "sqrt": lambda a: nd.power(a, 0.5),
    "pow": nd.general_power,
    "exp": nd.exp,
    "log": nd.log,
    "log1p": partial(nd.make, "log1p"),
    "log2": lambda a: nd.scale(1 / math.log(2), nd.log(a)),
    "log10": lambda a: nd.scale(1 / math.log(10), nd.log(a)),
    "abs": nd.absolute,
    "sign": nd.sign,
    "maximum": partial(_extreme, "ogt"),
    "minimum": partial(_extreme, "olt"),
    "clip": lambda a, low, high: _extreme("olt", _extreme("ogt", a, low), high),
    "switch": nd.select,
    "lt": partial(nd.compare, "olt"),
    "le": partial(nd.compare, "ole"),
    "gt": partial(nd.compare, "ogt"),
    "ge": partial(nd.compare, "oge"),
    "eq": partial(nd.compare, "oeq"),
    "neq": partial(nd.compare, "une"),
    "isnan": lambda a: nd.compare("uno", a, a),
    "identity": lambda a: a,
    "second": lambda _, b: b,
    "gammaln": _log_gamma,
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    **{theirs: partial(nd.make, "call", payload=name) for name, theirs in C_FUNCTIONS.items()},
}

#: These are bitwise in PyTensor, so they hold for booleans alone.
BOOLEAN_OPS: dict[str, Callable[..., Node]] = {
    "and": lambda a, b: nd.select(a, b, ZERO),
    "or": lambda a, b: nd.select(a, ONE, b),
    "invert": lambda a: nd.select(a, ZERO, ONE),
}
