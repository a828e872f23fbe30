"""Pieces of a graph that the loop generator cannot take, which PyTensor evaluates instead."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import Node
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


def called(x: TensorVariable, output: TensorVariable, name: str) -> Callable[..., Node]:
    """From an entry's position and the nodes of `x`, to the node of that entry of `output`."""
    piece = Piece([x], output.astype("float64").ravel(), name)

    def node(position: int, *arguments: Node) -> Node:
        value = nd.make("foreign", *arguments, payload=Foreign(piece, (position,)))
        return value if output.dtype.startswith("float") else nd.make("held", value)

    return node


def scalar_call(apply: Apply) -> Callable[..., Node]:
    """An elementwise operation on one entry, so that a series or a long vector stays a loop."""
    x = pt.vector(shape=(len(apply.inputs),), dtype="float64")
    output = apply.op(*(x[k].astype(item.dtype) for k, item in enumerate(apply.inputs)))
    return partial(called(x, output, str(apply.op)), 0)
