"""Read a PyTensor graph of scans, elementwise operations and sums into nodes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.subtensor import get_idx_list

from volpm.engine.graph import nodes as nd
from volpm.engine.graph.foreign import Foreign
from volpm.engine.graph.nodes import Node
from volpm.engine.graph.retiming import recomputed_taps
from volpm.engine.graph.scalar_ops import BOOLEAN_OPS, SCALAR_OPS
from volpm.errors import ModelError


@dataclass(frozen=True)
class Series:
    """A tensor with one entry a period, after `lead` pre-sample entries."""

    node: Node
    lead: int = 0


@dataclass(frozen=True)
class Unreadable:
    """A tensor that has no reading, because of the named operation."""

    operation: str


#: A tensor of fixed shape is read as an array of nodes.
Reading = np.ndarray | Series | Unreadable


def fixed(node: Node) -> np.ndarray:
    """The reading of a scalar."""
    return np.array(node, dtype=object)


def _objects(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


class _CannotRead(Exception):
    pass


class Reader:
    """Reads the variables of one graph, given the readings of its inputs."""

    def __init__(self, known: dict[Variable, Reading], states: Iterator[int] | None = None) -> None:
        self.known = known
        self.states = states or itertools.count()
        self.cuts: set[Variable] = set()

    def node(self, variable: Variable) -> Node:
        """The node of a scalar, or of one period of a series."""
        reading = self.read(variable)
        if isinstance(reading, Unreadable):
            raise ModelError(
                f"{reading.operation} cannot be applied to a whole series here. "
                "Use elementwise operations, sums and means."
            )
        return reading.node if isinstance(reading, Series) else reading.item()

    def read(self, variable: Variable) -> Reading:
        for item in nd.walk([variable], self._needs):
            if item not in self.known:
                self.known[item] = self._read_one(item)
        return self.known[variable]

    def _needs(self, variable: Variable) -> Sequence[Variable]:
        if variable in self.known or variable.owner is None:
            return ()
        # A scan reads its own inputs: most of them only size its buffers.
        return () if _name(variable.owner.op) == "scan" else variable.owner.inputs

    def _read_one(self, variable: Variable) -> Reading:
        if isinstance(variable, Constant):
            data = np.asarray(variable.data)
            if data.dtype.kind not in "biuf":
                return Unreadable(str(variable))
            return _objects(np.frompyfunc(nd.const, 1, 1)(data))
        apply = variable.owner
        if apply is None:
            raise ModelError(
                f"The step uses the variable {variable}, which is not a parameter, a state or "
                "data. Declare it as a parameter, or write it as a number."
            )
        if _name(apply.op) == "scan":
            self._read_scan(apply)
            return self.known[variable]
        inputs = [self.known[item] for item in apply.inputs]
        blocked = next((item for item in inputs if isinstance(item, Unreadable)), None)
        try:
            reading = blocked or self._apply(apply, inputs)
        except _CannotRead:
            reading = Unreadable(str(apply.op))
        if isinstance(reading, Unreadable):
            return self._through_pytensor(variable, reading)
        if variable in self.cuts and isinstance(reading, np.ndarray):
            node = reading.item()
            return fixed(nd.make("cut", node) if node.op in ("add", "select") else node)
        return reading

    def _apply(self, apply: Apply, inputs: list[Any]) -> Reading:
        op, name = apply.op, _name(apply.op)
        first = inputs[0] if inputs else None
        if name == "elemwise":
            return _elementwise(apply, inputs)
        if name in ("scalarfromtensor", "tensorfromscalar", "specifyshape"):
            return inputs[0]
        if name == "arange" and [item.item() for item in inputs] == [nd.ZERO, nd.LENGTH, nd.ONE]:
            return Series(nd.TIME)
        if isinstance(first, Series):
            return _of_series(apply, first, inputs)
        if any(isinstance(item, Series) for item in inputs):
            raise _CannotRead
        if name == "makevector":
            return _objects([item.item() for item in inputs])
        if name == "dimshuffle":
            kept = [axis for axis in op.new_order if axis != "x"]
            dropped = [axis for axis in range(inputs[0].ndim) if axis not in kept]
            shape = [1 if axis == "x" else inputs[0].shape[axis] for axis in op.new_order]
            return inputs[0].transpose(kept + dropped).reshape(shape)
        if name == "shape":
            return _objects([nd.const(size) for size in inputs[0].shape])
        if name == "subtensor":
            return _objects(inputs[0][tuple(map(_whole, _indices(apply, inputs)))])
        if name == "sum" and inputs[0].ndim == 1:
            return fixed(SCALAR_OPS["add"](*inputs[0]))
        if name == "dot" and inputs[0].ndim == inputs[1].ndim == 2:
            left, right = inputs
            return _objects([[nd.add(*map(nd.mul, row, col)) for col in right.T] for row in left])
        raise _CannotRead

    def _through_pytensor(self, variable: Variable, blocked: Unreadable) -> Reading:
        """Leave the smallest function of scalars that holds the operation to PyTensor."""

        def is_scalar(item: Variable) -> bool:
            return isinstance(item, pt.TensorVariable) and item.ndim == 0

        def inside(item: Variable) -> Sequence[Variable]:
            stops = item is not variable and is_scalar(item)
            return item.owner.inputs if item.owner and not stops else ()

        if not is_scalar(variable):
            return blocked
        piece = [v for v in nd.walk([variable], inside) if not isinstance(v, Constant)]
        edge = [v for v in piece if not inside(v)]
        if not all(is_scalar(v) and isinstance(self.known.get(v), np.ndarray) for v in edge):
            return blocked
        arguments = [pt.dscalar() for _ in edge]
        copies = {old: new.astype(old.dtype) for old, new in zip(edge, arguments, strict=True)}
        # Rebuilt operation by operation: PyTensor 3 cannot clone the frozen graph inside a scan.
        for item in piece:
            if item not in copies:
                copy = item.owner.op.make_node(*(copies.get(v, v) for v in item.owner.inputs))
                copies.update(zip(item.owner.outputs, copy.outputs, strict=True))
        output = copies[variable].astype("float64")
        function = Foreign(arguments, output, blocked.operation)
        return fixed(nd.make("foreign", *map(self.node, edge), payload=function))

    def _read_scan(self, apply: Apply) -> None:
        op, outer = apply.op, apply.inputs
        info, inner, results = op.info, list(op.inner_inputs), list(op.inner_outputs)
        tapped = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        plain = len(results) == len(tapped) + info.n_nit_sot and not info.mit_mot_in_slices
        sequences = [self.read(item) for item in op.outer_seqs(outer)]
        over_sample = sequences and all(isinstance(item, Series) for item in sequences)
        if not plain or not over_sample or any(result.ndim for result in results):
            for item in nd.walk(outer, self._needs):
                self.read(item)
            self.known.update(dict.fromkeys(apply.outputs, Unreadable("Scan")))
            return

        states = [nd.State(f"s{next(self.states)}") for _ in tapped]
        buffers = [*op.outer_mitsot(outer), *op.outer_sitsot(outer)]
        for state, buffer in zip(states, buffers, strict=True):
            # A buffer is empty storage whose head is set to the initial values, oldest first.
            state.initial = list(np.ravel(_objects(self.read(buffer.owner.inputs[1])))[::-1])

        def read_step(recomputed: dict[nd.State, Node]) -> list[Node]:
            readings: list[Reading] = [fixed(self.node(item)) for item in op.outer_seqs(outer)]
            for state, taps in zip(states, tapped, strict=True):
                readings += [fixed(recomputed.get(state) or nd.tap(state, -lag)) for lag in taps]
            readings += [self.read(item) for item in op.outer_non_seqs(outer)]
            step = Reader(dict(zip(inner, readings, strict=True)), self.states)
            step.cuts = set(results)
            nodes = [step.node(result) for result in results]
            for state, node in zip(states, nodes, strict=False):
                state.update = node
            return nodes

        nodes = read_step({})
        if recomputed := recomputed_taps(states, self.states):
            nodes = read_step(recomputed)
        leads = [len(state.initial) for state in states] + [0] * info.n_nit_sot
        self.known.update(zip(apply.outputs, map(Series, nodes, leads), strict=True))


def _name(op: object) -> str:
    return type(op).__name__.lower()


def _elementwise(apply: Apply, inputs: list[Any]) -> Reading:
    name = _name(apply.op.scalar_op).removeprefix("scalar")
    source, target = apply.inputs[0].dtype, apply.outputs[0].dtype
    if name == "cast" and (target.startswith("float") or not source.startswith("float")):
        name = "identity" if target != "bool" else "cast"
    function = (BOOLEAN_OPS if target == "bool" else {}).get(name) or SCALAR_OPS.get(name)
    if function is None:
        raise _CannotRead
    if not any(isinstance(item, Series) for item in inputs):
        # NumPy's own ufuncs take at most 63 operands, and a sum of priors has more.
        arrays = np.broadcast_arrays(*inputs)
        results = [function(*items) for items in zip(*(a.flat for a in arrays), strict=True)]
        return _objects(results).reshape(arrays[0].shape)
    if any(item.lead if isinstance(item, Series) else item.size != 1 for item in inputs):
        raise _CannotRead
    return Series(function(*(i.node if isinstance(i, Series) else i.item() for i in inputs)))


def _of_series(apply: Apply, series: Series, inputs: list[Any]) -> Reading:
    name = _name(apply.op)
    if name == "shape":
        return _objects([nd.add(nd.LENGTH, nd.const(series.lead))])
    if name == "sum" and not series.lead:
        return fixed(nd.total(series.node))
    if name == "subtensor":
        (index,) = _indices(apply, inputs)
        if isinstance(index, slice) and index.step is None and index.stop in (None, nd.LENGTH):
            lead = series.lead - (_whole(index.start) or 0)
            if 0 <= lead <= series.lead:
                return Series(series.node, lead)
    raise _CannotRead


def _indices(apply: Apply, inputs: list[Any]) -> list[Any]:
    """A subtensor's indices, with nodes for their numbers."""
    nodes = {v: i.item() for v, i in zip(apply.inputs[1:], inputs[1:], strict=True)}
    return [
        slice(*(nodes.get(part) for part in (index.start, index.stop, index.step)))
        if isinstance(index, slice)
        else nodes[index]
        for index in get_idx_list(apply.inputs, apply.op.idx_list)
    ]


def _whole(index: Any) -> Any:
    if isinstance(index, slice):
        return slice(_whole(index.start), _whole(index.stop), _whole(index.step))
    if index is not None and index.op != "const":
        raise _CannotRead
    return None if index is None else int(index.payload)
