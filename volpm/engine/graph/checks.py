"""PyTensor's checks. A loop cannot raise, so where one fails its value is NaN; or minus infinity,
if PyMC would make it that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise

from volpm.engine.graph import nodes as nd
from volpm.engine.graph.aligned import Aligned, Reading
from volpm.engine.graph.nodes import ONE, ZERO
from volpm.engine.graph.scalar_ops import BOOLEAN_OPS, CannotRead
from volpm.engine.graph.series import Series, Unreadable
from volpm.engine.graph.tensors import elementwise, entrywise, objects, operation_of

#: Minus infinity in any entry of their inputs is so in the sum of their result.
ADDITIVE = {"sum", "add", "alloc", "makevector", "join", "cast"}
ADDITIVE |= {"dimshuffle", "specifyshape", "identity"}


def rejects(apply: Apply) -> bool:
    """Whether an operation is a check that PyMC turns into minus infinity."""
    return bool(getattr(apply.op, "can_be_replaced_by_ninf", False))


def conditions(holds: Variable) -> list[Variable]:
    """The tensors that must all be true."""
    name = operation_of(holds)
    if name in ("scalarfromtensor", "makevector") or (name == "all" and not holds.ndim):
        return [part for item in holds.owner.inputs for part in conditions(item)]
    return [holds]


def only_summed(density: Variable) -> set[Variable]:
    """The checked terms of a log density that are added to it and used for nothing else.

    A failed check rejects every entry of its term. For these, one entry comes to the same.
    """

    def inputs(v: Variable) -> Sequence[Variable]:
        return v.owner.inputs if v.owner and operation_of(v) not in ("shape", "shape_i") else ()

    def added(v: Variable) -> Sequence[Variable]:
        if v.owner and rejects(v.owner):
            return v.owner.inputs[:1]
        return inputs(v) if operation_of(v) in ADDITIVE else ()

    terms = nd.walk([density], added)
    others = nd.walk((item for v in terms for item in inputs(v)[len(added(v)) :]), inputs)
    return {v for v in terms if v.owner and rejects(v.owner)}.difference(others)


def _is_size(variable: Variable, reading: Reading) -> bool:
    """Whether it is a whole number that no value of an input moves."""
    if not isinstance(reading, np.ndarray) or getattr(variable, "dtype", "").startswith("float"):
        return False
    nodes = nd.walk((item for item in reading.flat if isinstance(item, nd.Node)), nd.inputs_of)
    return not any(node.op in ("scalar", "settings", "column", "tap", "time") for node in nodes)


def checked(apply: Apply, inputs: Sequence[Reading]) -> Reading:
    """The reading of a check, from those of its value and of its conditions."""
    assert isinstance(apply.op, CheckAndRaise)
    value, *given = inputs
    known = [item.item() for item in given if isinstance(item, np.ndarray)]
    holds = reduce(BOOLEAN_OPS["and"], known, ONE)
    # A size must stay in sight, and the loops check their own inputs' lengths.
    if _is_size(apply.inputs[0], value):
        if holds is ZERO:
            raise ValueError(apply.op.msg)
        return value
    for item in inputs:
        if isinstance(item, Unreadable):
            raise CannotRead(item)
    choose = partial(nd.select, no=nd.const(-math.inf) if rejects(apply) else nd.NAN)
    if isinstance(value, np.ndarray):
        return elementwise(choose, objects(holds), value) if holds is not ONE else value
    if isinstance(value, Aligned):
        return replace(value, nodes=entrywise(choose, objects(holds), value.nodes))
    assert isinstance(value, Series)
    return replace(value, entries=entrywise(choose, objects(holds), value.entries))
