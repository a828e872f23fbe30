"""The search from the first starting point, and from others when its end is in doubt.

These are native routines. Their thresholds separate the wrong first maxima from the right ones on
windows of real returns; `tests/estimation/test_highest_maximum.py` holds them to that.
"""

from __future__ import annotations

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

#: A restart this far below the best log-likelihood, with its beta held, is given up.
HOPELESS = 10.0

#: A shock of this many deviations can raise a maximum of its own.
WILD = 9.0


class Role(IntEnum):
    """What the restarts know of a parameter."""

    OTHER = 0
    COVARIATE = 1
    LEVEL = 2
    MEMORY = 3
    SLOPE = 4


@dataclass
class Climb:
    """The searches of one likelihood. `gauges` are those of the objective's last pass."""

    objective: Objective
    box: Box
    roles: Integers
    gauges: Vector
    best: Position
    rival: Position
    trial: Position
    proviso: float = 1.0
    doubtful: bool = False

    def run(self, starts: Matrix) -> None:
        """Leave the highest maximum in `best`. Each row of `starts` is a parameter vector."""
        best, trial = self.best, self.trial
        for inside in range(2 if len(best.prices) else 1):
            for k in range(len(starts)):
                self.objective.locate(starts[k], trial.point)
                if inside:  # Fixed values may put every start outside the constraints.
                    self.move_inside()
                if best.reason != Reason.NOT_FINITE:
                    self.restart()
                    continue
                maximise(self.objective, self.box, trial, False)
                self.consider()
                if best.reason != Reason.NOT_FINITE and not self.in_doubt():
                    return
            if best.reason != Reason.NOT_FINITE:
                return

    def move_inside(self) -> None:
        """Move the trial point to the nearest that meets the constraints."""
        objective, nowhere = self.objective, self.objective.origin
        objective.origin = self.trial.point.copy()
        maximise(objective, self.box, self.trial, False)
        objective.origin = nowhere

    def restart(self) -> None:
        """Rival maxima differ in beta. Free from the outset, it would slide back to the first."""
        trial, memory = self.trial, self.roles == Role.MEMORY
        if memory.any():
            self.box.clip(trial.point)
            lower = np.where(memory, trial.point, self.box.lower)
            upper = np.where(memory, trial.point, self.box.upper)
            maximise(self.objective, Box(lower, upper), trial, True)
            hopeless = trial.reason != Reason.CONVERGED or trial.value < self.best.value - HOPELESS
            if hopeless and self.best.reason == Reason.CONVERGED:
                return
        maximise(self.objective, self.box, trial, True)
        self.consider()

    def consider(self) -> None:
        """Keep the trial's end if it is the best so far."""
        trial, best = self.trial, self.best
        if _rank(trial) > _rank(best) or (_rank(trial) == _rank(best) and trial.value > best.value):
            best.take(trial)
            self.proviso = self.gauges[1]

    def in_doubt(self) -> bool:
        """A search that failed, ended in a corner, or found a flat likelihood or weak news."""
        best, roles, point, size = self.best, self.roles, self.best.point, len(self.roles)
        # A power is never sharp, so it is not watched.
        watched = roles >= Role.LEVEL
        if best.reason != Reason.CONVERGED or not watched.any():
            return best.reason != Reason.CONVERGED
        if self.gauges[0] > WILD * WILD * WILD * WILD * WILD * WILD * WILD * WILD:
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


def _rank(found: Position) -> int:
    """A search that fails has usually climbed a spike, at a cusp or where the filter is chaotic.

    That is no estimate, however high it stands.
    """
    failed = found.reason > Reason.INFEASIBLE and found.reason < Reason.CONVERGED
    return Reason.STALLED if failed else found.reason
