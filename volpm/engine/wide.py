"""Matrices by the parameters, for programs with too many to unroll them.

Unrolled, each entry of a Hessian is a state, so the code grows as the square of the parameters.
Here the loops give first derivatives and adjoints alone, and matrix products do the rest. The
results are as exact.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from volpm.engine.derive.derivatives import Derivatives
from volpm.engine.derive.reversal import Adjoint, Tape
from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import ONE, ZERO, Node

if TYPE_CHECKING:
    from volpm.engine.program import Program

#: Up to the first number of parameters a Hessian is always unrolled, and beyond the second never.
FEW, MANY = 15, 60

#: Between them it is unrolled if the lagged values have no more second derivatives than this.
MOST_LAGGED = 1000


def is_wide(size: int, roots: list[Node]) -> bool:
    """Whether the second derivatives of these nodes by `size` parameters are too many to unroll."""
    if not FEW < size <= MANY:
        return size > MANY
    chain, taps = Derivatives(size), (n for n in nd.walk(roots, nd.inputs_of) if n.op == "tap")
    return sum(len(chain.depends(tap)) ** 2 for tap in taps) > MOST_LAGGED


def outer_products(program: Program, triples: Sequence[tuple[str, str, str]]) -> Any:
    """As `Program.outer_products`."""
    left, right, weights = zip(*triples, strict=True)
    names, size = tuple(dict.fromkeys(left + right)), len(program.parameters)
    gradients, values = program.period_gradients(*names), program.values(*weights)

    def evaluate(*at: Any) -> tuple[Any, Any]:
        slopes = dict(zip(names, np.split(gradients(*at)[1], len(names)), strict=True))
        each = zip(left, right, values(*at)[1], strict=True)
        products = [(slopes[a] * w @ slopes[b].T, a == b) for a, b, w in each]
        return np.ravel([(m + m.T) / 2 if same else m for m, same in products]), np.empty(0)

    return program.computed(evaluate, len(triples) * size**2)


def jets(program: Program, names: Sequence[str], beside: Sequence[str]) -> Any:
    """As `Program.derivatives` with the Hessian."""
    size = len(program.parameters)
    reversed_jets = {name: _Jet(program, name) for name in names if _suits(program.nodes[name])}
    others = tuple(name for name in names if name not in reversed_jets)
    unrolled = program.unrolled_derivatives(others, True, beside) if others or beside else None
    widths = [len(program.nodes[name]) * (1 + size + size**2) for name in names]
    ends = np.cumsum(
        [w for name, w in zip(names, widths, strict=True) if name in others], dtype=int
    )

    def evaluate(*at: Any) -> tuple[Any, Any]:
        *parts, last = np.split(unrolled(*at)[0], ends) if unrolled else [np.empty(0)]
        by_name = dict(zip(others, parts, strict=True))
        by_name |= {name: jet(*at) for name, jet in reversed_jets.items()}
        return np.concatenate([*(by_name[name] for name in names), last]), np.empty(0)

    return program.computed(evaluate, sum(widths) + len(beside))


def _suits(nodes: list[Node]) -> bool:
    """Whether an output is one number, from a pass over the sample and from no long vector."""
    kinds = {n.op for n in nd.walk(nodes, lambda n: () if n.op == "held" else nd.inputs_of(n))}
    return len(nodes) == 1 and "total" in kinds and kinds.isdisjoint(nd.VECTORS)


def _series_of(leaf: Node) -> tuple[Node, int]:
    """What a varying leaf reads: a series, and its lag."""
    return (nd.tap(leaf.payload[0], 1), leaf.payload[1]) if leaf.op == "tap" else (leaf, 0)


class _Jet:
    """The value, gradient and Hessian of one output, from `Adjoint.curvatures`.

    The forward loop gives the tape and the leaves' gradients. Those of a state's lags are one
    array, shifted. The adjoint loop gives the output's gradient and the weight of each pair.
    """

    def __init__(self, program: Program, name: str) -> None:
        (root,), self.size = program.nodes[name], len(program.parameters)
        tape, chain = Tape([root], program.scalars, len(program.columns)), Derivatives(self.size)
        adjoint = Adjoint(tape, [(root, ONE)])
        weights = adjoint.curvatures(chain)
        leaves = list(dict.fromkeys(leaf for pair in weights for leaf in pair))
        series = list(dict.fromkeys(_series_of(leaf)[0] for leaf in leaves if leaf.varying))
        before: dict[Node, list[Node]]
        before = {s: s.payload[0].initial[::-1] if s.op == "tap" else [] for s in series}
        fixed = [leaf for leaf in leaves if not leaf.varying]
        fixed = list(dict.fromkeys(fixed + [v for values in before.values() for v in values]))
        row = {leaf: k for k, leaf in enumerate(fixed)}

        # Only the derivatives that are not always zero are computed.
        slopes = [chain.gradient(leaf) for leaf in fixed]
        filled = [s is not ZERO for own in slopes for s in own]
        self._filled = np.array(filled, dtype=bool).reshape(len(fixed), self.size)
        results = [root, *tape.totals, *(s for own in slopes for s in own if s is not ZERO)]
        paths = list(tape.taps)
        #: For each series: the parameters that move it, its paths, and its pre-sample's rows.
        self._series = []
        for item in series:
            own = chain.gradient(item.payload[0].update if item.op == "tap" else item)
            rows = np.array([row[value] for value in before[item]], dtype=int)
            moved = np.flatnonzero(self._filled[rows].any(axis=0) | [s is not ZERO for s in own])
            self._series.append((moved, slice(len(paths), len(paths) + len(moved)), rows))
            paths += [own[k] for k in moved]
        self._totals, self._taps = len(tape.totals), len(tape.taps)
        self._forward = program.kernel("tape and gradients", (name,), lambda _: (results, paths))

        def place(leaf: Node) -> tuple[int, int]:
            item, lag = _series_of(leaf)
            return series.index(item), lag

        once = [(a, b) for a, b in weights if not (a.varying or b.varying)]
        periodic = [(a, b) for a, b in weights if a.varying or b.varying]
        self._once = np.array([(row[a], row[b]) for a, b in once], dtype=int).reshape(-1, 2).T
        #: For each varying leaf, its partners with the number of the pair's path.
        self._fixed_partners, self._varying_partners = defaultdict(list), defaultdict(list)
        for k, pair in enumerate(periodic):
            a, b = sorted(pair, key=lambda leaf: not leaf.varying)
            if b.varying:
                self._varying_partners[place(a)].append((place(b), k))
            else:
                self._fixed_partners[place(a)].append((row[b], k))
        gradient = [adjoint.of(nd.make("scalar", payload=k)) for k in range(self.size)]
        outputs = gradient + [weights[pair] for pair in once], [weights[pair] for pair in periodic]
        self._backward = program.kernel("curvatures", (name,), lambda _: outputs, tape.counts)

    def __call__(self, scalars: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
        results, paths = self._forward(scalars, columns)
        value, totals, slopes = np.split(results, [1, 1 + self._totals])
        taped = [path[::-1] for path in (*columns, *paths[: self._taps])]
        results, weights = self._backward(np.concatenate([scalars, totals]), taped)
        gradient, weights, length = results[: self.size], weights[:, ::-1], paths.shape[1]

        fixed = np.zeros(self._filled.shape)
        fixed[self._filled] = slopes
        whole = [
            np.hstack([fixed[rows][:, moved].T, paths[own]]) if len(rows) else paths[own]
            for moved, own, rows in self._series
        ]

        def gradients(series: int, lag: int) -> tuple[np.ndarray, np.ndarray]:
            first = whole[series].shape[1] - length - lag
            return self._series[series][0], whole[series][:, first : first + length]

        # Row k of `pulls` is the sum of W grad(b) over the partners of fixed leaf k.
        pulls, half = np.zeros(fixed.shape), np.zeros((self.size, self.size))
        np.add.at(pulls, self._once[0], results[self.size :, None] * fixed[self._once[1]])
        for leaf, partners in self._fixed_partners.items():
            (moved, own), (rows, pairs) = gradients(*leaf), map(list, zip(*partners, strict=True))
            pulls[np.ix_(rows, moved)] += weights[pairs] @ own.T
        for leaf, others in self._varying_partners.items():
            moved, own = gradients(*leaf)
            for other, pair in others:
                also, its = gradients(*other)
                if len(own) < len(its):
                    half[moved[:, None], also] += own * weights[pair] @ its.T
                else:
                    half[also[:, None], moved] += its * weights[pair] @ own.T
        half += fixed.T @ pulls
        return np.concatenate([value, gradient, (half + half.T).ravel()])
