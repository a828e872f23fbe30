"""The engine's front door: a PyTensor graph in, compiled loops out."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

from volpm.engine import wide
from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Kernel
from volpm.engine.derive.derivatives import Derivatives
from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import Node
from volpm.engine.loops import Loops


def outer_terms(chain: Derivatives, a: Node, b: Node, weight: Node) -> list[Node]:
    """One period's ``weight grad(a) grad(b)'``, row by row."""
    left, right = chain.gradient(a), chain.gradient(b)
    pairs = itertools.product(range(len(left)), repeat=2)
    ordered = (sorted(pair) if a is b else pair for pair in pairs)
    return [nd.mul(nd.mul(weight, left[row]), right[column]) for row, column in ordered]


class Program(Loops):
    """`Loops` with derivatives: unrolled for few parameters, and by matrix products for many."""

    @cached_property
    def wide(self) -> bool:
        """Whether matrices by the parameters are too large to unroll."""
        with BUILDING:
            return wide.is_wide(len(self.parameters), [*itertools.chain(*self.nodes.values())])

    def derivatives(self, *names: str, hessian: bool = True, beside: Sequence[str] = ()) -> Kernel:
        """For each scalar in turn: its value, its gradient, and its Hessian row by row. Then the
        values of those `beside`.
        """
        if hessian and self.wide:
            return self.once(("jets", names, *beside), lambda: wide.jets(self, names, beside))
        return self.unrolled_derivatives(names, hessian, beside)

    def period_gradients(self, *names: str) -> Kernel:
        """For each series in turn: its derivative by each parameter, as paths."""
        if self.wide:
            return self.once(("gradients", names), lambda: wide.period_gradients(self, names))
        return self.unrolled_period_gradients(names)

    def outer_products(self, *triples: tuple[str, str, str]) -> Kernel:
        """For each (a, b, weight): the sum over periods of weight grad(a) grad(b)', row by row."""
        if self.wide:
            return self.once(
                triples, lambda: wide.outer_products(self, triples, self.period_gradients)
            )

        def recipe(nodes: list[Node]) -> tuple[list[Node], list[Node]]:
            chain = Derivatives(len(self.parameters))
            each = zip(nodes[::3], nodes[1::3], nodes[2::3], strict=True)
            return [nd.total(term) for triple in each for term in outer_terms(chain, *triple)], []

        return self.kernel("outer products", sum(triples, ()), recipe)
