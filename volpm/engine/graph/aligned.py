"""PyTensor's operations on long tensors, in a graph whose lengths are known.

A user's graph slices, shifts and joins its series freely. Here every long tensor ends in the last
period, so two of one length are aligned. To drop entries from the end is then to delay, and nothing
can look ahead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import get_idx_list

from volpm.engine.graph import nodes as nd
from volpm.engine.graph import tensors
from volpm.engine.graph.nodes import ONE, TIME, ZERO, Node
from volpm.engine.graph.scalar_ops import SCALAR_OPS, CannotRead
from volpm.engine.graph.series import Plain, Series, in_period, over_periods
from volpm.engine.graph.tensors import entrywise, objects

#: The most entries that are taken out of a series, or kept before it, one by one.
FEW = 64


@dataclass(frozen=True, eq=False)
class Aligned:
    """A tensor with `size` entries along `axis`.

    `nodes` lists the first of them along that axis. Its last stands for all the rest.
    """

    nodes: np.ndarray
    axis: int
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.nodes.shape[: self.axis], self.size, *self.nodes.shape[self.axis + 1 :])

    @property
    def rows(self) -> np.ndarray:
        """`nodes`, with time first."""
        return np.moveaxis(self.nodes, self.axis, 0)

    @property
    def listed(self) -> int:
        return self.nodes.shape[self.axis] - 1

    def of_rows(self, rows: Any, size: int) -> Aligned:
        return Aligned(np.moveaxis(objects(rows), 0, self.axis), self.axis, size)


Known = np.ndarray | Aligned


class Timeline:
    """Reads operations on the long tensors of a sample of `length` periods."""

    def __init__(self, length: int, states: nd.States) -> None:
        self.length, self.states = length, states
        self._delays: dict[tuple[Node, int], Node] = {}

    def is_long(self, size: int) -> bool:
        return 2 * size > self.length

    def before(self, size: int) -> Node:
        """Whether a period comes before the last `size`."""
        if size >= self.length:
            return ZERO
        return nd.compare("olt", TIME, nd.const(self.length - size))

    def each_period(self, tensor: Aligned) -> np.ndarray:
        """One period's entries, in those of its periods that lie in the sample."""
        if tensor.size > self.length:
            raise CannotRead
        return objects(self.listing(tensor, 0).rows[0, ...])

    def listing(self, tensor: Aligned, count: int) -> Aligned:
        """The same tensor, with so many of its first entries listed."""
        rows, (*head, rest) = tensor.rows, (tensor.rows[k, ...] for k in range(len(tensor.rows)))
        if count == len(head):
            return tensor
        for k in range(len(head), count):
            head.append(self._entry(tensor, k))
        for k in reversed(range(count, len(rows) - 1)):
            if tensor.size - k > self.length:
                raise CannotRead
            early = objects(self.before(tensor.size - k - 1))
            rest = entrywise(nd.select, early, head.pop(), rest)
        return tensor.of_rows(np.stack([*head, rest]), tensor.size)

    def _entry(self, tensor: Aligned, position: int) -> np.ndarray:
        if position < tensor.listed:
            return tensor.rows[position, ...]
        period = nd.const(self.length - tensor.size + position)
        return entrywise(
            lambda node: in_period(node, period) if node.varying else node, tensor.rows[-1, ...]
        )

    def _delayed(self, node: Node, lag: int) -> Node:
        if node.varying and (node, lag) not in self._delays:
            state = next(self.states)
            # A value that no period reads must still be harmless in a logarithm.
            state.initial, state.update = [ONE] * lag, node
            self._delays[node, lag] = nd.tap(state, lag)
        return self._delays.get((node, lag), node)

    def sliced(self, tensor: Aligned, start: int, stop: int) -> Known:
        size, lag = max(stop - start, 0), tensor.size - stop
        if stop <= tensor.listed or (size <= FEW and not self.is_long(size)):
            entries = [self._entry(tensor, k) for k in range(start, stop)]
            return np.moveaxis(np.stack(entries) if entries else tensor.rows[:0], 0, tensor.axis)
        rows = tensor.rows[min(start, tensor.listed) :].copy()
        if lag:
            rows[-1:] = entrywise(lambda node: self._delayed(node, lag), rows[-1:])
        return tensor.of_rows(rows, size)

    def checked(self, value: Known, conditions: Sequence[Known]) -> Known:
        """A log density, less infinity where a condition fails.

        As a term of its own, that leaves a sum of logarithms in sight, and needs no further pass.
        """
        for holds in conditions:
            if not (isinstance(holds, Aligned) and holds.shape == value.shape):
                every = list(range(len(holds.shape)))
                if isinstance(holds, Aligned):
                    holds = self._reduced("all", holds, every)
                holds = tensors.reduced("all", holds, None).reshape([1] * len(value.shape))
            if isinstance(value, Aligned):
                value = self._alike([value, holds], partial(_each, _penalised), value.axis)
            else:
                value = _each(_penalised, [value, holds])
        return value

    def joined(self, parts: Sequence[Known], axis: int) -> Known:
        if (own := _axis_of(parts)) != axis:
            return self._alike(parts, lambda arrays: np.concatenate(arrays, axis), own)

        def pair(earlier: Known, later: Known) -> Known:
            if not isinstance(later, Aligned):
                if isinstance(earlier, Aligned) and later.shape[axis]:
                    raise CannotRead  # The earlier part would have to be read in advance.
                return earlier if not later.shape[axis] else np.concatenate([earlier, later], axis)
            size = earlier.shape[axis] + later.size
            if isinstance(earlier, np.ndarray) and earlier.shape[axis] > FEW:
                if not (earlier == (first := earlier.take([0], axis))).all():
                    raise CannotRead
                earlier = Aligned(first, axis, earlier.shape[axis])
            if isinstance(earlier, Aligned):
                if size > self.length:
                    raise CannotRead
                old = entrywise(lambda n: self._delayed(n, later.size), self.each_period(earlier))
                both = objects(self.before(later.size)), old, self.each_period(later)
                return later.of_rows(entrywise(nd.select, *both)[None], size)
            nodes = np.concatenate([earlier, later.nodes], axis)
            return Aligned(nodes, axis, size)

        return reduce(pair, parts)

    def _alike(
        self, inputs: Sequence[Known], function: Callable[[list[np.ndarray]], Any], axis: int
    ) -> Aligned:
        """An operation that treats each period alike. Its result has time along `axis`."""
        long = [item for item in inputs if isinstance(item, Aligned)]
        if len({item.size for item in long}) > 1:
            raise ValueError(f"series of {' and '.join(str(item.size) for item in long)} periods")
        size = long[0].size
        count = max(item.listed for item in long)
        if any(item.listed < count and _moves(item) for item in long):
            count = max(size - self.length, 0)
        arrays = [self.listing(i, count).nodes if isinstance(i, Aligned) else i for i in inputs]
        return Aligned(function(arrays), axis, size)

    def read_operation(self, apply: Apply, inputs: list[Any]) -> Known | None:
        """The reading of an operation that takes or makes a long tensor; else None."""
        name, first = tensors.name_of(apply.op), inputs[0]
        if name in ("alloc", "allocempty"):
            return self._filled(apply, inputs if name == "alloc" else [objects(ZERO), *inputs])
        if name == "arange" and all(map(tensors.is_constant, inputs)):
            start, stop, step = (item.item().payload for item in inputs)
            if self.is_long(size := math.ceil((stop - start) / step)) and size <= self.length:
                first = nd.const(start - step * (self.length - size))
                return Aligned(objects([nd.add(first, nd.scale(step, TIME))]), 0, size)
        if not any(isinstance(item, Aligned) for item in inputs):
            return None
        # Inside a step, what varies belongs to that step's period and not to the series' own.
        if any(_varies(item) for item in inputs if isinstance(item, np.ndarray)):
            raise CannotRead
        if name in ("shape", "shape_i"):
            return tensors.constants(first.shape if name == "shape" else first.shape[apply.op.i])
        if name == "elemwise":
            axis, function = _axis_of(inputs), tensors.scalar_function(apply)
            if any(isinstance(item, np.ndarray) and item.shape[axis] != 1 for item in inputs):
                raise CannotRead
            return self._alike(inputs, partial(_each, function), axis)
        if name == "join":
            if hasattr(apply.op, "axis"):
                return self.joined(inputs, apply.op.axis)
            return self.joined(inputs[1:], int(first.item().payload) % len(inputs[1].shape))
        if name in ("subtensor", "incsubtensor"):
            return self._indexed(apply, inputs)
        if name in ("advancedsubtensor", "advancedsubtensor1"):
            return self._looked_up(*inputs) if len(inputs) == 2 else _refuse()
        if tensors.name_of(getattr(apply.op, "core_op", apply.op)) == "dot":
            return self._product(apply, inputs)
        return self._of_one(apply, first, inputs) if isinstance(first, Aligned) else _refuse()

    def _of_one(self, apply: Apply, tensor: Aligned, inputs: list[Any]) -> Known:
        op, name, axis = apply.op, tensors.name_of(apply.op), tensor.axis
        if name == "reshape":
            shape = [int(node.payload) for node in inputs[1].flat]
            shape = list(np.empty(tensor.shape, "V0").reshape(shape).shape)
            outer = math.prod(tensor.shape[:axis])
            for k, size in enumerate(shape):
                if size == tensor.size and math.prod(shape[:k]) == outer:
                    shape[k] = tensor.listed + 1
                    return Aligned(tensor.nodes.reshape(shape), k, size)
            raise CannotRead
        axes = tensors.axes_of(getattr(op, "axis", None), tensor.nodes.ndim)
        if name in tensors.REDUCTIONS and axis in axes:
            return self._reduced(name, tensor, axes)
        if name == "cumop" and tensor.nodes.ndim == 1:
            return self._accumulated(tensor, op.mode)
        if name == "dimshuffle":
            axis = op.new_order.index(axis)
        elif name in tensors.REDUCTIONS:
            axis -= sum(k < axis for k in axes)
        elif name not in ("softmax", "logsoftmax", "cumop") or axis in axes:
            raise CannotRead
        return Aligned(tensors.read_operation(apply, [tensor.nodes])[0], axis, tensor.size)

    def _filled(self, apply: Apply, inputs: list[Any]) -> Known | None:
        value, shape = inputs[0], [int(tensors.value_of(v, n)) for v, n in _lengths(apply, inputs)]
        long = [k for k, size in enumerate(shape) if self.is_long(size)]
        if isinstance(value, Aligned):
            axis = value.axis + len(shape) - value.nodes.ndim
            size, shape[axis] = shape[axis], value.listed + 1
            return Aligned(np.broadcast_to(value.nodes, shape), axis, size)
        if len(long) != 1:
            return None
        size, shape[long[0]] = shape[long[0]], 1
        if _varies(value) or value.size > math.prod(shape):
            return None
        return Aligned(np.broadcast_to(value, shape), long[0], size)

    def _indexed(self, apply: Apply, inputs: list[Any]) -> Known:
        setting = tensors.name_of(apply.op) == "incsubtensor"
        tensor, skipped = inputs[0], 1 + setting
        if not isinstance(tensor, Aligned):
            raise CannotRead
        given = dict(zip(apply.inputs[skipped:], inputs[skipped:], strict=True))

        def number(index: Any) -> Any:
            if isinstance(index, slice):
                return slice(number(index.start), number(index.stop), number(index.step))
            return None if index is None else int(tensors.value_of(index, given[index]))

        listed = get_idx_list([apply.inputs[0], *apply.inputs[skipped:]], apply.op.idx_list)
        indices = [*map(number, listed), *[slice(None)] * (tensor.nodes.ndim - len(listed))]
        period, indices[tensor.axis] = indices[tensor.axis], slice(None)
        span = range(tensor.size)[period]
        if single := isinstance(span, int):
            span = range(span, span + 1)
        if span.step != 1:
            raise CannotRead
        axis = sum(isinstance(index, slice) for index in indices[: tensor.axis])
        part = Aligned(tensor.nodes[tuple(indices)], axis, tensor.size)
        if not setting:
            sliced = self.sliced(part, span.start, span.stop)
            return sliced.squeeze(axis) if single and isinstance(sliced, np.ndarray) else sliced
        if part.shape != tensor.shape:
            raise CannotRead
        return self._set(tensor, span, inputs[1], single, apply.op.set_instead_of_inc)

    def _set(
        self, tensor: Aligned, span: range, value: Known, single: bool, instead: bool
    ) -> Known:
        old, axis = self.sliced(tensor, span.start, span.stop), tensor.axis
        function = (lambda _, new: new) if instead else nd.add
        if isinstance(old, Aligned):
            if isinstance(value, Aligned) and value.shape != old.shape:
                raise CannotRead
            new: Known = self._alike([old, value], partial(_each, function), axis)
        else:
            assert isinstance(value, np.ndarray)
            if single:
                value = np.expand_dims(np.broadcast_to(value, old.squeeze(axis).shape), axis)
            new = entrywise(function, old, value)
        ends = self.sliced(tensor, 0, span.start), self.sliced(tensor, span.stop, tensor.size)
        return self.joined([ends[0], new, ends[1]], axis)

    def _looked_up(self, table: Known, index: Known) -> Aligned:
        """A few values by a series of positions, as in ``effect[weekday]``."""
        if isinstance(table, Aligned) or not isinstance(index, Aligned) or table.ndim != 1:
            raise CannotRead

        def value(position: Node) -> Node:
            position = nd.select(
                nd.compare("olt", position, ZERO), nd.add(position, count), position
            )
            hits = [nd.compare("oeq", position, nd.const(k)) for k in range(len(table))]
            found = nd.add(*(nd.select(hit, v, ZERO) for hit, v in zip(hits, table, strict=True)))
            beyond = nd.compare("olt", position, ZERO), nd.compare("oge", position, count)
            return reduce(nd.guarded, beyond, found)

        count = nd.const(len(table))
        return replace(index, nodes=entrywise(value, index.nodes))

    def _product(self, apply: Apply, inputs: list[Any]) -> Known:
        """As the sum over ``k`` of ``left[i, k] right[k, j]``."""
        if min(len(item.shape) for item in inputs) < 2:
            raise CannotRead

        def spread(item: Known, new: int) -> Known:
            if not isinstance(item, Aligned):
                return np.expand_dims(item, new)
            return Aligned(
                np.expand_dims(item.nodes, new), item.axis + (item.axis >= new), item.size
            )

        rank = len(inputs[0].shape)
        both = [spread(inputs[0], rank), spread(inputs[1], rank - 2)]
        axis = _axis_of(both)
        if any(isinstance(item, np.ndarray) and item.shape[axis] != 1 for item in both):
            raise CannotRead
        terms = self._alike(both, partial(_each, nd.mul), axis)
        if axis == rank - 1:
            return self._reduced("sum", terms, [axis])
        nodes = tensors.reduced("sum", terms.nodes, rank - 1).squeeze(rank - 1)
        return Aligned(nodes, axis - (axis == rank), terms.size)

    def _reduced(self, name: str, tensor: Aligned, axes: list[int]) -> np.ndarray:
        rest = Series(objects(tensor.rows[-1, ...]))
        if count := self.length - tensor.size + tensor.listed:
            rest = replace(rest, start=nd.const(count))

        def whole(node: Node) -> Node:
            if not node.varying:
                size = tensor.size - tensor.listed
                product = nd.general_power(node, nd.const(size))
                return {"sum": nd.scale(size, node), "prod": product}.get(name, node)
            return over_periods(name, rest, node, next(self.states))

        rows = np.concatenate([tensor.rows[:-1], entrywise(whole, rest.entries)[None]])
        parts = tensor.of_rows(rows, 0).nodes
        return tensors.reduced(name, parts, axes).squeeze(tuple(axes))

    def _accumulated(self, tensor: Aligned, mode: str) -> Aligned:
        function: Callable[..., Node] = nd.add if mode == "add" else nd.mul
        state, empty = next(self.states), ZERO if mode == "add" else ONE
        term = nd.select(self.before(tensor.size), empty, self.each_period(tensor).item())
        state.initial, state.update = [empty], nd.make("cut", function(nd.tap(state, 1), term))
        return Aligned(objects([state.update]), 0, tensor.size)


def _each(function: Callable[..., Node], arrays: Sequence[Any]) -> np.ndarray:
    return entrywise(function, *arrays)


def _penalised(value: Node, holds: Node) -> Node:
    return SCALAR_OPS["add"](value, nd.select(holds, ZERO, nd.const(-math.inf)))


def _lengths(apply: Apply, inputs: list[Any]) -> Any:
    rank = apply.outputs[0].ndim
    return zip(apply.inputs[len(apply.inputs) - rank :], inputs[1:], strict=True)


def _varies(array: np.ndarray) -> bool:
    return any(isinstance(node, Node) and node.varying for node in array.flat)


def _moves(tensor: Aligned) -> bool:
    return _varies(tensor.rows[-1, ...])


def _axis_of(inputs: Sequence[Known]) -> int:
    axes = {item.axis for item in inputs if isinstance(item, Aligned)}
    return axes.pop() if len(axes) == 1 else _refuse()


def _refuse() -> Any:
    raise CannotRead


#: What a variable of a graph is read as.
Reading: TypeAlias = Plain | Aligned
