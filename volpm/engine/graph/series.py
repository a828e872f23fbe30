"""PyTensor's operations on series, whose first axis runs over the periods."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import get_idx_list

from volpm.engine.graph import nodes as nd
from volpm.engine.graph import tensors, vectors
from volpm.engine.graph.nodes import LENGTH, TIME, ZERO, Node
from volpm.engine.graph.scalar_ops import SCALAR_OPS, CannotRead
from volpm.engine.graph.tensors import entrywise, objects

LAST = nd.add(LENGTH, nd.const(-1))


@dataclass(frozen=True, eq=False)
class Series:
    """One period's `entries`, for the periods from `start` up to `stop`.

    A scan's output starts before the sample, until its initial values are sliced off.
    """

    entries: np.ndarray
    start: Node = ZERO
    stop: Node = LENGTH

    @property
    def whole(self) -> bool:
        return self.start is ZERO and self.stop is LENGTH

    @property
    def lead(self) -> int:
        return max(0, -int(self.start.payload)) if self.start.op == "const" else 0


@dataclass(frozen=True)
class Unreadable:
    """A tensor that has no reading, because of the named operation."""

    operation: str


#: A tensor of fixed shape is read as an array of nodes.
Plain: TypeAlias = np.ndarray | Series | Unreadable


def in_period(node: Node, period: Node) -> Node:
    """A series' value in one period, or NaN if the sample has no such period."""
    if period is LAST and (left_behind := vectors.final(node)):
        return left_behind
    here = nd.compare("oeq", TIME, period)
    value = nd.total(nd.select(here, node, ZERO)) if node.varying else node
    if period in (ZERO, LAST):
        return value
    return nd.select(nd.total(here), value, nd.const(math.nan))


def head(series: Series) -> np.ndarray:
    """``y[:k]`` as a tensor of fixed shape, for the operations that take no series."""
    count = series.stop.args[2] if series.stop.op == "select" else ZERO
    if series.start is not ZERO or count.op != "const" or series.stop is not _least(LENGTH, count):
        raise CannotRead
    periods = tensors.constants(np.arange(count.payload))
    return entrywise(in_period, series.entries, periods.reshape(-1, *[1] * series.entries.ndim))


def _least(left: Node, right: Node) -> Node:
    return nd.select(nd.compare("olt", left, right), left, right)


def _subtensor(apply: Apply, series: Series, inputs: list[np.ndarray]) -> Plain:
    given = dict(zip(apply.inputs[1:], inputs, strict=True))

    def number(index: object) -> int | slice | None:
        if isinstance(index, slice):
            return slice(number(index.start), number(index.stop), number(index.step))
        return None if index is None else int(tensors.value_of(index, given[index]))

    period, *others = get_idx_list(apply.inputs, apply.op.idx_list)
    # A scan trims its sequences to the number of steps.
    trim = given.get(period.stop) if isinstance(period, slice) else None
    if trim is not None and trim.item() is LENGTH and not series.lead:
        period = slice(period.start, None, period.step)
    period, entries = number(period), objects(series.entries[(*map(number, others), ...)])
    start, stop = series.start, series.stop
    if isinstance(period, int) and series.whole:
        return entrywise(
            in_period, entries, objects(nd.add(LENGTH if period < 0 else ZERO, nd.const(period)))
        )
    if not isinstance(period, slice) or period.step not in (None, 1):
        raise CannotRead
    if period.stop is None and 0 <= (period.start or 0) <= series.lead:
        return Series(entries, nd.add(start, nd.const(period.start or 0)), stop)
    if series.lead:
        raise CannotRead

    def bound(index: int | None, default: Node) -> Node:
        if index is not None and index < 0:
            return SCALAR_OPS["maximum"](start, nd.add(stop, nd.const(index)))
        if index is None:
            return default
        return _least(stop, nd.add(start, nd.const(index))) if index else start

    first, last = bound(period.start, start), bound(period.stop, stop)
    return Series(entries, _least(first, last) if period.start else first, last)


def over_periods(name: str, series: Series, node: Node, state: nd.State) -> Node:
    if name in ("all", "any"):  # A count of the exceptions needs no recursion.
        odd = nd.select(node, *((ZERO, nd.ONE) if name == "all" else (nd.ONE, ZERO)))
        count = over_periods("sum", series, odd, state)
        return nd.compare("oeq" if name == "all" else "ogt", count, ZERO)
    operation, empty = tensors.REDUCTIONS[name]
    if not series.whole:
        node = nd.select(nd.compare("oge", TIME, series.start), node, empty)
        node = nd.select(nd.compare("olt", TIME, series.stop), node, empty)
    if name == "sum":
        return nd.total(node)
    state.initial, state.update = [empty], SCALAR_OPS[operation](nd.tap(state, 1), node)
    return in_period(state.update, LAST)


def read_operation(apply: Apply, inputs: list[np.ndarray | Series], states: nd.States) -> Plain:
    """The reading of an operation with a series among its inputs."""
    name = tensors.name_of(apply.op)
    series, *others = (item for item in inputs if isinstance(item, Series))
    arrays = [item for item in inputs if isinstance(item, np.ndarray)]
    # Inside a step, what varies belongs to that step's period and not to the series' own.
    if any(node.varying for array in arrays for node in array.flat if isinstance(node, Node)):
        raise CannotRead
    if name == "subtensor" and not others:
        return _subtensor(apply, series, arrays)
    if name == "shape":
        length = nd.subtract(series.stop, series.start)
        return objects([length, *map(nd.const, series.entries.shape)])
    if series.lead or any((s.start, s.stop) != (series.start, series.stop) for s in others):
        raise CannotRead
    if name == "elemwise" and all(len(array) == 1 for array in arrays):
        operands = (i.entries if isinstance(i, Series) else i[0, ...] for i in inputs)
        return replace(series, entries=entrywise(tensors.scalar_function(apply), *operands))
    if name in tensors.REDUCTIONS:
        axes = tensors.axes_of(apply.op.axis, series.entries.ndim + 1)
        entries, inner = series.entries, tuple(axis - 1 for axis in axes if axis)
        if inner:
            entries = tensors.reduced(name, entries, inner).squeeze(inner)
        if 0 not in axes:
            return replace(series, entries=entries)
        return entrywise(lambda node: over_periods(name, series, node, next(states)), entries)
    raise CannotRead
