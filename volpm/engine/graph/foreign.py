"""Pieces of a graph that the loop generator cannot take, which PyTensor evaluates instead."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import infer_static_shape

from volpm.engine.graph import nodes as nd
from volpm.engine.graph import series, tensors
from volpm.engine.graph.scalar_ops import CannotRead
from volpm.engine.graph.series import Reading, Series, Unreadable
from volpm.errors import ModelError


class Piece:
    """A vector, as a function of a vector and of the positions that select a derivative."""

    def __init__(self, inputs: list[TensorVariable], output: TensorVariable, name: str) -> None:
        self.inputs, self.output, self.name = inputs, output, name
        self.size: int = inputs[0].type.shape[0]

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def function(self) -> Callable[..., np.ndarray]:
        """It remembers its last results, since the loop asks for one entry at a time."""
        mode = Mode(linker="py", optimizer="fast_compile")
        function = pytensor.function(self.inputs, self.output, mode=mode, on_unused_input="ignore")
        return lru_cache(256)(lambda x, *positions: function(np.array(x), *positions))

    @cached_property
    def gradient(self) -> Piece:
        """The gradient of one entry, whose position is a further input."""
        position = pt.lscalar()
        try:
            slopes = pt.grad(self.output[position], self.inputs[0], disconnected_inputs="ignore")
        except (NullTypeGradError, NotImplementedError) as error:
            raise ModelError(
                f"The step uses {self.name}, which PyTensor cannot differentiate twice. "
                "Give that operation a gradient, or write it with others."
            ) from error
        return Piece([*self.inputs, position], slopes, self.name)


class Foreign(NamedTuple):
    """One entry of a piece. The loop calls back into Python for it."""

    piece: Piece
    positions: tuple[int, ...]

    def __call__(self, *arguments: float) -> float:
        return float(self.piece.function(arguments, *self.positions[:-1])[self.positions[-1]])

    def partial(self, position: int) -> Foreign:
        """The derivative with respect to one argument."""
        return Foreign(self.piece.gradient, (*self.positions, position))


def through_pytensor(
    variable: Variable, blocked: Unreadable, known: Mapping[Variable, Reading]
) -> Reading:
    """Leave to PyTensor the smallest function between tensors of fixed shape that ends here."""
    edge: dict[Variable, np.ndarray] = {}

    def inside(item: Variable) -> Sequence[Variable]:
        reading = known.get(item)
        if isinstance(item, Constant):
            return ()
        if isinstance(item, TensorVariable) and isinstance(reading, np.ndarray | Series):
            edge[item] = series.head(reading) if isinstance(reading, Series) else reading
            return ()
        if item.owner is None:
            raise CannotRead
        return item.owner.inputs

    try:
        order = nd.walk([variable], inside)
    except CannotRead:
        return blocked
    moving = [array for array in edge.values() if not tensors.is_constant(array)]
    arguments = list(dict.fromkeys(node for array in moving for node in array.flat)) or [nd.ZERO]
    place, x = (
        {node: k for k, node in enumerate(arguments)},
        pt.vector(shape=(len(arguments),), dtype="float64"),
    )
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
    piece = Piece([x], output.astype("float64").ravel(), blocked.operation)
    calls = [Foreign(piece, (k,)) for k in range(math.prod(shape))]
    nodes = [nd.make("foreign", *arguments, payload=call) for call in calls]
    if not output.dtype.startswith("float"):
        nodes = [nd.make("held", node) for node in nodes]
    return tensors.objects(nodes).reshape(shape)
