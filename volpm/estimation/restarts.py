"""The search from the first starting point, and from others when its end is in doubt.

These are native routines. Their thresholds separate the wrong first maxima from the right ones on
windows of real returns; `tests/estimation/test_highest_maximum.py` holds them to that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from volpm.engine.native.language import Integers, Matrix, Vector
from volpm.engine.solve.algebra import STIFF, invert
from volpm.engine.solve.newton import Position, Reason, maximise
from volpm.engine.solve.objective import Objective
from volpm.engine.solve.quadratic import Box

#: The largest standard error of a family's parameter, in its natural unit and relative to its
#: size where that exceeds 1, at which the likelihood still counts as sharp.
FLAT = 0.04

#: The Wald statistic of the news coefficients below which the memory is weakly identified.
WEAK = 30.0

#: News coefficients all below this size may be tracing a trend away from the start-up value.
FAINT = 0.015

#: So may a likelihood that stands less than this above that of a constant variance.
SLIGHT = 60.0

#: A restart this far below the best log-likelihood, with its beta held, is given up.
HOPELESS = 10.0

#: A shock of this many deviations can raise a maximum of its own, and so can this many zero
#: returns in a row.
WILD, STALE = 9.0, 10

#: A longer sample than this dilutes both, so their thresholds grow with it.
LONG = 5000

#: The evaluations after which a search ends, and after which a restart goes on only if it leads.
MAX_EVALUATIONS, PATIENCE = 300, 60

#: No restart begins once the evaluations times the entries of the Hessian exceed this. It binds
#: from some 25 parameters on, and a fixed one costs as much as a free one.
BUDGET = 1.5e6

#: Ends this near in log-likelihood are one maximum.
SAME = 1e-3

#: On a rough likelihood, so many searches do not confirm the best of more maxima than this.
FEW = 3

#: A rival is at most this far below the best log-likelihood, and this many standard errors away.
CLOSE, APART = 2.0, 4.0


class Role(IntEnum):
    """What the restarts know of a parameter."""

    OTHER = 0
    COVARIATE = 1
    LEVEL = 2
    MEMORY = 3
    SLOPE = 4


@dataclass
class Climb:
    """The searches of one likelihood.

    Attributes
    ----------
    gauges : vector
        Those of the objective's last pass. `eighth_powers` and `invertibility` are those of `best`.
    flat : float
        The log-likelihood of a constant variance, or minus infinity if that is not known.
    heights : vector
        Room for the log-likelihood at the end of each search. `ended` of them are filled.
    failed, unfinished : float
        The greatest height of a search that failed, and of one whose filter forgets its start.
    """

    objective: Objective
    box: Box
    roles: Integers
    gauges: Vector
    flat: float
    stale: bool
    best: Position
    rival: Position
    trial: Position
    heights: Vector
    ended: int = 0
    failed: float = -math.inf
    unfinished: float = -math.inf
    eighth_powers: float = 0.0
    invertibility: float = 1.0
    doubtful: bool = False
    inside: bool = False

    def begin(self, starts: Matrix) -> int:
        """Search from the first row of parameters that will do, and say how many it took."""
        for attempt in range(2 if len(self.best.prices) else 1):
            # Fixed values may put every start outside the constraints.
            self.inside = attempt > 0
            for k in range(len(starts)):
                self.place(starts[k])
                maximise(self.objective, self.box, self.trial, False, self.allowance())
                self.consider()
                if self.best.reason != Reason.NOT_FINITE:
                    return k + 1
        return len(starts)

    def visit(self, start: Vector, near: bool) -> None:
        """Search from one more point. Only the budget ends these: after a broken peg, ten can agree
        on a lower maximum.
        """
        if self.spent():
            self.doubtful = self.doubtful or near  # The doubt that called for this start remains.
        elif near:
            self.place(start)
            self.restart()
        else:
            self.objective.locate(start, self.trial.point)
            self.explore()

    def conclude(self) -> None:
        self.doubtful = self.doubtful or self.unconfirmed() or (self.spent() and self.uneven())
        self.judge_rival()

    def finish(self, starts: Matrix) -> None:
        """Leave the highest maximum in `best`, from points that rough climbs have reached."""
        for k in range(len(starts)):
            self.objective.locate(starts[k], self.trial.point)
            maximise(self.objective, self.box, self.trial, False, self.allowance())
            self.consider()
        self.doubtful = self.unfinished > self.best.value + 10 * SAME
        self.judge_rival()

    def judge_rival(self) -> None:
        if self.rival.value < self.best.value - CLOSE or not self.apart(self.rival):
            self.rival.reason = Reason.NOT_FINITE

    def allowance(self) -> int:
        """The evaluations of one search, which are fewer beyond 50 parameters."""
        affordable = int(BUDGET / 2 / (1 + self.objective.count**2))
        return min(MAX_EVALUATIONS, max(affordable, 100))

    def spent(self) -> bool:
        return self.objective.evaluations * self.objective.count**2 > BUDGET

    def place(self, start: Vector) -> None:
        """Set the trial point: with `inside`, to the nearest that meets the constraints."""
        objective, nowhere = self.objective, self.objective.origin
        objective.locate(start, self.trial.point)
        if not self.inside:
            return
        objective.origin = self.trial.point.copy()
        maximise(objective, self.box, self.trial, False, self.allowance())
        objective.origin = nowhere

    def restart(self) -> None:
        """Rival maxima differ in beta. Free from the outset, it would slide back to the first."""
        trial, memory = self.trial, self.roles == Role.MEMORY
        if memory.any():
            self.box.clip(trial.point)
            lower = np.where(memory, trial.point, self.box.lower)
            upper = np.where(memory, trial.point, self.box.upper)
            maximise(self.objective, Box(lower, upper), trial, True, PATIENCE)
            hopeless = trial.reason != Reason.CONVERGED or trial.value < self.best.value - HOPELESS
            if trial.reason > Reason.INFEASIBLE and trial.reason != Reason.CONVERGED:
                self.failed = max(self.failed, trial.value)
            if hopeless and self.best.reason == Reason.CONVERGED:
                return
        self.explore()

    def explore(self) -> None:
        trial = self.trial
        maximise(self.objective, self.box, trial, True, PATIENCE)
        leads = trial.value > self.best.value or self.best.reason != Reason.CONVERGED
        if trial.reason == Reason.EXHAUSTED and leads and self.gauges[1] > 0:
            maximise(self.objective, self.box, trial, True, self.allowance())
        self.consider()

    def consider(self) -> None:
        """Keep the trial's end if it is the best so far, or the best far from that."""
        trial, best = self.trial, self.best
        if trial.reason == Reason.CONVERGED:
            self.record(trial.value)
        elif trial.reason > Reason.INFEASIBLE:
            self.failed = max(self.failed, trial.value)
            if self.gauges[1] > 0:
                self.unfinished = max(self.unfinished, trial.value)
        if _rank(trial) > _rank(best) or (_rank(trial) == _rank(best) and trial.value > best.value):
            if trial.value > best.value + SAME:
                self.rival.take(best)
            best.take(trial)
            self.eighth_powers, self.invertibility = self.gauges[0], self.gauges[1]
        elif self.apart(trial) and (trial.value > self.rival.value or not self.apart(self.rival)):
            self.rival.take(trial)

    def record(self, height: float) -> None:
        self.heights[self.ended] = height
        self.ended += 1

    def apart(self, other: Position) -> bool:
        """Whether it is another maximum than the best. A mirror image, as high, is not."""
        if other.reason != Reason.CONVERGED or other.value > self.best.value - SAME:
            return False
        gap, curvature = other.point - self.best.point, np.zeros((len(self.roles), len(self.roles)))
        self.best.curvature(curvature)
        return bool(abs(gap @ (curvature @ gap)) > APART**2)

    def maxima(self) -> int:
        """How many different ones were found."""
        count = 0
        for k in range(self.ended):
            count += int(not (abs(self.heights[:k] - self.heights[k]) < SAME).any())
        return count

    def unconfirmed(self) -> bool:
        """Where few searches reach the best of many maxima, none may have reached a better."""
        best, maxima, hits = self.best, self.maxima(), 0
        if best.reason != Reason.CONVERGED or self.unfinished > best.value + 10 * SAME:
            return True
        for k in range(self.ended):
            hits += int(self.heights[k] > best.value - SAME)
        if (hits == 1 and maxima > 1) or (self.rough() and hits <= FEW and maxima > FEW):
            return True
        # With a unit root, the variance can sink as far as it likes over a run of zeros.
        return self.stale and bool(
            ((self.roles == Role.MEMORY) & (abs(best.point) > 0.99995)).any()
        )

    def uneven(self) -> bool:
        """Whether the searches so far disagree."""
        return self.maxima() > 1 or self.failed > -math.inf

    def rough(self) -> bool:
        """Whether the returns, or a failure, point to maxima in odd places."""
        square = WILD**2 * dilution(self.objective.request[0])
        return (
            self.eighth_powers > (square**2) ** 2
            or self.stale
            or self.best.reason != Reason.CONVERGED
        )

    def in_doubt(self) -> bool:
        """A search that failed, ended in a corner, or found a flat likelihood or weak news."""
        best, roles, point, size = self.best, self.roles, self.best.point, len(self.roles)
        # A power is never sharp, so it is not watched.
        watched = roles >= Role.LEVEL
        if not watched.any():
            return best.reason != Reason.CONVERGED
        if self.rough() or best.value < self.flat + SLIGHT:
            return True
        curvature, covariance = np.zeros((size, size)), np.zeros((size, size))
        best.curvature(curvature)
        for k in range(size):
            if self.box.touches(point, k):
                # A news coefficient at zero is usual, unless the likelihood turns upward beside it.
                if watched[k] and (point[k] or roles[k] == Role.MEMORY or curvature[k, k] < 0):
                    return True
                curvature[k, k] = STIFF
        if not invert(curvature, covariance):
            return True
        if (watched & (covariance.diagonal() > FLAT**2 * np.maximum(point**2, 1.0))).any():
            return True

        # A strong covariate pins the memory down as well as strong news does.
        wald = point**2 / covariance.diagonal()
        if ((roles == Role.COVARIATE) & (wald > WEAK)).any():
            return False
        # Whatever its name, the memory is the coefficient that stands farthest from zero.
        news = roles >= Role.MEMORY
        news[np.where(news, wald, -1.0).argmax()] = False
        if not news.any():
            return False
        if not (news & (abs(point) >= FAINT)).any():
            return True
        if (news & (wald > WEAK)).any():
            return False
        for k in range(size):
            if not news[k]:
                covariance[k, k] = STIFF
        return not invert(covariance, curvature) or bool(point @ (curvature @ point) < WEAK)


def dilution(periods: int) -> float:
    return max(1.0, periods / LONG)


def _rank(end: Position) -> int:
    """A search that fails has usually climbed a spike, at a cusp or where the filter is chaotic.

    That is no estimate, however high it stands.
    """
    failed = end.reason > Reason.INFEASIBLE and end.reason < Reason.CONVERGED
    return Reason.STALLED if failed else end.reason
