"""Forward differentiation by many parameters at once.

A loop gives each period's local derivatives. The chain rule is linear in the leaves' gradients, so
one routine applies it to whole gradients, and the code does not grow with the parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from volpm.engine.derive.derivatives import Derivatives, Owner, owner_of
from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import Node, State
from volpm.engine.native.language import IntegerMatrix, Matrix, Vector
from volpm.engine.native.routine import native

#: A link adds a weight times one gradient to another. Each of the two has a place in memory and
#: a step from one period to the next. The weight is a path if it `VARIES`, and else a result.
TARGET, TARGET_STEP, SOURCE, SOURCE_STEP, WIDTH, VARIES, WEIGHT = range(7)


def chain_rule(
    links: IntegerMatrix, periods: int, results: Vector, paths: Matrix, memory: Vector
) -> None:
    for t in range(periods):
        for k in range(len(links)):
            link = links[k]
            weight = paths[link[WEIGHT], t] if link[VARIES] else results[link[WEIGHT]]
            target = memory[link[TARGET] + t * link[TARGET_STEP] :]
            source = memory[link[SOURCE] + t * link[SOURCE_STEP] :]
            target[: link[WIDTH]] += weight * source[: link[WIDTH]]


class Gradient(NamedTuple):
    """By the parameters at `moved`: a row, or one for each pre-sample value and period."""

    moved: np.ndarray
    rows: np.ndarray


class _Link(NamedTuple):
    """`lag` is that of the target, which is a pre-sample value unless it is 0."""

    target: Owner
    lag: int
    source: Node
    weight: Node


def lag_of(leaf: Node) -> int:
    return int(leaf.payload[1]) if leaf.op == "tap" else 0


def suits(nodes: Sequence[Node]) -> bool:
    """Whether no derivative of these nodes passes through a long vector."""
    every = nd.walk(nodes, lambda n: () if n.op == "held" else nd.inputs_of(n))
    return not any(node.op in nd.VECTORS for node in every)


class Tangents:
    """The gradients of some leaves, from a loop that computes `results` and `paths`."""

    def __init__(self, chain: Derivatives, leaves: Sequence[Node]) -> None:
        def read(owner: Owner) -> list[Node]:
            return [link.source for link in _links_to(owner, chain)]

        def turn(link: _Link) -> tuple[int, bool]:
            """What depends on more is finished later, and the members of a cycle together."""
            periodic = isinstance(link.target, State) or link.target.args[0].varying
            return len(chain.reach(link.target)), periodic and not link.lag

        every = nd.walk(map(owner_of, leaves), lambda owner: map(owner_of, read(owner)))
        # Within a period a gradient follows those that it reads, but for the taps.
        owners = nd.walk(every, lambda owner: (leaf for leaf in read(owner) if leaf.op != "tap"))
        links = sorted((link for owner in owners for link in _links_to(owner, chain)), key=turn)
        weights = dict.fromkeys(link.weight for link in links)
        self.results, self.paths = ([w for w in weights if w.varying == v] for v in (False, True))
        self._moved = {o: np.array(sorted(chain.parameters(o)), dtype=np.int64) for o in owners}
        self._widths = np.array([len(moved) for moved in self._moved.values()], dtype=np.int64)
        self._depths = np.array([len(o.initial) if isinstance(o, State) else 0 for o in owners])
        self._varying = np.array([isinstance(o, State) or o.varying for o in owners], dtype=bool)

        number = {owner: k for k, owner in enumerate(owners)}
        place = {w: k for each in (self.results, self.paths) for k, w in enumerate(each)}
        self._turns = []
        for (_, periodic), same in itertools.groupby(links, turn):
            table = []
            for target, lag, leaf, weight in same:
                source = owner_of(leaf)
                ours, theirs = self._moved[target], self._moved[source]
                for to, start, size in _runs(np.searchsorted(ours, theirs)):
                    into = number[target], to - lag * len(ours)
                    out_of = number[source], start - lag_of(leaf) * len(theirs)
                    table.append((*into, *out_of, size, weight.varying, place[weight]))
            self._turns.append((periodic, np.array(table, dtype=np.int64).T))

    def __call__(self, results: np.ndarray, paths: np.ndarray) -> dict[Owner, Gradient]:
        periods, widths = paths.shape[1], self._widths
        heights = np.where(self._varying, self._depths + periods, 1)
        starts = np.append(0, np.cumsum(heights * widths, dtype=np.int64))
        memory, gradients = np.zeros(starts[-1]), {}
        for k, (owner, moved) in enumerate(self._moved.items()):
            rows = memory[starts[k] : starts[k + 1]].reshape(heights[k], widths[k])
            gradients[owner] = Gradient(moved, rows)
            if isinstance(owner, Node) and owner.op == "scalar":
                rows[:] = 1.0

        firsts, steps = starts[:-1] + self._depths * widths, widths * self._varying
        apply = native(chain_rule, vectorised=True)
        for periodic, (target, to, source, start, *rest) in self._turns:
            places = firsts[target] + to, steps[target], firsts[source] + start, steps[source]
            links = np.column_stack([*places, *rest])
            apply(links, periods if periodic else 1, results, paths, memory)
        return gradients


def _links_to(owner: Owner, chain: Derivatives) -> Iterator[_Link]:
    values = [owner.update, *owner.initial] if isinstance(owner, State) else owner.args
    for lag, value in enumerate(values):
        for source, weight in chain.partials(value).items():
            yield _Link(owner, lag, source, weight)


def _runs(positions: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """Each run of consecutive numbers: its first, where that stands, and its length."""
    ends = [0, *(np.flatnonzero(np.diff(positions) != 1) + 1).tolist(), len(positions)]
    return ((positions[start], start, end - start) for start, end in itertools.pairwise(ends))
