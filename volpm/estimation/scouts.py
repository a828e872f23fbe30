"""Further starting points, climbed roughly and all at once. These are native routines.

A scout ends once it has plainly entered a known basin, or is hopeless. Only those that may lead to
a new maximum near the top are finished, by the exact search.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from volpm.engine.codegen.lanes import KEPT
from volpm.engine.native.language import Integers, Matrix, Vector
from volpm.engine.solve.lanes import Lanes
from volpm.engine.solve.newton import Position, Reason
from volpm.engine.solve.quadratic import Box
from volpm.estimation.restarts import HOPELESS, PATIENCE, Climb, Role

#: A scout is in a maximum's basin if it aims within so many squared standard errors of it, by the
#: curvature at either place, and from less than `BELOW` under it.
NEAR, BELOW = 2.0, 10.0

#: Single precision may put a height this far above the true one.
BLUR = 0.02

#: An end this far below the best is not finished.
WITHIN = 5.0

#: A scout is given up if it would need so many more steps at its pace to come `WITHIN` the best.
STEPS = 20.0

#: In a shorter sample, rough climbs miss maxima that exact ones find.
FEWEST_PERIODS = 750


@dataclass
class Scouts:
    """`peaks` has a row for each of `known` maxima: its point, its height and its flat curvature.

    Those that are `holding` keep their memory where it began, until they have found the rest.
    """

    climb: Climb
    lanes: Lanes
    peaks: Matrix
    holding: Integers
    known: int = 0

    def run(self, starts: Matrix) -> None:
        climb, lanes, count = self.climb, self.lanes, len(starts)
        active, size = np.zeros(count, np.int64), len(climb.roles)
        box, memory = Box(np.zeros(size), np.zeros(size)), climb.roles == Role.MEMORY
        for k in range(count):
            active[k] = k
            climb.objective.locate(starts[k], lanes.trials[k])
            climb.box.clip(lanes.trials[k])
        self.remember(climb.best)
        beyond_range = False
        for turn in range(PATIENCE):
            if not count or not lanes.evaluate(active[:count]):
                return
            going, count = count, 0
            if not turn:  # A few starts explode. Where most do, the units defeat single precision.
                beyond_range = 2 * np.isnan(lanes.fresh[:, 0]).sum() > going
            for at in range(going):
                k = active[at]
                box.lower[:] = np.where(memory * self.holding[k], lanes.trials[k], climb.box.lower)
                box.upper[:] = np.where(memory * self.holding[k], lanes.trials[k], climb.box.upper)
                reason = lanes.advance(k, box)
                if reason == Reason.NOT_FINITE:
                    if beyond_range:
                        climb.visit(starts[k], self.holding[k] > 0)
                elif self.goes_on(k, reason, turn == PATIENCE - 1):
                    active[count] = k
                    count += 1

    def goes_on(self, k: int, reason: int, last: bool) -> bool:
        climb, lanes = self.climb, self.lanes
        height, ended = lanes.jets[k, 0], last or reason != Reason.EXHAUSTED
        top = climb.best.value if climb.best.reason == Reason.CONVERGED else -math.inf
        inside = not self.standing_outside(k)
        if self.holding[k]:
            if height + (0.0 if ended else STEPS * lanes.paces[k]) < top - HOPELESS and inside:
                return False
            if ended and not last:
                self.holding[k], lanes.lengths[k], lanes.fresh[k] = 0, 0.0, lanes.jets[k]
                lanes.trials[k] = lanes.points[k]
                return self.goes_on(k, lanes.advance(k, climb.box), False)
            if not ended:
                return True
        for peak in range(self.known):
            if inside and self.in_basin(k, self.peaks[peak]):
                climb.record(self.peaks[peak, lanes.points.shape[1]])
                return False
        if not ended:
            return not inside or height + STEPS * lanes.paces[k] > top - WITHIN
        climb.trial.point[:] = lanes.points[k]
        if height > top - WITHIN or not inside:
            climb.explore()
        elif reason == Reason.CONVERGED:
            climb.trial.jets.ravel()[:], climb.trial.reason = lanes.jets[k], reason
            climb.record(height)
        else:
            climb.failed, climb.trial.reason = max(climb.failed, height), reason
        self.remember(climb.trial)
        return False

    def standing_outside(self, k: int) -> bool:
        rows, jets = len(self.climb.best.jets), self.lanes.jets[k]
        return bool((jets.reshape(rows, len(jets) // rows)[1:, 0] < -1e-3).any())

    def remember(self, end: Position) -> None:
        if end.reason == Reason.CONVERGED:
            size, peak = len(end.point), self.peaks[self.known]
            peak[:size], peak[size] = end.point, end.value
            end.curvature(peak[1 + size :].reshape(size, size))
            self.known += 1

    def in_basin(self, k: int, peak: Vector) -> bool:
        lanes, size = self.lanes, self.lanes.points.shape[1]
        if not (lanes.jets[k, 0] > peak[size] - BELOW and lanes.jets[k, 0] < peak[size] + BLUR):
            return False
        gap = lanes.trials[k] - peak[:size]
        there = gap @ (peak[1 + size :].reshape(size, size) @ gap)
        here = gap @ (lanes.jets[k, 1 + size : len(peak)].reshape(size, size) @ gap)
        return bool(max(abs(there), abs(here)) < NEAR)


def suits_scouts(climb: Climb) -> bool:
    """Not where the maxima lie in corners that only the exact curvature leads to: in a short
    sample, with stale prices, or after a first search that failed.
    """
    sound = climb.best.reason == Reason.CONVERGED and not (climb.stale or climb.inside)
    return sound and bool(climb.objective.request[0] >= FEWEST_PERIODS)


def visit(climb: Climb, loop: int, width: int, starts: Matrix, near: int) -> None:
    """Search from each of `starts`, of which the first are `near` ones: in lanes, if there is a
    `loop`, and otherwise one after another.
    """
    if not loop:
        for k in range(len(starts)):
            climb.visit(starts[k], k < near)
        return
    count, size, (rows, shape) = len(starts), len(climb.roles), climb.best.jets.shape
    lanes = Lanes(
        climb.objective,
        loop,
        width,
        np.zeros(KEPT),
        np.zeros((count, size)),
        np.zeros((count, rows * shape)),
        np.zeros((count, size)),
        np.zeros((count, rows * shape)),
        np.zeros((count, size)),
        np.zeros((count, rows - 1)),
        np.zeros((count, rows - 1)),
        np.zeros((count, size), np.int64),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
    )
    holding = np.zeros(count, np.int64)
    holding[:near] = int((climb.roles == Role.MEMORY).any())
    Scouts(climb, lanes, np.zeros((1 + count, shape)), holding).run(starts)
