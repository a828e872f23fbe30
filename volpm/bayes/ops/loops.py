"""A program of the engine as PyTensor ops, which know no model.

Each op takes `parameters` and `settings` as ``(batch, entry)`` and `columns` as
``(column, batch, period)``. Python and numba run the compiled loops. The program's own scan serves
JAX, second derivatives and anyone who walks the graph.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace

from volpm.bayes.versions import DifferentiableOp
from volpm.engine.adjoint import adjoint_kernels, pulled_back
from volpm.engine.codegen.kernel import Kernel
from volpm.engine.graph.aligned import Aligned, Reading
from volpm.engine.graph.reader import Reader
from volpm.engine.graph.scalar_ops import CannotRead
from volpm.engine.graph.series import Series, Unreadable
from volpm.engine.graph.tensors import objects
from volpm.engine.program import Program


@dataclass(frozen=True)
class Source:
    """A program, named by the cached function that builds it, so that it can be pickled."""

    build: Callable[..., Program]
    arguments: tuple[Hashable, ...]

    @property
    def program(self) -> Program:
        return self.build(*self.arguments)


def _connected(cotangent: Any) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


class Loop(DifferentiableOp):
    """Named outputs of a program, for each member of a batch."""

    __props__ = ("source", "names")

    def __init__(self, source: Source, names: Sequence[str]) -> None:
        self.source, self.names = source, tuple(names)

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{', '.join(self.names)}}}"

    @property
    def inner_inputs(self) -> list[Any]:
        """The scalars and the columns of one member."""
        program = self.source.program
        return [*program.parameters, *program.settings, *program.columns]

    @property
    def inner_outputs(self) -> list[Any]:
        """The named outputs of one member, as the scan that defines them."""
        return [self.source.program.outputs[name] for name in self.names]

    def kernels(self) -> tuple[Kernel, ...]:
        raise NotImplementedError

    def settings_of(self, flat: Any) -> list[Any]:
        """The program's settings, from a vector of all their entries."""
        parts, end = [], 0
        for shape in (setting.type.shape for setting in self.source.program.settings):
            start, end = end, end + math.prod(shape)
            parts.append(flat[start:end].reshape(shape) if shape else flat[start, ...])
        return parts

    def _read_members(self, reader: Reader, inputs: Any) -> np.ndarray:
        """For the engine, when this op is part of a larger graph: nodes as ``(name, batch)``."""
        (parameters, settings, columns), timeline, rows = inputs, reader.timeline, []
        if not (timeline and isinstance(columns, Aligned) and columns.size == timeline.length):
            raise CannotRead(Unreadable("a volatility model on part of the periods"))
        for own, given, now in zip(
            parameters, settings, timeline.each_period(columns).T, strict=True
        ):
            values = [*map(objects, own), *self.settings_of(given), *map(Series, map(objects, now))]
            inner = reader.nested(dict(zip(self.inner_inputs, values, strict=True)))
            readings = map(inner.output, self.inner_outputs)
            rows.append([(r.entries if isinstance(r, Series) else r).item() for r in readings])
        return objects(rows).T

    def member(self, parameters: Any, settings: Any, columns: Any) -> Any:
        """`inner_outputs`, stacked, at the inputs of one member."""
        program = self.source.program
        given = [
            *(parameters[k] for k in range(len(program.parameters))),
            *self.settings_of(settings),
            *(pt.specify_shape(columns[k], (None,)) for k in range(len(program.columns))),
        ]
        swaps = dict(zip(self.inner_inputs, given, strict=True))
        return graph_replace(pt.stack(self.inner_outputs), swaps, strict=False)

    def scanned(self, parameters: Any, settings: Any, columns: Any) -> Any:
        """`member` for the whole batch, which is the first axis of the result."""
        members = [parameters, settings, columns.dimshuffle(1, 0, 2)]
        if parameters.type.shape[0] == 1:
            return self.member(*(item[0] for item in members))[None]
        return pytensor.scan(self.member, sequences=members, return_updates=False)

    def plain(self, *inputs: Any) -> list[Any]:
        """This op's outputs, in PyTensor's own operations."""
        raise NotImplementedError

    def _through_plain(self, inputs: Any, cotangents: Any) -> list[Any]:
        free = [item.type() for item in inputs]
        pairs = zip(self.plain(*free), cotangents, strict=True)
        cost = sum((output * weight).sum() for output, weight in pairs if _connected(weight))
        gradients = pt.grad(cost, free, disconnected_inputs="ignore")
        return list(graph_replace(gradients, dict(zip(free, inputs, strict=True)), strict=False))

    def _pulled_back(self, inputs: Any, cotangents: Any, weights: Any) -> list[Any]:
        """By the adjoint loop, if the program has one."""
        if self.source.program.has_adjoint:
            return list(Pullback(self.source, self.names)(*inputs, weights))
        return self._through_plain(inputs, cotangents)

    def _run(self, kernel: Kernel, inputs: Any) -> tuple[np.ndarray, np.ndarray]:
        return kernel(np.hstack(inputs[:2]), list(inputs[2]))


def _checked(*inputs: Any) -> list[Any]:
    tensors = [pt.as_tensor(item) for item in inputs]
    if [(t.ndim, t.dtype) for t in tensors[:3]] != [(2, "float64"), (2, "float64"), (3, "float64")]:
        raise TypeError("A loop takes two matrices and a three-dimensional tensor, of float64.")
    return tensors


class Total(Loop):
    """One scalar output as ``(batch,)``, and its gradient by the parameters, in one pass."""

    def make_node(self, *inputs: Any) -> Apply:
        tensors = _checked(*inputs)
        value = pt.tensor(dtype="float64", shape=tensors[0].type.shape[:1])
        return Apply(self, tensors, [value, tensors[0].type()])

    def output_shapes(self, shapes: Any) -> list[Any]:
        return [shapes[0][:1], shapes[0]]

    def kernels(self) -> tuple[Kernel, ...]:
        return (self.source.program.derivatives(*self.names, hessian=False),)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        jets = self._run(self.kernels()[0], inputs)[0]
        outputs[0][0] = jets[:, 0].copy()
        outputs[1][0] = np.where(np.isfinite(jets[:, :1]), jets[:, 1:], 0.0)

    def readings(self, reader: Reader, inputs: Any) -> list[Reading]:
        return [self._read_members(reader, inputs)[0], Unreadable("a gradient")]

    def plain(self, *inputs: Any) -> list[Any]:
        value = self.scanned(*inputs)[:, 0]
        return [value, pt.grad(value.sum(), inputs[0], disconnected_inputs="ignore")]

    def cotangents_of(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if _connected(cotangents[1]):
            return self._through_plain(inputs, cotangents)
        # The adjoint loop stays in the graph only if a setting or a column needs it.
        weights = cotangents[0][None, :, None]
        _, by_settings, by_columns = self._pulled_back(inputs, cotangents, weights)
        finite = ~pt.isinf(outputs[0])[:, None]
        return [
            cotangents[0][:, None] * outputs[1],
            pt.switch(finite, by_settings, 0.0),
            pt.switch(finite[None], by_columns, 0.0),
        ]


class Paths(Loop):
    """Series outputs as ``(name, batch, period)``."""

    def make_node(self, *inputs: Any) -> Apply:
        tensors = _checked(*inputs)
        shape = (len(self.names), *tensors[2].type.shape[1:])
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def output_shapes(self, shapes: Any) -> list[Any]:
        return [(len(self.names), *shapes[2][1:])]

    def kernels(self) -> tuple[Kernel, ...]:
        return (self.source.program.values(*self.names),)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self._run(self.kernels()[0], inputs)[1]

    def readings(self, reader: Reader, inputs: Any) -> list[Reading]:
        return [Aligned(self._read_members(reader, inputs)[..., None], 2, inputs[2].size)]

    def plain(self, *inputs: Any) -> list[Any]:
        return [self.scanned(*inputs).dimshuffle(1, 0, 2)]

    def cotangents_of(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self._pulled_back(inputs, cotangents, cotangents[0])


class Final(Loop):
    """The state after the last period of a model's program, as ``(batch, entry)``."""

    @property
    def inner_outputs(self) -> list[Any]:
        return [self.source.program.final_state]  # type: ignore[attr-defined]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = _checked(*inputs)
        shape = (tensors[0].type.shape[0], self.kernels()[0].results)
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def output_shapes(self, shapes: Any) -> list[Any]:
        return [(shapes[0][0], self.kernels()[0].results)]

    def kernels(self) -> tuple[Kernel, ...]:
        return (self.source.program.carrying(),)  # type: ignore[attr-defined]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self._run(self.kernels()[0], inputs)[0]

    def plain(self, *inputs: Any) -> list[Any]:
        return [self.scanned(*inputs)[:, 0]]

    def cotangents_of(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self._through_plain(inputs, cotangents)


class Pullback(Loop):
    """The gradient by every input of the outputs' weighted sum, by the adjoint loop.

    The weights are ``(name, batch, period)`` for series, and ``(name, batch, 1)`` for scalars.
    """

    @property
    def of_series(self) -> bool:
        return bool(self.inner_outputs[0].ndim)

    def make_node(self, *inputs: Any) -> Apply:
        tensors = _checked(*inputs)
        return Apply(self, tensors, [item.type() for item in tensors[:3]])

    def output_shapes(self, shapes: Any) -> list[Any]:
        return list(shapes[:3])

    def kernels(self) -> tuple[Kernel, ...]:
        return adjoint_kernels(self.source.program, self.names)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        parameters, settings, columns, weights = inputs
        given = np.hstack([parameters, settings]), list(columns), weights
        by_scalars, by_columns = pulled_back(self.source.program, self.names, *given)
        outputs[0][0] = by_scalars[:, : parameters.shape[1]].copy()
        outputs[1][0] = by_scalars[:, parameters.shape[1] :].copy()
        outputs[2][0] = by_columns.copy()

    def plain(self, *inputs: Any) -> list[Any]:
        weights = inputs[3].dimshuffle(1, 0, 2)
        cost = (self.scanned(*inputs[:3]) * (weights if self.of_series else weights[..., 0])).sum()
        return list(pt.grad(cost, inputs[:3], disconnected_inputs="ignore"))

    def cotangents_of(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self._through_plain(inputs, cotangents)
