"""A graph read into nodes, and the loops that are compiled from those."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

from pytensor.tensor import TensorVariable

from volpm.engine.building import BUILDING
from volpm.engine.codegen import apart, machine
from volpm.engine.codegen.computed import Computed
from volpm.engine.codegen.kernel import Kernel
from volpm.engine.codegen.lanes import LaneWriter
from volpm.engine.codegen.writer import Writer
from volpm.engine.derive.derivatives import Derivatives
from volpm.engine.graph import nodes as nd
from volpm.engine.graph import vectors
from volpm.engine.graph.aligned import Aligned, Reading, Timeline
from volpm.engine.graph.foreign import Foreign
from volpm.engine.graph.nodes import Node
from volpm.engine.graph.reader import Reader
from volpm.engine.graph.series import Series
from volpm.engine.graph.tensors import objects

#: From the named nodes to a kernel's results and paths.
Recipe = Callable[[list[Node]], tuple[list[Node], list[Node]]]


class Loops:
    """Named outputs of a graph, from which loops are compiled when first asked for.

    Parameters
    ----------
    parameters : sequence of scalars
        The inputs that derivatives are taken with respect to.
    settings : sequence of tensors
        The other inputs, of static shape. Each takes as many scalars as it has entries, in C order.
    columns : sequence of vectors
        The series, all of one length.
    outputs : mapping
        Tensors of fixed shape, and series of that length. Kernels take their entries in C order.
    length : int, optional
        That length, for a graph that may shift and join its series. The loops then take no other.
    """

    def __init__(
        self,
        parameters: Sequence[TensorVariable],
        settings: Sequence[TensorVariable],
        columns: Sequence[TensorVariable],
        outputs: Mapping[str, TensorVariable],
        length: int | None = None,
    ) -> None:
        self.parameters, self.settings, self.columns = parameters, settings, columns
        self.outputs = outputs
        self._kernels: dict[Hashable, Any] = {}
        with BUILDING:
            known: dict[TensorVariable, Reading] = {}
            #: How many scalars a kernel takes.
            self.scalars = 0
            for variable in [*parameters, *settings]:
                first, size = self.scalars, math.prod(variable.type.shape)
                entries = [nd.make("scalar", payload=first + k) for k in range(size)]
                if max(variable.type.shape, default=0) >= vectors.LONG:
                    entries = vectors.entries(nd.make("settings", payload=(first, size)))
                self.scalars += size
                known[variable] = objects(entries).reshape(variable.type.shape)
            for position, variable in enumerate(columns):
                now = objects(nd.make("column", payload=position))
                known[variable] = Aligned(now[None], 0, length) if length else Series(now)
            states = nd.new_states()
            reader = Reader(known, states, Timeline(length, states) if length else None)
            #: The entries of each output, and the names of those that are series.
            self.nodes: dict[str, list[Node]] = {}
            self.series: set[str] = set()
            for name, variable in outputs.items():
                reading = reader.output(variable)
                if isinstance(reading, Series):
                    self.series.add(name)
                    reading = reading.entries
                self.nodes[name] = list(reading.flat)
            every = nd.walk(itertools.chain(*self.nodes.values()), nd.inputs_of)
        #: The operations that run through PyTensor, and slowly.
        self.foreign = sorted({node.payload.piece.name for node in every if node.op == "foreign"})

    @cached_property
    def has_adjoint(self) -> bool:
        """Whether `adjoint_kernels` can differentiate every scalar and series among the outputs."""
        with BUILDING:
            return vectors.reversible(
                [nodes[0] for nodes in self.nodes.values() if len(nodes) == 1]
            )

    def values(self, *names: str) -> Kernel:
        """The outputs of fixed shape as results, and the series as paths, each in their order."""

        def recipe(_: list[Node]) -> tuple[list[Node], list[Node]]:
            return (
                [node for name in names if name not in self.series for node in self.nodes[name]],
                [node for name in names if name in self.series for node in self.nodes[name]],
            )

        return self.kernel("values", names, recipe)

    def unrolled_derivatives(
        self, names: tuple[str, ...], hessian: bool, beside: Sequence[str]
    ) -> Kernel:
        """Values, gradients and Hessians, in one loop however many parameters there are."""

        def recipe(nodes: list[Node]) -> tuple[list[Node], list[Node]]:
            chain, count = Derivatives(len(self.parameters)), len(nodes) - len(beside)
            jets = [
                [node, *chain.gradient(node), *(chain.hessian(node) if hessian else ())]
                for node in nodes[:count]
            ]
            return [*itertools.chain(*jets), *nodes[count:]], []

        kind = f"{'hessians' if hessian else 'gradients'} {len(beside)}"
        return self.kernel(kind, (*names, *beside), recipe)

    def unrolled_period_gradients(self, names: tuple[str, ...]) -> Kernel:
        """Each period's gradients, in one loop however many parameters there are."""

        def recipe(nodes: list[Node]) -> tuple[list[Node], list[Node]]:
            chain = Derivatives(len(self.parameters))
            return [], [entry for node in nodes for entry in chain.gradient(node)]

        return self.kernel("period gradients", names, recipe)

    def computed(self, function: Callable[..., tuple[Any, Any]], results: int = 0) -> Any:
        """In a kernel's place, a function of one row of scalars and of the columns."""
        return Computed(function, (self.scalars, len(self.columns)), results)

    def kernel(
        self,
        kind: str,
        names: tuple[str, ...],
        recipe: Recipe,
        inputs: tuple[int, int] | None = None,
        lanes: int = 0,
    ) -> Kernel:
        """The loop that `recipe` makes of the named outputs. `kind` identifies the recipe.

        `inputs` are its numbers of scalars and of columns, if it takes more than the program's.
        With `lanes`, it is a `LaneWriter`'s loop, which only native routines may call.
        """
        return self._kernels.get((kind, names)) or self.once(
            (kind, names), lambda: self._compile(kind, names, recipe, inputs, lanes)
        )

    def once(self, key: Hashable, build: Callable[[], Any]) -> Kernel:
        with BUILDING:
            if key not in self._kernels:
                self._kernels[key] = build()
            return self._kernels[key]  # type: ignore[no-any-return]

    def _compile(
        self,
        kind: str,
        names: tuple[str, ...],
        recipe: Recipe,
        inputs: tuple[int, int] | None,
        lanes: int,
    ) -> Kernel:
        nodes = [node for name in names for node in self.nodes[name]]
        scalars, columns = inputs or (self.scalars, len(self.columns))
        ranks = [(name in self.series, len(self.nodes[name])) for name in names]
        signature = (kind, ranks, len(self.parameters), scalars, columns)
        key = machine.cache_key(f"{signature}\n{nd.describe(nodes)}")
        # Code that calls back into Python is of no use to another process.
        stored = None if self.foreign else machine.read_cached(key)
        foreign: dict[Foreign, int] = {}
        if stored is None:
            results, paths = recipe(nodes)
            writer = (
                LaneWriter(results, lanes) if lanes else Writer(results, paths, machine.lanes())
            )
            stored = f"{len(results)} {len(paths)} ".encode() + apart.compiled(writer.text)
            foreign = getattr(writer, "foreign", {})
            if not self.foreign:
                machine.write_cached(key, stored)
        result_count, path_count, object_file = stored.split(b" ", 2)
        sizes = (scalars, columns, int(result_count), int(path_count))
        return Kernel(machine.Code(object_file), key, *sizes, tuple(foreign))
