"""A user's expression in a matrix of returns, rewritten in its columns, which the engine reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor, get_constant_idx

from volpm.errors import ModelError
from volpm.models.core.names import Tensor, Tensors
from volpm.models.core.step import shape_of


class _Entries(NamedTuple):
    """A tensor as an array of scalars; or of whole series, with a length of 1 along `time`."""

    array: np.ndarray
    time: int | None

    @classmethod
    def of(cls, value: _Entries | Tensor) -> _Entries:
        if isinstance(value, _Entries):
            return value
        shape = shape_of(value)
        entries = (value[at] if at else value for at in np.ndindex(shape))
        return cls(np.fromiter(entries, object).reshape(shape), None)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        return np.asarray(np.frompyfunc(function, 1, 1)(self.array))

    @property
    def tensor(self) -> Tensor:
        if self.time is not None:
            return self.array.item() if self.array.ndim == 1 else _refuse("The whole matrix")
        return pt.stack(list(self.array.flat)).reshape(self.array.shape)


def by_columns(written: Callable[[Tensor], Tensors], columns: Sequence[Tensor]) -> Tensors:
    """What `written` makes of the one column, or of a matrix with a row for each period."""
    if len(columns) == 1:
        return written(columns[0])
    outputs = written(matrix := pt.tensor(dtype="float64", shape=(None, len(columns))))
    known: dict[Tensor, _Entries | Tensor]
    known = {matrix: _Entries(np.fromiter(columns, object)[None], 0)}
    for node in toposort(outputs.values()):
        if known.keys().isdisjoint(node.inputs):
            continue
        inputs = [known.get(value, value) for value in node.inputs]
        whole = any(isinstance(value, _Entries) for value in inputs)
        if whole and (own := _applied(node, inputs)) is not None:
            known[node.outputs[0]] = own.tensor if own.time is None else own
        else:
            copy = node.clone_with_new_inputs([*map(_tensor, inputs)], strict=False)
            known |= dict(zip(node.outputs, copy.outputs, strict=True))
    return {name: _tensor(known.get(value, value)) for name, value in outputs.items()}


def _tensor(value: _Entries | Tensor) -> Tensor:
    return value.tensor if isinstance(value, _Entries) else value


def _applied(node: Apply, inputs: Sequence[_Entries | Tensor]) -> _Entries | None:
    """None for an operation that takes single series as they are."""
    op, kind = node.op, type(getattr(node.op, "core_op", node.op)).__name__
    narrow = all(value.ndim <= 1 for value in (*node.inputs, *node.outputs))
    if narrow and kind not in ("Elemwise", "Subtensor"):
        return None
    if isinstance(op, Elemwise):
        return _elementwise(op, [*map(_Entries.of, inputs)])
    array, time = first = _Entries.of(inputs[0])
    if kind == "Dot" and all(value.ndim == 2 for value in node.inputs):
        a, b = _shuffled(first, (0, 1, "x")), _shuffled(_Entries.of(inputs[1]), ("x", 0, 1))
        return _reduced(_elementwise(pt.mul, [a, b]), (1,), pt.sum, pt.add)
    if isinstance(op, DimShuffle):
        return _shuffled(first, op.new_order)
    if isinstance(op, CAReduce):
        axes = range(array.ndim) if op.axis is None else op.axis
        return _reduced(first, axes, op.clone(axis=None), Elemwise(op.scalar_op))
    if kind == "Shape":
        sizes = [array.flat[0].shape[0] if k == time else n for k, n in enumerate(array.shape)]
        return _Entries(np.fromiter(map(pt.as_tensor, sizes), object), None)
    if isinstance(op, Subtensor) and time is not None:
        index = [*get_constant_idx(op.idx_list, node.inputs), *[slice(None)] * array.ndim]
        rows, index = index[time], index[: array.ndim]
        index[time] = slice(None) if (kept := isinstance(rows, slice)) else 0
        series = first.mapped(lambda own: own if rows == slice(None) else own[rows])[*index, ...]
        return _Entries(series, sum(isinstance(i, slice) for i in index[:time]) if kept else None)
    return _refuse(str(op))


def _elementwise(op: Elemwise, inputs: Sequence[_Entries]) -> _Entries:
    time, *others = {own.time for own in inputs} - {None}
    arrays = np.frompyfunc(op, len(inputs), 1)(*(own.array for own in inputs))
    return _refuse("A product of two periods") if others else _Entries(arrays, time)


def _shuffled(value: _Entries, order: Sequence[int | str]) -> _Entries:
    kept = [axis for axis in order if isinstance(axis, int)]
    array = value.array.transpose([*kept, *(k for k in range(value.array.ndim) if k not in kept)])
    shape = [value.array.shape[axis] if isinstance(axis, int) else 1 for axis in order]
    return _Entries(array.reshape(shape), None if value.time is None else order.index(value.time))


def _reduced(
    value: _Entries, axes: Sequence[int], whole: Callable[[Tensor], Tensor], pair: Elemwise
) -> _Entries:
    array, time = (value.mapped(whole), None) if value.time in axes else value
    rest = [k for k in range(array.ndim) if k not in axes]
    shape = [array.shape[k] for k in rest]
    rows = array.transpose([*rest, *axes]).reshape(np.prod(shape, dtype=int), -1)
    totals = np.fromiter((reduce(pair, row) for row in rows), object).reshape(shape)
    return _Entries(totals, None if time is None else rest.index(time))


def _refuse(what: str) -> _Entries:
    raise ModelError(
        f"{what} cannot be taken of the matrix of returns. Use its columns and slices, elementwise "
        "operations, sums, means and products, as in data.y.T @ data.y / data.y.shape[0]."
    )
