"""PyTensor's scalar operations as nodes, by the name of the operation's class."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np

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


#: Bernoulli's numbers B_2 to B_14.
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


class CannotRead(Exception):
    """An operation has no reading as nodes."""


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
    terms = (number / (2 * k * (2 * k - 1)) for k, number in enumerate(BERNOULLI, 1))
    return nd.add(
        nd.mul(nd.add(x, nd.const(9.5)), nd.log(far)),
        nd.scale(-1, far),
        nd.const(0.5 * math.log(2 * math.pi)),
        *(nd.scale(term, nd.power(far, -2 * k - 1)) for k, term in enumerate(terms)),
        *(nd.scale(-1, nd.log(nd.add(x, nd.const(k)))) for k in range(10)),
    )


def _polygamma(order: Node, x: Node) -> Node:
    """The derivatives of that series, for x > 0; NaN elsewhere. `order` is 0 for psi."""
    if order.op != "const" or order.payload not in (0, 1, 2, 3):
        raise CannotRead
    n, far, factorial = int(order.payload), nd.add(x, nd.const(10)), math.factorial
    terms = [(factorial(n) / 2, far, n + 1)]
    terms += [(factorial(n), nd.add(x, nd.const(k)), n + 1) for k in range(10)]
    for k, number in enumerate(BERNOULLI, 1):
        terms.append((number * factorial(2 * k + n - 1) / factorial(2 * k), far, 2 * k + n))
    series = nd.add(
        nd.scale(factorial(n - 1), nd.power(far, -n)) if n else nd.scale(-1, nd.log(far)),
        *(nd.scale(factor, nd.power(base, -degree)) for factor, base, degree in terms),
        nd.select(nd.compare("ogt", x, ZERO), ZERO, nd.const(math.nan)),
    )
    return nd.scale((-1) ** (n + 1), series)


def _scaled_bessel(order: Node, x: Node) -> Node:
    """``exp(x) K1(x)`` for x > 0: its power series up to 2, and a Chebyshev series beyond."""
    if order.op != "const" or order.payload != 1:
        raise CannotRead
    small, two = nd.compare("olt", x, nd.const(2)), nd.const(2)
    # Each branch is kept inside its own range, so that the other's derivatives stay finite.
    near, far = nd.select(small, x, two), nd.select(small, two, x)
    weights = [0.5 / (4**k * math.factorial(k) * math.factorial(k + 1)) for k in range(12)]
    # The mean of psi(k + 1) and psi(k + 2).
    psis = [sum(1 / j for j in range(1, k + 1)) + 0.5 / (k + 1) - np.euler_gamma for k in range(12)]
    square = nd.power(near, 2)
    series = nd.subtract(
        nd.mul(nd.log(nd.scale(0.5, near)), _polynomial(weights, square)),
        _polynomial([w * psi for w, psi in zip(weights, psis, strict=True)], square),
    )
    below = nd.mul(nd.exp(near), nd.add(nd.power(near, -1), nd.mul(near, series)))
    mapped = nd.subtract(nd.scale(4, nd.power(far, -1)), ONE)
    return nd.select(small, below, nd.mul(nd.power(far, -0.5), _polynomial(_bessel_tail(), mapped)))


@cache
def _bessel_tail() -> list[float]:
    """``sqrt(x) exp(x) K1(x)`` in powers of ``4 / x - 1``."""
    from scipy.special import k1e

    def function(mapped: Any) -> Any:
        return np.asarray(np.sqrt(x := 4 / (1 + mapped)) * k1e(x))

    series = np.polynomial.chebyshev.chebinterpolate(function, 20)
    return list(np.polynomial.chebyshev.cheb2poly(series).tolist())


def _polynomial(coefficients: Sequence[float], x: Node) -> Node:
    """By Horner's rule, from the constant term up."""
    return reduce(lambda rest, c: nd.add(c, nd.mul(x, rest)), map(nd.const, coefficients[::-1]))


def peak(largest: Node) -> Node:
    """A shift that keeps exponentials in range. It cancels, so it needs no derivatives."""
    finite = nd.compare("olt", nd.absolute(largest), nd.const(math.inf))
    return nd.make("held", nd.select(finite, largest, ZERO))


def _log(x: Node) -> Node:
    """PyTensor 2 writes logsumexp plainly, and counts on a rewrite to keep it in range."""
    if x.op != "add" or any(term.op != "exp" for term in x.args):
        return nd.log(x)
    powers = [term.args[0] for term in x.args]
    shift = peak(_extreme("ogt", *powers))
    return nd.add(shift, nd.log(nd.add(*(nd.exp(nd.subtract(p, shift)) for p in powers))))


def _softplus(x: Node) -> Node:
    positive = nd.compare("ogt", x, ZERO)
    below_zero = nd.select(positive, nd.scale(-1, x), x)
    return nd.add(nd.select(positive, x, ZERO), nd.make("log1p", nd.exp(below_zero)))


def _truncated(x: Node) -> Node:
    down, up = (nd.make("call", x, payload=name) for name in ("floor", "ceil"))
    return nd.make("held", nd.select(nd.compare("olt", x, ZERO), up, down))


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
    "log": _log,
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
    "isinf": lambda a: nd.compare("oeq", nd.absolute(a), nd.const(math.inf)),
    "identity": lambda a: a,
    "second": lambda _, b: b,
    "gammaln": _log_gamma,
    "psi": partial(_polygamma, ZERO),
    "trigamma": partial(_polygamma, ONE),
    "polygamma": _polygamma,
    "kve": _scaled_bessel,
    "trunc": _truncated,
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    **{theirs: partial(nd.make, "call", payload=name) for name, theirs in C_FUNCTIONS.items()},
}

#: These hold where the result is a boolean: the logical ones are bitwise in PyTensor.
BOOLEAN_OPS: dict[str, Callable[..., Node]] = {
    "and": lambda a, b: nd.select(a, b, ZERO),
    "or": lambda a, b: nd.select(a, ONE, b),
    "cast": lambda a: nd.select(a, ONE, ZERO),
    "add": lambda *terms: nd.select(nd.add(*terms), ONE, ZERO),
    "invert": lambda a: nd.select(a, ZERO, ONE),
}
