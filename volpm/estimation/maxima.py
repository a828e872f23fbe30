"""Hand likelihoods to the native search, and read what it found."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from volpm.engine.calling import INTERRUPTS, Callback, address, doubles_at
from volpm.engine.native.routine import Packed, native
from volpm.engine.solve.newton import Reason
from volpm.engine.solve.objective import COLUMNS, RESULTS, SCALARS, Watch
from volpm.estimation import search
from volpm.estimation.checks import check_estimable, fewest_observations
from volpm.estimation.restarts import Role
from volpm.estimation.search import FACTS, Phase, Plan
from volpm.estimation.starts import PointTable, point_table
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.programs import GAUGES, ModelProgram
from volpm.models.tree.specification import Specification

#: Values by position, as `Layout.checked` gives them.
Values = Mapping[int, float]
#: What to compute at each estimate: the robust covariance of a Gaussian likelihood, the state
#: after the sample, or nothing.
ByProduct = Literal["covariance", "state"] | None

_NO_POINT = np.empty(0)


class Maxima(NamedTuple):
    """Where the searches of some samples ended: `ends` has a row for each, as `search` lays out."""

    ends: np.ndarray
    size: int
    constraints: int

    def vector(self, which: int) -> np.ndarray:
        return self.ends[..., FACTS + which * self.size : FACTS + (which + 1) * self.size]

    @property
    def facts(self) -> list[float]:
        return list(self.ends[:FACTS].tolist())

    @property
    def theta(self) -> np.ndarray:
        return self.vector(0)

    @property
    def rival(self) -> np.ndarray:
        return self.vector(1)

    @property
    def at_bound(self) -> np.ndarray:
        return np.asarray(self.vector(2) > 0)

    @property
    def prices(self) -> np.ndarray:
        first = FACTS + 3 * self.size
        return self.ends[..., first : first + self.constraints]

    @property
    def slacks(self) -> np.ndarray:
        first = FACTS + 3 * self.size + self.constraints
        return self.ends[..., first : first + self.constraints]

    @property
    def by_product(self) -> np.ndarray:
        return self.ends[..., FACTS + 3 * self.size + 2 * self.constraints :]

    def row(self, member: int) -> Maxima:
        return Maxima(self.ends[member], self.size, self.constraints)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.watch = Packed(Watch(INTERRUPTS.poll.address, INTERRUPTS.halted))


_THREAD = _Thread()


def _run(
    plan: Packed,
    spans: Any,
    given: Any,
    initial: Values,
    chained: bool = False,
    by_product: int = 0,
) -> Maxima:
    count, constraints = len(plan.record.powers), plan.record.constraints
    ends = np.zeros((len(spans), FACTS + 3 * count + 2 * constraints + by_product))
    first = np.array([initial.get(k, math.nan) for k in range(count)]) if initial else _NO_POINT
    samples = (np.asarray(spans, np.int64), np.asarray(given, float))
    native(search.search)(plan, _THREAD.watch, *samples, first, chained, ends)
    INTERRUPTS.raise_pending()
    return Maxima(ends, count, constraints)


class Searcher:
    """The search of one model's likelihoods, with the parameters at `fixed` left out.

    It climbs the model's own loop, or with `scoring` that of the scores' outer product.

    Attributes
    ----------
    table : PointTable or None
        Without one, each sample is searched alone, from starting points of its own.
    centred : bool
        Whether there is a table and no mean to estimate. The search can then measure and screen
        the returns itself.
    """

    def __init__(
        self,
        model: Specification,
        program: ModelProgram,
        fixed: tuple[int, ...],
        by_product: ByProduct = None,
        scoring: bool = False,
        phase: Phase = Phase.WHOLE,
    ) -> None:
        self.model, self.program, self.phase = model, program, phase
        self.count = len(model.layout)
        self.free = np.ones(self.count, dtype=bool)
        self.free[[*fixed, *model.unsearched]] = False
        self.free.flags.writeable = False
        self.table = None if model.width > 1 or scoring or phase else point_table(model)
        self.centred = self.table is not None and not np.isnan(self.table.factors).any()
        self.centred &= not model.having("start").any()
        self.fewest = fewest_observations(model, program, len(fixed))
        self.loop = self.glance = self.by_product = None
        if model.dependence.in_step:
            self.loop = program.scoring if scoring else program.climbing
            if program.wide and not program.foreign:
                self.glance = program.values("total", *program.slacks)
            if by_product == "covariance" and model.gaussian and not model.unsearched:
                self.by_product = program.gaussian_information
            elif by_product == "state" and program.slots:
                self.by_product = program.carrying()
        self.sandwiched = by_product == "covariance" and self.by_product is not None
        #: Parameters carry a power of the returns' unit. Other units are each sample's own.
        self.powers = np.zeros((self.count, 1 + self.count))
        if model.width == 1:
            self.powers[:] = np.column_stack(model.layout.powers)
        # A phase of a search starts from each sample's own point.
        self._usual = PointTable.fixed([np.full(self.count, math.nan)]) if phase else self.table
        # Toward a power of 0 the likelihood has narrow ridges, which rough climbs do not follow.
        rough = self.loop and not scoring and not model.having("power")[self.free].any()
        self._share(search.WANTED if rough else 0)

    def _share(self, scouting: int) -> None:
        """Make the plan that serves every call, if one can."""
        self._scouting, shared = scouting, None
        if self.loop and self._usual and not (self.program.foreign or self.program.wide):
            shared = self._plan(self.loop.code.address, self._usual, [0, 0])
        self._shared = shared

    def _plan(self, loop: int, table: PointTable, callbacks: list[int]) -> Packed:
        layout, (free,) = self.model.layout, self.free.nonzero()
        roles = [Role.__members__.get(role.upper(), Role.OTHER) for role in self.model.roles[free]]
        plan = Plan(
            loop,
            self.glance.code.address if self.glance else 0,
            self.by_product.code.address if self.by_product else 0,
            self._scouting,
            self.program.lanes,
            self.sandwiched,
            np.array(callbacks, np.int64),
            self.model.gaussian and len(self.model.drivers) == 1,
            not all(family.smooth_in_mean for family in self.model.families),
            self.phase,
            self.program.scalars,
            len(self.program.constraints),
            table.far,
            free.astype(np.int64),
            np.array(roles, np.int64),
            np.array([layout.lower, layout.upper]),
            layout.strict.astype(float),
            self.powers,
            *map(np.ascontiguousarray, table[:3]),
        )
        return Packed(plan)

    def given(self, likelihood: Likelihood, fixed: Values, measure: bool = False) -> list[float]:
        """A sample's row for `search`, once it is checked. To `measure` is to leave it nothing."""
        model, theta, d, units = self.model, [0.0] * self.count, math.nan, []
        if model.width > 1 or model.graph:
            d = 0.0
        elif measure or not self.centred or model.terms or likelihood.nobs < self.fewest:
            check_estimable(likelihood, fixed)
            values, variance = likelihood.mean_start
            d = 0.5 * math.log(variance)
            for k, value in model.layout.assign(values).items():
                theta[k] = value
        for k, value in fixed.items():
            theta[k] = value
        if model.width > 1 or model.terms:
            units = (np.column_stack(model.units(likelihood)) - d * self.powers).ravel().tolist()
        return [d, *theta, likelihood.skip, *likelihood.settings, *units]

    def run(
        self,
        spans: Any,
        given: Any,
        initial: Values,
        chained: bool = False,
        table: PointTable | None = None,
    ) -> Maxima:
        """Search by the loop. The columns at the addresses in `spans` must outlive the call."""
        plan = self._shared
        extra = self.by_product.results if self.by_product else 0
        table = table or self._usual
        assert self.loop and table
        if plan is None or table is not self._usual:
            kernels = (self.loop, self.by_product)
            served = [k and k.callback(INTERRUPTS.errors, INTERRUPTS.halt) for k in kernels]
            plan = self._plan(
                self.loop.code.address, table, [s.address if s else 0 for s in served]
            )
        maxima = _run(plan, spans, given, initial, chained, extra)
        if (
            plan.record.scouting < 0
            and search.WANTED in maxima.ends[:, search.EVALUATIONS].tolist()
        ):
            self._share(loop.code.address if (loop := self.program.scouting) else 0)
            return self.run(spans, given, initial, chained, table)
        return maxima

    def run_one(
        self, likelihood: Likelihood, given: list[float], initial: Values, table: PointTable | None
    ) -> Maxima:
        spans = [span_of(likelihood)]
        if self.loop:
            return self.run(spans, [given], initial, False, table).row(0)
        jets = likelihood.correlated_jets(np.array(given[1 : 1 + self.count]))

        def evaluate(theta: np.ndarray) -> np.ndarray:
            jets.scalars[: self.count] = theta
            return jets.run()

        assert table
        loop = as_loop(evaluate, self.count)
        return _run(self._plan(loop.address, table, [0, 0]), spans, [given], initial).row(0)


searcher = lru_cache(maxsize=256)(Searcher)


def span_of(likelihood: Likelihood) -> list[int]:
    columns = likelihood.columns
    return [len(columns[0]), *map(address, columns)]


def as_loop(evaluate: Callable[[np.ndarray], np.ndarray], count: int) -> Callback:
    """A Python function from `count` parameters to jets, in the place of a compiled loop."""

    def serve(request: int) -> None:
        fields = doubles_at(request, COLUMNS).view(np.int64).tolist()
        with np.errstate(all="ignore"):
            jets = evaluate(doubles_at(fields[SCALARS], count).copy()).ravel()
        doubles_at(fields[RESULTS], len(jets) + len(GAUGES))[:] = [*jets, 0.0, 1.0]

    return Callback(serve, INTERRUPTS.halt)


class Maximum(NamedTuple):
    """Where `maximise` ended. `multipliers` are positive for the constraints that bind."""

    point: np.ndarray
    value: float
    multipliers: np.ndarray
    reason: Reason


def maximise(
    evaluate: Callable[[np.ndarray], np.ndarray], start: np.ndarray, lower: Any, upper: Any
) -> Maximum:
    """The same search on any function, whose parameters are in their natural units.

    It gives a row for the objective and for each constraint: the value, the gradient and the flat
    Hessian.
    """
    count, start = len(start), np.clip(start, lower, upper)
    with np.errstate(all="ignore"):
        first = [evaluate(start)]
    constraints = len(first[0]) - 1
    loop = as_loop(lambda point: first.pop() if first else evaluate(point), count)
    plan = Plan(
        loop.address,
        0,
        0,
        0,
        0,
        False,
        np.zeros(2, np.int64),
        False,
        False,
        Phase.WHOLE,
        count,
        constraints,
        0,
        np.arange(count, dtype=np.int64),
        np.zeros(count, np.int64),
        np.array([lower, upper], dtype=float),
        np.zeros((2, count)),
        np.zeros((count, 1 + count)),
        *PointTable.fixed([start])[:3],
    )
    maxima = _run(Packed(plan), [[0]], np.zeros((1, 1 + count)), {}).row(0)
    facts = maxima.facts
    return Maximum(
        maxima.theta, facts[search.LOGLIK], maxima.prices, Reason(int(facts[search.REASON]))
    )
