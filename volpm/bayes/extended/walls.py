"""Where a log density is minus infinity, as far as its graph shows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from volpm.bayes.evaluating import known_value
from volpm.engine.graph.tensors import operation_of

#: A log density below this is that of a density which rounds to zero, as with a penalty of -1e10.
NO_DENSITY = math.log(math.ulp(0.0))

_LAYOUT = ("alloc", "dimshuffle", "specifyshape", "viewop", "identity", "cast")


class Condition(NamedTuple):
    """No entry of `slack` may be negative, nor zero if it is `strict`."""

    name: str
    slack: TensorVariable
    strict: bool = False


class Wall(NamedTuple):
    """There is a density only where every entry of `test` has this `truth`."""

    test: TensorVariable
    truth: bool

    @property
    def holds(self) -> TensorVariable:
        return pt.all(self.test) if self.truth else ~pt.any(self.test)


def walls(density: TensorVariable) -> Iterator[Wall]:
    """Those of a log density, or of any term that it adds up."""
    density = _bare(density)
    name, inputs = operation_of(density), density.owner.inputs if density.owner else []
    if name in ("add", "sum", "makevector"):
        for term in inputs:
            yield from walls(term)
    elif name == "sub" or (inputs and isinstance(density.owner.op, CheckAndRaise)):
        yield from walls(inputs[0])
    elif name == "switch":
        test, chosen, other = inputs
        if _below(chosen, NO_DENSITY):
            yield from (Wall(test, False), *walls(other))
        elif _below(other, NO_DENSITY):
            yield from (Wall(test, True), *walls(chosen))
        elif operation_of(_bare(test)) == "eq":  # A mass at one point, as at a censored end.
            yield from walls(other)
    elif name == "log" and (inner := _bare(inputs[0])).dtype == "bool":
        yield Wall(inner, True)
    elif name == "log" and operation_of(inner) == "switch":
        test, *branches = inner.owner.inputs
        yield from (Wall(test, not k) for k in (0, 1) if _is_zero(branches[1 - k]))
    elif name == "mul" and len(inputs) == 2:
        for weight, test in (inputs, inputs[::-1]):
            if _bare(test).dtype == "bool" and _below(weight, NO_DENSITY):
                yield Wall(test, False)


def is_only_walls(density: TensorVariable, variables: list[TensorVariable]) -> bool:
    """Whether it has walls, and reads the variables in no other way."""
    tests = [wall.test for wall in walls(density)]
    return bool(tests) and set(variables).isdisjoint(ancestors([density], [*tests, *variables]))


def is_penalty(density: TensorVariable, variables: list[TensorVariable]) -> bool:
    """Whether it has a hinge, as ``-1e8 * maximum(a - 1, 0) ** 2`` has."""
    return any(
        operation_of(step) in ("maximum", "minimum", "clip")
        or (operation_of(step) == "switch" and any(map(_is_zero, step.owner.inputs[1:])))
        for step in ancestors([density], variables)
    )


def conditions(name: str, wall: Wall) -> Iterator[Condition]:
    """The inequalities that a wall demands. A choice among several demands none of them."""
    test, truth = _bare(wall.test), wall.truth
    kind, inputs = operation_of(test), test.owner.inputs if test.owner else []
    if kind in ("lt", "le", "gt", "ge"):
        small, large = inputs if kind.startswith("l") == truth else inputs[::-1]
        for low, high in itertools.product(_extremes(small, "max"), _extremes(large, "min")):
            yield Condition(name, high - low, kind.endswith("t") == truth)
    elif kind == "invert":
        yield from conditions(name, Wall(inputs[0], not truth))
    elif kind in ("makevector", *(("and", "mul", "all") if truth else ("or", "any"))):
        for part in inputs:
            if _bare(part).dtype == "bool":
                yield from conditions(name, Wall(part, truth))


def _extremes(variable: TensorVariable, kind: str) -> list[TensorVariable]:
    """What it is the "max" or the "min" of. Each then has a slack of its own, without a kink."""
    name, inputs = operation_of(variable), variable.owner.inputs if variable.owner else []
    if name == "abs" and kind == "max":
        inputs = [inputs[0], -inputs[0]]
    elif name != f"{kind}imum" and (name != kind or variable.ndim):
        return [variable.astype("float64")]
    return [part for each in inputs for part in _extremes(each, kind)]


def _bare(variable: TensorVariable) -> TensorVariable:
    while operation_of(variable) in _LAYOUT:
        variable = variable.owner.inputs[0]
    return variable


def _is_zero(variable: TensorVariable) -> bool:
    return (value := known_value(_bare(variable))) is not None and not value.any()


def _below(variable: TensorVariable, limit: float) -> bool:
    return (value := known_value(_bare(variable))) is not None and bool(np.all(value < limit))
