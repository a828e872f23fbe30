"""The whole fit of any number of samples, as one native routine."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from volpm.engine.calling import address, doubles_at, invoke
from volpm.engine.native.language import IntegerMatrix, Integers, Matrix, Vector
from volpm.engine.solve.algebra import is_positive, sandwich
from volpm.engine.solve.newton import Position, Reason, maximise
from volpm.engine.solve.objective import CALLBACK, COLUMNS, RESULTS, SCALARS, Objective, Watch
from volpm.engine.solve.quadratic import Box
from volpm.estimation.restarts import STALE, Climb, dilution
from volpm.estimation.scouts import suits_scouts, visit

#: How far inside a strict bound an estimate stays, in its natural unit.
STRICT_GAP = 1e-10

#: A rough climb ends at a promise this small, or after so many evaluations.
ROUGHLY, BRIEFLY = 0.1, 25

#: An estimate within so many standard errors of zero may lie on a tie, or be running off.
NO_T_RATIO = 0.1

LOG_ROOT_2_PI_E = math.log(2 * math.pi * math.e) / 2

#: A sample's row of ends begins with these numbers. Then come, for every parameter, the estimate,
#: a rival maximum and whether it is on a bound; each constraint's price and slack; and what the
#: plan's `by_product` gives.
LOGLIK, REASON, EVALUATIONS, INVERTIBILITY, DOUBTFUL, OUTDONE, RIVAL_LOGLIK, VAGUE, FACTS = range(9)

#: In place of the address of a loop that has yet to be compiled. A search that needs it ends, with
#: this as its number of evaluations.
WANTED = -1


class Phase(IntEnum):
    """The whole search; one rough climb from the first point; or a full one from every point."""

    WHOLE = 0
    SCOUTING = 1
    FINISHING = 2


@dataclass
class Plan:
    """What all samples of a model share. ``d`` is a sample's log standard deviation.

    Attributes
    ----------
    loop, glance, by_product : int
        The addresses of the loop that is climbed, of the `Objective`'s glance at it, and of one to
        run at the estimate. The last two may be 0.
    scouting, lanes : int
        The address of a loop for rough climbs, or 0 or `WANTED`; and its number of lanes.
    sandwiched : bool
        Whether the by-product gives a bread and a meat. Their sandwich then replaces the bread, and
        is NaN where it needs a closer look.
    callbacks : vector
        Those of the loop and the by_product.
    gaussian : bool
        Whether the likelihood is a Gaussian one of the first column alone.
    wary : bool
        Whether the first maximum is always in doubt. Where the news has a pole at zero, the
        smallest returns are wild, and no gauge shows them.
    phase : Phase
    scalars, constraints, far : int
        How many there are. The `far` starting points come last.
    free, roles : vectors
        The position of each parameter to estimate, and its `Role`.
    bounds, strict : matrices
        The lower and the upper bounds, and which of them are excluded.
    powers : matrix
        Parameter ``k`` has the unit ``exp(d powers[k] @ (1, theta))``, times a sample's own.
    factors, exponents, slopes : matrices
        A row for each starting point, which is ``factor exp(d exponent) + d slope``.
    """

    loop: int
    glance: int
    by_product: int
    scouting: int
    lanes: int
    sandwiched: bool
    callbacks: Integers
    gaussian: bool
    wary: bool
    phase: int
    scalars: int
    constraints: int
    far: int
    free: Integers
    roles: Integers
    bounds: Matrix
    strict: Matrix
    powers: Matrix
    factors: Matrix
    exponents: Matrix
    slopes: Matrix


def search(
    plan: Plan,
    watch: Watch,
    spans: IntegerMatrix,
    given: Matrix,
    initial: Vector,
    chained: bool,
    ends: Matrix,
) -> None:
    """Fill a row of `ends` for each sample.

    Parameters
    ----------
    spans : matrix
        For each sample: its length, and the address of each column.
    given : matrix
        For each, or one row for all: its ``d``, the loops' scalars, and any log units of its own,
        laid out as the plan's `powers`. Among the scalars a fixed parameter has its value, and a
        free one the value to start from where the plan has NaN. A ``d`` of NaN stands for that of
        the returns themselves; if those look unfit, the sample is left `NOT_FINITE`.
    initial : vector
        Unless it is empty, the first point to try; the plan's first fills in for NaN.
    chained : bool
        Whether each estimate is the first point for the next sample.
    """
    for member in range(len(ends)):
        span, own, end = spans[member], given[member % len(given)], ends[member]
        d = _log_deviation(doubles_at(span[1], span[0])) if math.isnan(own[0]) else own[0]
        if watch.allows(span[0]) and not math.isnan(d):
            _search_one(plan, watch, span, d, own[1:], initial, end)
        if end[EVALUATIONS] == WANTED:
            return
        if chained and end[REASON] == Reason.CONVERGED:
            initial = end[FACTS : FACTS + len(plan.powers)]


def _log_deviation(y: Vector) -> float:
    """NaN for returns that `check_estimable` may refuse."""
    a, b, c, half = 0.0, 0.0, y[len(y) - 1] ** 2 * (len(y) % 2), len(y) // 2
    for t in range(half):  # Two sums do not wait for each other.
        a, b = a + y[t] ** 2, b + y[half + t] ** 2
    variance = (a + b + c) / len(y)
    if variance > 1e-99 and variance < 1e99:
        for t in range(len(y)):
            if abs(y[t] - y[0]) > 1e-8 * abs(y[0]):
                return math.log(variance) / 2
    return math.nan


def _has_stale_run(y: Vector) -> bool:
    for block in range(len(y) // STALE):  # Such a run covers the end of a block.
        first = STALE * block + STALE - 1
        last = first
        if not y[first]:
            while first and not y[first - 1]:
                first -= 1
            while last + 1 < len(y) and not y[last + 1]:
                last += 1
            if last - first + 1 >= STALE * dilution(len(y)):
                return True
    return False


def _search_one(
    plan: Plan, watch: Watch, span: Integers, d: float, given: Vector, initial: Vector, end: Vector
) -> None:
    free, count, size, rows = plan.free, len(plan.powers), len(plan.free), 1 + plan.constraints
    scalars, units = given[: plan.scalars], given[plan.scalars :]
    theta, width = scalars.copy(), 1 + count + count**2
    results, request = np.zeros(rows * width + 2), np.zeros(COLUMNS + 2 * len(span), np.int64)
    request[0], request[1], request[CALLBACK] = span[0], 1, plan.callbacks[0]
    request[SCALARS], request[RESULTS] = address(theta), address(results)
    for k in range(len(span) - 1):
        request[COLUMNS + 2 * k] = span[1 + k]

    logs = d * plan.powers
    logs.ravel()[: len(units)] += units
    held, unit, exponents = scalars[:count].copy(), np.zeros(size), np.zeros((size, size))
    held[free] = 0.0
    for i in range(size):
        unit[i] = math.exp(logs[free[i], 0] + logs[free[i], 1:] @ held)
        exponents[i] = logs[free[i], 1:][free]
    jets = results[: rows * width].reshape(rows, width)
    objective = Objective(
        plan.loop, plan.glance, request, theta, jets, count, free, unit, exponents, unit[:0], watch
    )
    box = Box(
        plan.bounds[0][free] / unit + STRICT_GAP * plan.strict[0][free],
        plan.bounds[1][free] / unit - STRICT_GAP * plan.strict[1][free],
    )

    starts = np.zeros((1 + len(plan.factors), count))
    starts[1:] = plan.factors * np.exp(d * plan.exponents) + d * plan.slopes
    for k in range(1, len(starts)):
        starts[k] = np.where(np.isnan(starts[k]), scalars[:count], starts[k])
    if len(initial):
        starts[0] = np.where(np.isnan(initial), starts[1], initial)

    shape = 1 + size + size**2
    best = Position(np.zeros(size), np.zeros((rows, shape)), np.zeros(rows - 1))
    rival = Position(best.point.copy(), best.jets.copy(), best.prices.copy())
    trial = Position(best.point.copy(), best.jets.copy(), best.prices.copy())
    flat, stale = -math.inf, False
    if plan.gaussian:  # The scalar after the parameters is the number of periods left out.
        flat = -(span[0] - scalars[count]) * (d + LOG_ROOT_2_PI_E)
    if len(span) > 1:
        stale = _has_stale_run(doubles_at(span[1], span[0]))
    gauges, heights = results[rows * width :], np.zeros(len(starts))
    climb = Climb(objective, box, plan.roles, gauges, flat, stale, best, rival, trial, heights)
    if plan.phase == Phase.SCOUTING:
        objective.enough = ROUGHLY
        objective.locate(starts[1], best.point)
        maximise(objective, box, best, True, BRIEFLY)
    elif plan.phase == Phase.FINISHING:
        climb.finish(starts[1:])
    elif not _highest(plan, climb, starts[0 if len(initial) else 1 :]):
        end[EVALUATIONS] = WANTED
        return
    _report(plan, climb, end)
    if plan.by_product and best.reason != Reason.NOT_FINITE and not watch.halted[0]:
        by_product = end[FACTS + 3 * count + 2 * plan.constraints :]
        request[RESULTS], request[CALLBACK] = address(by_product), plan.callbacks[1]
        invoke(plan.by_product, address(request))
        if plan.sandwiched:
            bread = by_product[: count**2].reshape(count, count)
            if not sandwich(bread, by_product[count**2 :].reshape(count, count), free, bread):
                bread[:] = math.nan


def _highest(plan: Plan, climb: Climb, starts: Matrix) -> bool:
    """Search from the first start, and from others if its end is in doubt. False if that takes a
    loop which is `WANTED`.
    """
    near = len(starts) - plan.far
    done = climb.begin(starts[:near])
    if climb.best.reason != Reason.NOT_FINITE:
        if not (plan.wary or climb.in_doubt()):
            return True
        loop = plan.scouting if done < len(starts) and suits_scouts(climb) else 0
        if loop == WANTED:
            return False
        last = len(starts) if climb.rough() else near
        visit(climb, loop, plan.lanes, starts[done:last], near - done)
        if last < len(starts) and (climb.rough() or climb.uneven()):
            visit(climb, loop, plan.lanes, starts[last:], 0)
    climb.conclude()
    return True


def _is_vague(best: Position, box: Box) -> bool:
    """Whether some parameters off their bounds, alone or together, have next to no t-ratio."""
    size = len(best.point)
    curvature = np.zeros((size, size))
    best.curvature(curvature)
    for i in range(size):
        for j in range(size):
            if box.touches(best.point, i) or box.touches(best.point, j):
                curvature[i, j] = 1.0 if i == j else 0.0
            else:
                curvature[i, j] *= best.point[i] * best.point[j]
        curvature[i, i] -= NO_T_RATIO**2
    return not is_positive(curvature)


def _report(plan: Plan, climb: Climb, end: Vector) -> None:
    """Leave the estimate among the objective's scalars too."""
    best, objective, count = climb.best, climb.objective, len(plan.powers)
    end[LOGLIK], end[REASON], end[EVALUATIONS] = best.value, best.reason, objective.evaluations
    end[INVERTIBILITY], end[DOUBTFUL] = climb.invertibility, climb.doubtful
    end[OUTDONE], end[VAGUE] = climb.failed > best.value, _is_vague(best, climb.box)
    end[RIVAL_LOGLIK] = climb.rival.value if climb.rival.reason else math.nan
    theta, vectors = objective.scalars[:count], end[FACTS : FACTS + 3 * count].reshape(3, count)
    objective.place(climb.rival.point)
    vectors[1] = theta
    objective.place(best.point)
    Box(plan.bounds[0], plan.bounds[1]).clip(theta)  # to the last bit
    vectors[0] = theta
    for i in range(len(plan.free)):
        vectors[2, plan.free[i]] = climb.box.touches(best.point, i)
    limits = end[FACTS + 3 * count :][: 2 * plan.constraints].reshape(2, plan.constraints)
    limits[0], limits[1] = best.prices, best.jets[1:, 0]
