"""The composite likelihood: a sum over pairs, each of which is one small graph."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from volpm.engine.adjoint import pulled_back
from volpm.engine.building import BUILDING
from volpm.engine.calling import INTERRUPTS
from volpm.engine.program import Program
from volpm.models.multivariate.dynamic.elliptical import elliptical, symbolic_elliptical
from volpm.models.multivariate.dynamic.entries import Entries
from volpm.models.multivariate.dynamic.gaps import Gaps
from volpm.models.multivariate.dynamic.likelihood import Profile, Pull
from volpm.models.multivariate.dynamic.recursion import Form, Weights, path_of
from volpm.models.multivariate.dynamic.state import State

#: There are at least so many pairs, if the series make as many.
FEWEST_PAIRS = 60

#: The most pairs in one call of a loop.
BATCH = 64


class Run(NamedTuple):
    """Some of the pairs, and the places on the ring of their first and their second series."""

    pairs: slice
    first: slice
    second: slice


class Ring(Entries):
    """Neighbours on a ring, each with such a `share` that every series counts once.

    The ring follows the series' total correlation with the others, and so not the columns' order.
    `order` goes round it and a little further, so that each run of pairs reads adjacent rows.
    """

    def __init__(self, target: np.ndarray) -> None:
        width, reach = len(target), -(-FEWEST_PAIRS // len(target))
        counts = range(width - 1, 0, -1) if 2 * reach >= width - 1 else [width] * reach
        ring = np.argsort(target.sum(axis=1), kind="stable")
        self.order = np.resize(ring, counts[-1] + len(counts))
        self.runs, done = list[Run](), 0
        for step, count in enumerate(counts, 1):
            for k in range(0, count, BATCH):
                size = min(BATCH, count - k)
                self.runs.append(Run(*(slice(at, at + size) for at in (done, k, k + step))))
                done += size
        first = np.concatenate([self.order[run.first] for run in self.runs])
        second = np.concatenate([self.order[run.second] for run in self.runs])
        super().__init__(width, (first, second))
        self.share = width / (2 * done)
        #: The rows of each pair's three entries.
        self.rows = np.column_stack([first, second, width + np.arange(done)])

    def batches(
        self, scalars: Any, matrices: Any, around: np.ndarray, skip: int, gaps: Gaps | None
    ) -> Iterator[Any]:
        """Each run with the inputs of `pair_program`. `around` has the series in `order`."""
        shared = np.broadcast_to(scalars, (len(self.rows), len(scalars)))
        table = np.hstack([shared, *(self.of(matrix)[self.rows] for matrix in matrices)])
        counted = 1.0 * (np.arange(around.shape[1]) >= skip)
        for run in self.runs:
            INTERRUPTS.check()
            columns = [around[run.first], around[run.second], counted]
            if gaps:
                i, j, both = self.rows[run.pairs].T
                columns[2] = counted * ~(gaps.missing[i] | gaps.missing[j])
                covariances = gaps.at(self.left, self.right)
                columns += [covariances[i], covariances[j], covariances[both]]
            yield run, (table[run.pairs], columns)


@cache
def pair_program(form: Form, given: bool, gaps: bool) -> Program:
    """The likelihood of two series. Its scalars are the weights in use, and the entries (1, 1),
    (2, 2) and (1, 2) of each matrix of a `given` state. Without one they are those of an offset to
    the target's moment estimate.

    Its columns are the shocks, whether a period counts, and those entries of any `gaps`.
    """
    with BUILDING:
        parameters = [pt.dscalar() for _ in form.used]
        matrices = [[pt.dscalar() for _ in range(3)] for _ in range(3 if given else 1)]
        columns = [pt.dvector() for _ in range(6 if gaps else 3)]
        z, counted, unseen = columns[:2], columns[2], columns[3:] or [0.0] * 3
        p, n = form.weights(parameters), [pt.minimum(shock, 0) for shock in z]

        def entry(k: int, news: Any, moment: Any, falls: Any, own: bool = False) -> Any:
            target = matrices[0][k] + (0.0 if given else moment)
            usual, first = (m[k] for m in matrices[1:]) if given else (pt.mean(falls), target)
            return path_of(p, first, target, news, falls - usual if form.asymmetric else None, own)

        q = [entry(k, z[k] ** 2 + unseen[k], 1.0, n[k] ** 2, form.scaled) for k in (0, 1)]
        roots = [pt.sqrt(own) if form.scaled else 1.0 for own in q]
        u = [z[k] * roots[k] for k in (0, 1)]
        moment = pt.mean(u[0] * u[1]) / pt.sqrt(pt.mean(u[0] ** 2) * pt.mean(u[1] ** 2))
        both = entry(2, u[0] * u[1] + unseen[2] * roots[0] * roots[1], moment, n[0] * n[1])
        if not form.tied:
            both, q = both / pt.sqrt(q[0] * q[1]), [1.0, 1.0]
        determinant = q[0] * q[1] - both**2
        square = (q[1] * z[0] ** 2 - 2 * both * z[0] * z[1] + q[0] * z[1] ** 2) / determinant
        term = symbolic_elliptical(square, p.nu if form.student else None, 2)
        term = pt.switch(counted > 0, term - pt.log(determinant) / 2, 0)
        settings = [scalar for matrix in matrices for scalar in matrix]
        return Program(parameters, settings, columns, {"term": term, "total": pt.sum(term)})


def pair_terms(
    form: Form, ring: Ring, p: Weights, z: np.ndarray, start: State, gaps: Gaps | None
) -> np.ndarray:
    kernel = pair_program(form, True, bool(gaps)).values("term")
    batches = ring.batches([p[k] for k in form.used], start, z[ring.order], 0, gaps)
    terms = sum(kernel(*inputs)[1][0].sum(axis=0) for _, inputs in batches)
    if gaps:  # A series whose partner is missing counts by itself.
        alone = elliptical(z**2, p.nu, 1)[0] * ~gaps.missing
        i, j = ring.pairs
        terms += (alone[i] * gaps.missing[j] + alone[j] * gaps.missing[i]).sum(axis=0)
    return np.asarray(terms * ring.share)


class Composite(Profile):
    entries: Ring

    @cached_property
    def _around(self) -> np.ndarray:
        return np.asarray(self.z[self.entries.order])

    def _batches(self, p: Weights) -> Iterator[Any]:
        weights = [p[k] for k in self.form.used]
        return self.entries.batches(weights, [self.offset], self._around, self.skip, self.gaps)

    @property
    def _program(self) -> Program:
        return pair_program(self.form, False, bool(self.gaps))

    def _summed(self, kernel: Any, p: Weights) -> Any:
        totals = np.vstack([kernel(*inputs)[0] for _, inputs in self._batches(p)])
        return totals.sum(axis=0) * self.entries.share

    def height(self, p: Weights) -> float:
        return float(self._summed(self._program.values("total"), p)[0])

    def gradient(self, p: Weights) -> tuple[float, np.ndarray]:
        jet = self._summed(self._program.derivatives("total", hessian=False), p)
        return jet[0], np.bincount(self.form.used, jet[1:], len(p))

    def pull(self, p: Weights, by_z: bool = False) -> Pull:
        ring, program, used = self.entries, self._program, self.form.used
        terms, around, by_scalars = np.zeros(len(self.z[0])), np.zeros(self._around.shape), []
        for run, (scalars, columns) in self._batches(p):
            terms += program.values("term")(scalars, columns)[1][0].sum(axis=0) * ring.share
            shares = np.full((len(scalars), 1), ring.share)
            own, by_columns = pulled_back(program, ("total",), scalars, columns, [shares])
            by_scalars.append(own)
            around[run.first] += by_columns[0]
            around[run.second] += by_columns[1]
        every, slopes = np.vstack(by_scalars), np.zeros(self.z.shape)
        for series, row in zip(ring.order, around, strict=True):
            slopes[series] += row
        by_weights = np.bincount(used, every[:, : len(used)].sum(axis=0), len(p))
        by_target = np.bincount(ring.rows.ravel(), every[:, -3:].ravel())
        return Pull(terms, by_weights, by_target, slopes if by_z else None)
