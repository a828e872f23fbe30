"""The zeros at which a model's parameters can no longer be told apart, found from its graph.

There the likelihood has a ridge: the exact scores of a long series are linearly dependent. More
zeros never restore the rank, so the smallest such sets describe them all.
"""

from __future__ import annotations

from contextlib import nullcontext
from functools import cached_property, lru_cache
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from volpm.engine.calling import one_blas_thread
from volpm.estimation.estimate import Estimate
from volpm.models.core.step import StartKind
from volpm.models.tree.programs import program_of, scalars_of
from volpm.models.tree.specification import Specification
from volpm.progress import WAITING

#: The probe's periods, and how many of the last are read: by then the start is forgotten.
PERIODS, READ = 4000, 600

#: Singular values below this count as zero, where each score has the norm 1 off the ridge.
NEGLIGIBLE = 1e-7

#: The search for ridges ends after so many.
MOST_RIDGES = 12

#: The roles of the parameters that no ridge sets to zero.
LEVELS = ("level", "intercept")
KEPT = (*LEVELS, "power", "shape", "start", "measurement")


class Ridge(NamedTuple):
    """Where the `zeros` are zero, the `lost` parameters can move together without any effect.

    Holding the `pivots` among them stops that. The `idle` pivots are those that do nothing even
    while the zeros are held, as GARCH's beta without news.
    """

    zeros: tuple[int, ...]
    lost: tuple[int, ...]
    pivots: tuple[int, ...]
    idle: tuple[int, ...]

    @property
    def involved(self) -> frozenset[int]:
        return frozenset((*self.zeros, *self.lost))


class Probe:
    """A model of one series on made-up data, at a point in no special position.

    Only the parameters at `free` count, and those at `zero` are fixed there. A model that is bound
    to its data is probed on those, near the `estimate` that it must be given.
    """

    def __init__(
        self,
        model: Specification,
        start: StartKind,
        free: tuple[int, ...],
        zero: tuple[int, ...],
        estimate: Estimate | None = None,
    ) -> None:
        self.model, self.program = model, program_of(model, start)
        generator, layout = np.random.default_rng(0), model.layout
        if estimate is None:
            self.columns = [
                generator.standard_normal(PERIODS),
                *generator.uniform(0.3, 1.0, (len(model.terms), PERIODS)),
            ]
            point, units = np.nan_to_num(next(model.points_at(1.0))), np.ones(1)
            self.settings = (1.0,) * (self.program.scalars - len(point) - 1)
        else:
            likelihood, theta = estimate.likelihood, estimate.theta
            self.columns, self.settings = list(likelihood.columns), likelihood.settings
            # Nearer zero, a recursion forgets its start sooner.
            inside = (layout.lower < 0.8 * theta) & (0.8 * theta < layout.upper)
            point, units = np.where(inside, 0.8, 1.0) * theta, np.exp(model.units(likelihood)[0])
        shares = generator.uniform(0.04, 0.08, len(point)) / [len(b.labels) for b in layout.owners]
        self.point = np.where(
            point == 0, np.where(layout.upper > 0, shares, -shares) * units, point
        )
        self.point[list(zero)] = 0
        self.read = min(READ, len(self.columns[0]) // 2)
        self.free = np.array([k for k in free if model.roles[k] != "start"], dtype=int)
        self.norms = np.ones(len(self.free))
        self.norms = np.linalg.norm(self._scores(()), axis=0)
        # A parameter that does nothing even here says nothing of any hypothesis.
        self.free, self.norms = self.free[self.norms > 0], self.norms[self.norms > 0]
        self._ridges: dict[tuple[int, ...], Ridge | None] = {}

    def _scores(self, zeros: tuple[int, ...]) -> np.ndarray:
        point, kernel = self.point.copy(), self.program.period_gradients("loglik")
        point[list(zeros)] = 0
        paths = kernel(scalars_of(point, 0, self.settings), self.columns)[1]
        return np.asarray(paths[self.free, -self.read :].T / self.norms)

    def _null_space(self, zeros: tuple[int, ...]) -> np.ndarray | None:
        """Its directions as rows, or None where the model breaks down."""
        if not len(self.free) or not np.isfinite(scores := self._scores(zeros)).all():
            return None
        _, values, directions = np.linalg.svd(scores, full_matrices=False)
        return np.asarray(directions[values < NEGLIGIBLE])

    def ridge(self, zeros: tuple[int, ...]) -> Ridge | None:
        """The ridge that these zeros make, if any."""
        if zeros not in self._ridges:
            self._ridges[zeros] = self._ridge(zeros)
        return self._ridges[zeros]

    @cached_property
    def _always(self) -> np.ndarray | None:
        return self._null_space(())

    def _ridge(self, zeros: tuple[int, ...]) -> Ridge | None:
        null, always = self._null_space(zeros), self._always
        if null is None or always is None or len(null) <= len(always):
            return None
        lost = np.flatnonzero(np.abs(null).max(axis=0) > 1e-5).tolist()
        roles, tested = self.model.roles[self.free], np.isin(self.free, zeros)
        last = {j: (roles[j] in LEVELS, roles[j] in KEPT) for j in lost}
        # The directions that leave the zeros alone give the idle pivots, and the zeros the rest.
        _, values, mixtures = np.linalg.svd(null[:, tested].T)
        alone = mixtures[np.sum(values > 1e-5) :] @ null
        idle = _spanning(alone, sorted(lost, key=last.__getitem__), [])
        pivots = _spanning(null, [j for j in lost if tested[j]], idle)
        return Ridge(zeros, *(tuple(self.free[sorted(at)].tolist()) for at in (lost, pivots, idle)))

    @cached_property
    def ridges(self) -> list[Ridge]:
        """Those of the smallest sets of zeros. Each next one avoids a zero of every earlier one."""
        # A wide model takes a thousand probes.
        with one_blas_thread() if self.program.wide else nullcontext(), WAITING.shown():
            return self._smallest()

    def _smallest(self) -> list[Ridge]:
        model = self.model
        if model.graph:  # Its roles are unknown, so single zeros and pairs are tried.
            optional = [k for k in self.free.tolist() if model.layout.owners[k].admits(0.0)]
            singles = [ridge for k in optional if (ridge := self.ridge((k,)))]
            rest = [k for k in optional if not self.ridge((k,))]
            pairs = islice(combinations(rest, 2), 10 * MOST_RIDGES)
            return [*singles, *filter(None, map(self.ridge, pairs))][:MOST_RIDGES]
        every: tuple[int, ...] = ()
        for k in self.free.tolist():
            idle = model.roles[k] not in KEPT and model.layout.owners[k].admits(0.0)
            if idle and self._null_space((*every, k)) is not None:
                every = (*every, k)
        ridges: list[Ridge] = []
        pending, seen = [every], {every}
        for allowed in pending:
            ridge = next((each for each in ridges if {*each.zeros} <= {*allowed}), None)
            if ridge is None and (ridge := self.ridge(allowed)):
                for k in allowed:
                    WAITING.show("Checking which parameters are identified")
                    ridge = self.ridge(_without(ridge.zeros, k)) or ridge
                ridges.append(ridge)
            if len(ridges) == MOST_RIDGES or len(seen) > 50 * MOST_RIDGES:
                break
            fresh = sorted({_without(allowed, k) for k in (ridge.zeros if ridge else ())} - seen)
            pending += fresh
            seen.update(fresh)
        return ridges


def _spanning(directions: np.ndarray, candidates: list[int], chosen: list[int]) -> list[int]:
    """The `chosen` columns, and each candidate in turn that adds to their rank."""
    for j in candidates if len(directions) else ():
        if np.linalg.matrix_rank(directions.take([*chosen, j], axis=1), 1e-5) > len(chosen):
            chosen = [*chosen, j]
    return chosen


def _without(zeros: tuple[int, ...], position: int) -> tuple[int, ...]:
    return tuple(k for k in zeros if k != position)


_probe = lru_cache(maxsize=64)(Probe)


def probe_of(estimate: Estimate) -> Probe:
    free, zero = estimate.estimated, ~estimate.decided & (estimate.theta == 0)
    positions = (tuple(np.flatnonzero(which).tolist()) for which in (free, zero))
    model = estimate.likelihood.model
    return _probe(model, estimate.likelihood.start, *positions, estimate if model.graph else None)


def typical_values(estimate: Estimate) -> np.ndarray:
    """The probe's point, in the units of the sample."""
    point = probe_of(estimate).point
    if estimate.likelihood.model.graph:
        return point
    offsets, slopes = estimate.likelihood.model.units(estimate.likelihood)
    return np.asarray(point * np.exp(offsets + slopes @ point))
