"""Read a PyTensor graph of scans, small tensors and sums over the sample into nodes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import infer_static_shape

from volpm.engine.graph import checks, reductions, scans, series, tensors, vectors
from volpm.engine.graph import nodes as nd
from volpm.engine.graph.aligned import Aligned, Reading, Timeline
from volpm.engine.graph.foreign import called
from volpm.engine.graph.nodes import Node
from volpm.engine.graph.scalar_ops import CannotRead
from volpm.engine.graph.series import Series, Unreadable
from volpm.engine.graph.tensors import name_of
from volpm.errors import ModelError

#: Operations whose result is their first input.
TRANSPARENT = ("scalarfromtensor", "tensorfromscalar", "specifyshape", "viewop", "deepcopyop")


#: Where each PyTensor keeps a gradient that is not that of the graph inside the operation.
OWN_GRADIENT = ("lop_overrides", "grad_overrides", "pullback_overrides")


def _is_opened(op: object) -> bool:
    """Whether an operation is the graph inside it, in its slopes too."""
    return isinstance(op, OpFromGraph) and not any(getattr(op, name, None) for name in OWN_GRADIENT)


class NotRead(ModelError):
    """A graph of known lengths has no loops, because of the named operation."""


def _cut(node: Node) -> Node:
    return nd.make("cut", node) if node.op in ("add", "select") else node


class Reader:
    """Reads the variables of one graph, given the readings of its inputs.

    With a `timeline` the lengths are known, and an operation with a method
    ``readings(reader, inputs)`` gives its own.
    """

    def __init__(
        self,
        known: dict[Variable, Reading],
        states: nd.States | None = None,
        timeline: Timeline | None = None,
    ) -> None:
        self.known, self.timeline = known, timeline
        self.states = states or nd.new_states()
        self.cuts: set[Variable] = set()
        self._summed: set[Variable] = set()
        self._nested: dict[Hashable, Reader] = {}

    def nested(self, known: dict[Variable, np.ndarray | Series]) -> Reader:
        """The reader of another graph. Equal inputs share one, and so share its recursions."""
        arrays = (item.entries if isinstance(item, Series) else item for item in known.values())
        key = (*known, *(node for array in arrays for node in array.flat))
        return self._nested.setdefault(key, Reader(dict(known), self.states))

    def output(self, variable: Variable) -> np.ndarray | Series:
        """A tensor of fixed shape, or a series with an entry for every period."""
        self._summed = checks.only_summed(variable) if self.timeline else set()
        reading = self.read(variable)
        if self.timeline and isinstance(reading, Aligned) and reading.size == self.timeline.length:
            return Series(self.timeline.each_period(reading))
        if self.timeline and not isinstance(reading, np.ndarray):
            raise NotRead(getattr(reading, "operation", "a series of another length"))
        if isinstance(reading, np.ndarray) or (isinstance(reading, Series) and reading.whole):
            return reading
        raise ModelError(
            f"{reading.operation if isinstance(reading, Unreadable) else 'A slice'} cannot be "
            "applied to a whole series here. Use elementwise operations, and the sum, mean, var, "
            "std, max or min of the series or of a slice. Any other function can take the first "
            "few values, as in pt.median(y[:50])."
        )

    def read(self, variable: Variable) -> Reading:
        for item in nd.walk([variable], self._needs):
            if item in self.known:
                continue
            if isinstance(item, Constant):
                self.known[item] = tensors.constants(item.data)
            elif item.owner is None:
                raise ModelError(
                    f"The step uses the variable {item}, which is not a parameter, a state or "
                    "data. Declare it as a parameter, or write it as a number."
                )
            elif (steady := reductions.kept_in_range(item, self._is_looped)) is not None:
                self.known[item] = self.read(steady)
            else:
                self._read_outputs(item.owner, [self.known[v] for v in self._needs(item)])
        return self.known[variable]

    def _needs(self, variable: Variable) -> Sequence[Variable]:
        apply = variable.owner
        if variable in self.known or apply is None:
            return ()
        if name_of(apply.op) == "scan":
            return scans.needs(apply)
        if variable in self._summed:
            held = (part for item in apply.inputs[1:] for part in checks.conditions(item))
            return [apply.inputs[0], *held]
        return apply.inputs[:1] if name_of(apply.op) in TRANSPARENT else apply.inputs

    def _is_looped(self, reduction: TensorVariable) -> bool:
        """Whether a reduction that has been read runs along a series or a long vector."""
        terms = reduction.owner.inputs[0]
        reading, axes = self.known.get(terms), tensors.axes_of(reduction.owner.op.axis, terms.ndim)
        if isinstance(reading, np.ndarray):
            return math.prod(reading.shape[k] for k in axes) >= vectors.LONG
        if isinstance(reading, Aligned):
            return reading.axis in axes
        return isinstance(reading, Series) and not reduction.ndim

    def _read_outputs(self, apply: Apply, inputs: list[Reading]) -> None:
        try:
            readings = self._apply(apply, inputs)
        except CannotRead as error:
            blocked = error.args[0] if error.args else Unreadable(str(apply.op))
            readings = [blocked] * len(apply.outputs)
        except (ValueError, IndexError) as error:
            raise ModelError(f"The shapes do not fit in {apply.op}: {error}.") from error
        for variable, reading in zip(apply.outputs, readings, strict=True):
            if isinstance(reading, Unreadable):
                reading = _through_pytensor(variable, reading, self.known)
            elif variable in self.cuts and isinstance(reading, np.ndarray):
                reading = tensors.objects(list(map(_cut, reading.flat))).reshape(reading.shape)
            self.known.setdefault(variable, reading)

    def _apply(self, apply: Apply, inputs: list[Any]) -> Sequence[Reading]:
        op, name = apply.op, name_of(apply.op)
        if name in TRANSPARENT:
            return inputs
        if isinstance(op, CheckAndRaise) and apply.outputs[0] not in self._summed:
            return [checks.checked(apply, inputs)]
        for item in inputs:
            if isinstance(item, Unreadable):
                raise CannotRead(item)
        if name == "scan":
            return scans.read_scan(
                apply, inputs, partial(self._inner, apply), self.states, self.timeline
            )
        if self.timeline and not _is_opened(op):
            if isinstance(op, CheckAndRaise):
                return [self.timeline.checked(inputs[0], inputs[1:])]
            if hasattr(op, "readings"):
                return list(op.readings(self, inputs))
            if (reading := self.timeline.read_operation(apply, inputs)) is not None:
                return [reading]
        if any(isinstance(item, Series) for item in inputs) and not _is_opened(op):
            with suppress(CannotRead):
                return [series.read_operation(apply, inputs, self.states)]
            inputs = [series.head(item) if isinstance(item, Series) else item for item in inputs]
        if name == "arange" and [item.item() for item in inputs] == [nd.ZERO, nd.LENGTH, nd.ONE]:
            return [Series(tensors.objects(nd.TIME))]
        if _is_opened(op):
            return self._inner(apply, inputs, False)
        if name in ("zerograd", "disconnectedgrad"):
            return [tensors.elementwise(partial(nd.make, "held"), *inputs)]
        with suppress(CannotRead):
            return tensors.read_operation(apply, inputs)
        return tensors.folded(apply, inputs)

    def _inner(self, apply: Apply, inputs: list[Reading], cut: bool) -> list[Any]:
        """The results of the graph inside an operation."""
        results = list(apply.op.inner_outputs)
        stepping = name_of(apply.op) == "scan"
        if stepping and any(isinstance(item, Aligned) for item in inputs):
            raise CannotRead(Unreadable("a whole series inside a step"))
        known = dict(zip(apply.op.inner_inputs, inputs, strict=True))
        reader = Reader(known, self.states, None if stepping else self.timeline)
        reader.cuts = set(results if cut else ())
        readings = [reader.read(result) for result in results]
        for reading in readings:
            if isinstance(reading, Unreadable):
                raise CannotRead(reading)
            if isinstance(reading, Series) and stepping:
                raise CannotRead
        return readings


def _through_pytensor(
    variable: Variable, blocked: Unreadable, known: Mapping[Variable, Reading]
) -> Reading:
    """Leave to PyTensor the smallest function between tensors of fixed shape that ends here."""
    edge: dict[Variable, np.ndarray] = {}

    def inside(item: Variable) -> Sequence[Variable]:
        reading = known.get(item)
        if isinstance(item, Constant):
            return ()
        # Long weights are rebuilt from their parameters, which need far fewer derivatives.
        weights = (
            isinstance(reading, np.ndarray)
            and not tensors.is_constant(reading)
            and vectors.vector_of(list(reading.flat))
        )
        if weights and item.owner:
            return item.owner.inputs
        if isinstance(item, TensorVariable) and isinstance(reading, np.ndarray | Series):
            edge[item] = series.head(reading) if isinstance(reading, Series) else reading
            return ()
        if item.owner is None or isinstance(reading, Aligned):
            raise CannotRead
        return item.owner.inputs

    try:
        order = nd.walk([variable], inside)
    except CannotRead:
        return blocked
    moving = [array for array in edge.values() if not tensors.is_constant(array)]
    arguments = list(dict.fromkeys(node for array in moving for node in array.flat)) or [nd.ZERO]
    place = {node: k for k, node in enumerate(arguments)}
    x = pt.vector(shape=(len(arguments),), dtype="float64")
    copies: dict[Variable, Variable] = {}
    for item, array in edge.items():
        if tensors.is_constant(array):
            copies[item] = pt.constant(tensors.value_of(item, array))
        else:
            entries = x[np.array([place[node] for node in array.flat])]
            copies[item] = entries.reshape(array.shape).astype(item.dtype)
    # Rebuilt operation by operation: PyTensor 3 cannot clone the frozen graph inside a scan.
    for item in order:
        if item not in copies and item.owner:
            copy = item.owner.op.make_node(*(copies.get(v, v) for v in item.owner.inputs))
            copies.update(zip(item.owner.outputs, copy.outputs, strict=True))
    output = copies[variable]
    if not isinstance(output, TensorVariable) or output.dtype.startswith("complex"):
        return blocked
    shape = output.type.shape
    if None in shape:
        shape = infer_static_shape([output.shape[k] for k in range(output.ndim)])[1]
    if None in shape:
        return blocked
    entry = called(x, output, blocked.operation)
    return tensors.objects([entry(k, *arguments) for k in range(math.prod(shape))]).reshape(shape)
