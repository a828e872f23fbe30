"""One period of any step in scalars, and what its graph shows to be linear."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, ancestors
from pytensor.graph.basic import Apply, equal_computations
from pytensor.graph.rewriting.basic import MergeOptimizer

from volpm.models.core.names import Tensor
from volpm.models.core.step import Imposed, Step, real, replaced, shape_of

#: A carried series and a lag of it.
Slot = tuple[str, int]

#: The operations that only pick, arrange and add the entries of their inputs.
_ARRANGING = {
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "IncSubtensor", "DimShuffle", "Join"),
    *("MakeVector", "Sum", "SpecifyShape", "Reshape", "Alloc", "CumOp"),
}
_PRODUCTS = {"Dot", "Mul"}
_SUMS = (ps.Add, ps.Sub, ps.Neg, ps.Cast, ps.Identity)


def reads(outputs: Iterable[Tensor], variables: Collection[Tensor], *blockers: Tensor) -> bool:
    return any(v in variables and v not in blockers for v in ancestors(list(outputs), blockers))


def is_linear(node: Apply, varying: Sequence[int]) -> bool:
    """Whether an operation is linear in the inputs at these places, with the others held."""
    op = getattr(node.op, "scalar_op", None) if isinstance(node.op, pt.elemwise.Elemwise) else None
    name = type(op or getattr(node.op, "core_op", node.op)).__name__
    if name in _ARRANGING or isinstance(op, _SUMS):
        return all(node.inputs[k].dtype == "float64" for k in varying)
    return len(varying) == 1 and (name in _PRODUCTS or (name == "TrueDiv" and varying[0] == 0))


def nodes_reading(
    outputs: Sequence[Tensor], given: set[Tensor]
) -> Iterator[tuple[Apply, list[int]]]:
    """In order, the operations that read `given`, with the places of their inputs that do so.

    The caller adds to `given` the outputs through which it wants to go on.
    """
    for node in FunctionGraph(outputs=list(outputs), clone=False).toposort():
        varying = [k for k, value in enumerate(node.inputs) if value in given]
        if varying and not type(node.op).__name__.startswith("Shape"):
            yield node, varying


class Input(NamedTuple):
    """A scalar that stands for a slot, or for `weights` on the slots from that one on."""

    symbol: Tensor
    first: int
    weights: Tensor | None = None


class Transition:
    """A period at stand-ins: from each series' shock if `simulating`, and else from its value.

    A window, which is a state that only shifts, counts as the lags of its first entry. Each entry
    of any other vector or matrix is a series of its own.

    Attributes
    ----------
    slots : list
        The series and the lag of each number of a state.
    inputs : list of Input
        What the period reads of those.
    carried : dict
        Each series' new value.
    variance, deviation, mean, shock_density : tensors
        Of the first series; under a joint law, the sum of the variances. Like `carried`, they read
        the state through `inputs` alone.
    """

    def __init__(
        self, step: Step, series: int, terms: int, simulating: bool, imposed: Imposed = None
    ) -> None:
        self.drivers, self.x = ([pt.dscalar() for _ in range(n)] for n in (series, terms))
        past = {slot: step.placeholder(slot[0]) for slot in step.slots}
        now = step.period(lambda *slot: past[slot], self.drivers, self.x, simulating, imposed)
        self.observations, self.moving = now.observations, {*past.values(), *self.drivers, *self.x}
        self.slots: list[Slot] = []
        #: Where each series lies among the step's carried values: a name, and an index into it.
        self.places: dict[str, tuple[str, tuple[int, ...]]] = {}
        carried, firsts, windows = {}, {}, []
        for (name, lag), symbol in past.items():
            firsts[symbol], shape, value = (
                len(self.slots),
                symbol.type.shape,
                real(now.carried[name]),
            )
            if not shape:
                self.slots.append((name, lag))
                carried[name], self.places[name] = value, (name, ())
            elif (head := _new_entry(value, symbol)) is not None:
                self.slots += [(name, k + 1) for k in range(shape[0])]
                carried[name], self.places[name] = head, (name, (0,))
                windows.append(symbol)
            else:
                for at in np.ndindex(shape):
                    self.slots.append((entry := f"{name}{list(at)}", 1))
                    carried[entry], self.places[entry] = value[at], (name, at)
        law, _, _, z = now.observations[0]
        joint = [own.variance for seen in now.observations if (own := seen.law.marginal)]
        outputs = _simplified(
            [
                pt.add(*joint) if joint else law.variance,
                law.deviation,
                law.mean,
                law.shock_density(z),
                *carried.values(),
            ]
        )

        self.inputs, replacements, used = [], {}, set(ancestors(outputs))
        for symbol, first in firsts.items():
            if symbol not in used:
                continue
            if symbol in windows and (sums := _sums(outputs, symbol, self.moving)):
                zeros = {symbol: pt.specify_shape(np.zeros(symbol.type.shape), symbol.type.shape)}
                for total in sums:
                    weights, rest = replaced([pt.grad(total, symbol), total], zeros)
                    self.inputs.append(Input(pt.dscalar(), first, weights))
                    replacements[total] = self.inputs[-1].symbol + rest
            elif shape := symbol.type.shape:
                entries = [Input(pt.dscalar(), first + k) for k in range(np.prod(shape))]
                whole = pt.stack([each.symbol for each in entries])
                replacements[symbol] = whole.reshape(shape) if len(shape) > 1 else whole
                self.inputs += entries
            else:
                self.inputs.append(Input(symbol, first))
        outputs = replaced(outputs, replacements)
        self.variance, self.deviation, self.mean, self.shock_density, *values = outputs
        self.carried = dict(zip(carried, values, strict=True))
        self.depths = dict(self.slots)

    def needed(self, outputs: Sequence[Tensor]) -> list[str]:
        """The series on which these depend, in this period or a later one."""
        series = {each.symbol: self.slots[each.first][0] for each in self.inputs}
        names: dict[str, None] = {}
        while outputs:
            more = {series[v] for v in ancestors(outputs) if v in series}.difference(names)
            names |= dict.fromkeys(more)
            outputs = [self.carried[name] for name in more]
        return [name for name in self.carried if name in names]


def _simplified(outputs: Sequence[Tensor]) -> list[Tensor]:
    """With equal expressions merged, and with ``(mean + e) - mean`` as the residual ``e``."""
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    for node in graph.toposort():
        if node.op == pt.sub and (total := node.inputs[0].owner) and total.op == pt.add:
            mean, *rest = total.inputs
            if len(rest) == 1 and mean is node.inputs[1]:
                graph.replace(node.outputs[0], rest[0])
    return list(graph.outputs)


def _new_entry(following: Tensor, state: Tensor) -> Tensor | None:
    """What a window takes in; None for a state that is no window."""
    while following.owner and type(following.owner.op).__name__ == "SpecifyShape":
        following = following.owner.inputs[0]
    if state.ndim != 1 or not following.owner or type(following.owner.op).__name__ != "Join":
        return None
    *_, head, older = (part for part in following.owner.inputs if part.ndim)
    shifted = equal_computations([older], [state[:-1]]) and shape_of(head) == (1,)
    return head[0] if shifted else None


def _sums(outputs: Sequence[Tensor], window: Tensor, moving: set[Tensor]) -> list[Tensor]:
    """The scalars through which a window is read, if all are linear in it with fixed weights."""
    vectors, sums = {window}, []
    for node, varying in nodes_reading(outputs, vectors):
        others = [value for value in node.inputs if value not in vectors]
        if not is_linear(node, varying) or reads(others, moving):
            return []
        if node.outputs[0].ndim:
            vectors.add(node.outputs[0])
        else:
            sums.append(node.outputs[0])
    return sums
